"""The simulator's results as a table, CSV or JSON."""

import csv
import io
import sys
from collections.abc import Sequence

from udpnc.cli.shared.output import print_json, print_lines, write
from udpnc.sim.slotted.experiment import Experiment
from udpnc.sim.slotted.summary import Estimate, Summary
from udpnc.text.wording import counted, split_table, wrapped

Results = Sequence[tuple[Experiment, Summary]]

SWEPT = ("receivers", "packets", "erasure", "solver", "weights", "ties", "search")
_ESTIMATES = ("mean_delay", "median_delay", "delay_std", "mean_slots")
_PLAIN = ("ideal_slots", "throughput", "recursions_per_slot")


def varying(experiments: Sequence[Experiment]) -> list[str]:
    return [name for name in SWEPT if len({getattr(each, name) for each in experiments}) > 1]


def describe(experiment: Experiment, names: Sequence[str]) -> str:
    phrases = {
        "receivers": counted(experiment.receivers, "receiver"),
        "packets": counted(experiment.packets, "packet"),
        "weights": f"{experiment.weights} weights",
        "ties": f"ties to {experiment.ties}",
        "search": f"{experiment.search} search",
    }
    return ", ".join(phrases.get(name) or getattr(experiment, name) for name in names)


def heading(experiments: Sequence[Experiment]) -> str:
    """What all the experiments have in common."""
    first = experiments[0]
    unsaid = varying(experiments)
    unsaid += [
        name for name in ("ties", "search") if getattr(first, name) == getattr(Experiment, name)
    ]
    parts = [describe(first, [name for name in SWEPT if name not in unsaid])]
    if first.shared_erasure:
        parts.append(f"shared {first.shared_erasure}")
    return ", ".join(filter(None, [*parts, counted(first.runs, "run")]))


def _record(experiment: Experiment, summary: Summary) -> dict[str, object]:
    record = {name: getattr(experiment, name) for name in (*SWEPT, "runs", "seed")}
    for name in _ESTIMATES:
        record.update(
            zip((name, f"{name}_low", f"{name}_high"), getattr(summary, name), strict=True)
        )
    return record | {name: getattr(summary, name) for name in _PLAIN}


def print_as_json(results: Results) -> None:
    records = [_record(*each) | {"receiver_delays": each[1].receiver_delays} for each in results]
    print_json((records[0] if len(records) == 1 else {}) | {"results": records})


def print_csv(results: Results) -> None:
    records = [_record(*each) for each in results]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(records[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(records)
    write(sys.stdout, text.getvalue())


def _with_margin(estimate: Estimate, decimals: int) -> str:
    margin = "" if estimate.high is None else f" ±{estimate.high - estimate.value:.{decimals}f}"
    return f"{estimate.value:.{decimals}f}{margin}"


def _with_range(estimate: Estimate, form: str) -> str:
    interval = "" if estimate.high is None else f" ({estimate.low:{form}}-{estimate.high:{form}})"
    return f"{estimate.value:{form}}{interval}"


def print_table(results: Results) -> None:
    experiments = [experiment for experiment, _ in results]
    names = varying(experiments)
    titles = ("mean delay", "median", "std dev", "slots", "ideal", "throughput", "recursions")
    rows = [(*names, *titles)]
    rows += [
        (
            *(str(getattr(experiment, name)) for name in names),
            _with_margin(summary.mean_delay, 2),
            _with_range(summary.median_delay, "g"),
            _with_range(summary.delay_std, ".1f"),
            _with_margin(summary.mean_slots, 1),
            f"{summary.ideal_slots:.1f}",
            f"{summary.throughput:.3f}",
            f"{summary.recursions_per_slot:,.1f}",
        )
        for experiment, summary in results
    ]
    alignment = "".join(">" if name in ("receivers", "packets") else "<" for name in names)
    print_lines(
        *wrapped(heading(experiments)),
        "",
        *split_table(rows, alignment + ">" * len(titles), len(names)),
        "",
        "Slots: datagrams until the last receiver is done. Ideal: with a perfect code.",
        "Delay: datagrams that a receiver heard without gaining a packet.",
        "Throughput: packets / (packets + delay). Recursions: search steps per datagram.",
        "Intervals are 95%.",
    )
