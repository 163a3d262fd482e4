"""Predict how many datagrams a group with given losses needs, and its decoding delay: how many a
receiver hears and cannot use at once. Options shown with ... take several values, and every
combination of them is simulated."""

import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable
from itertools import chain, product
from typing import Any, TypeVar

from udpnc.cli.shared.network import ERASURE_HELP
from udpnc.cli.shared.output import ExitStatus
from udpnc.cli.simulate.plot import check_plot, plot
from udpnc.cli.simulate.progress import run_with_progress
from udpnc.cli.simulate.report import SWEPT, print_as_json, print_csv, print_table
from udpnc.coding.erasure import parse_chance, parse_erasure
from udpnc.coding.solvers.catalogue import BOUNDED_RECURSIONS, SOLVERS
from udpnc.coding.solvers.search import TIES
from udpnc.errors import UsageError
from udpnc.protocol.wire.limits import MAX_RECEIVERS
from udpnc.sim.slotted.erasures import MAX_RUNS, MAX_SEED
from udpnc.sim.slotted.experiment import (
    MAX_DELAYS,
    MAX_PACKETS,
    SEARCHES,
    SEARCHING_SOLVERS,
    WEIGHTS,
    Experiment,
)
from udpnc.sim.trace import read_trace, trace_path
from udpnc.text import values
from udpnc.text.wording import printable

EXAMPLE = "udpnc simulate --receivers 5 15 30 --solver greedy exact relaxed --plot delay.png"

_MAX_EXPERIMENTS = 1000
_MAX_LIMIT_RECURSIONS = 1_000_000
_MAX_LIMIT_MS = 1000

Value = TypeVar("Value")


def _listed(parse: Callable[[str], Value]) -> Callable[[str], list[Value]]:
    return lambda text: [parse(part) for part in text.split(",")]


def _one_of(choices: Iterable[str]) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.strip().lower() not in choices:
            raise ArgumentTypeError(f"{text!r} is not one of {', '.join(choices)}")
        return text.strip().lower()

    return parse


def _link(text: str) -> str:
    """The model, spelled in the one way that is safe to show anywhere."""
    try:
        parse_erasure(text)
    except UsageError as error:
        raise ArgumentTypeError(str(error)) from None
    name, _, chances = text.strip().lower().partition(":")
    return f"{name}:{','.join(f'{abs(parse_chance(each)):.15g}' for each in chances.split(','))}"


def _erasures(text: str) -> list[str]:
    if (path := trace_path(text)) is not None:
        return [f"trace:{path}"]
    specs = re.split(r",(?=\s*[a-zA-Z][\w-]*:)", text)
    return ["+".join(map(_link, spec.split("+"))) for spec in specs]


def _priority(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number; write a list such as 4,1,1") from None


def _limit(text: str) -> dict[str, float]:
    match = re.fullmatch(r"(\d{1,9}(?:\.\d{1,9})?) ?(ms)?", text.strip(), re.ASCII)
    if match and match[2] and 0 < float(match[1]) <= _MAX_LIMIT_MS:
        return {"max_search_s": float(match[1]) / 1000}
    if match and match[0].isdigit() and 1 <= int(match[0]) <= _MAX_LIMIT_RECURSIONS:
        return {"max_recursions": int(match[0])}
    raise ArgumentTypeError(
        f"{text!r} is neither 1 to {_MAX_LIMIT_RECURSIONS} recursions "
        f"nor a time up to {_MAX_LIMIT_MS}ms"
    )


def add_arguments(parser: ArgumentParser) -> None:
    def swept(name: str, parse: Callable[[str], list[Any]], metavar: str, text: str) -> None:
        parser.add_argument(
            f"--{name}",
            type=parse,
            nargs="+",
            action="extend",
            metavar=metavar,
            help=f"{text} (default: {getattr(Experiment, name)})",
        )

    swept("receivers", _listed(values.integer(1, MAX_RECEIVERS)), "N", "the size of the group")
    swept(
        "packets", _listed(values.integer(1, MAX_PACKETS)), "K", "how many packets all of them need"
    )
    swept(
        "erasure",
        _erasures,
        "SPEC",
        f"each receiver's link: {ERASURE_HELP}; several joined by + are dealt to the receivers "
        "in turn; or trace:FILE from `udpnc probe`",
    )
    swept(
        "solver",
        _listed(_one_of(SOLVERS)),
        "NAME",
        f"how the packets to combine in a datagram are chosen: {', '.join(SOLVERS)}",
    )
    swept(
        "weights",
        _listed(_one_of(WEIGHTS)),
        "NAME",
        "count the receivers served, or weigh each by its chance to hear the datagram: channel "
        "knows B and G, estimated learns them as `udpnc send` does",
    )
    swept(
        "ties",
        _listed(_one_of(TIES)),
        "RULE",
        f"which of several best choices wins: {', '.join(TIES)}",
    )
    swept(
        "search",
        _listed(_one_of(SEARCHES)),
        "NAME",
        "how the best choice is looked for: fast, or the plainer sorted or greedy",
    )
    parser.add_argument(
        "--limit",
        type=_limit,
        help="steps of search for each datagram, with the solvers bounded and adaptive; or a time "
        f"such as 2ms, with bounded (default: {BOUNDED_RECURSIONS})",
    )
    parser.add_argument(
        "--shared-erasure",
        type=_link,
        metavar="SPEC",
        help="a further link, whose losses hit every receiver",
    )
    parser.add_argument(
        "--priorities",
        type=_listed(_priority),
        default=[],
        metavar="P,P...",
        help="how many times each receiver counts, dealt to them in turn",
    )
    parser.add_argument(
        "--runs",
        type=values.integer(1, MAX_RUNS),
        default=Experiment.runs,
        metavar="R",
        help="for each combination (default: %(default)s)",
    )
    parser.add_argument(
        "--seed",
        type=values.integer(0, MAX_SEED),
        default=Experiment.seed,
        metavar="N",
        help="the same seed gives the same results (default: %(default)s)",
    )
    parser.add_argument("--plot", metavar="FILE", help="draw the results as .png, .svg or .pdf")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    parser.add_argument("--csv", action="store_true", help="print the results as CSV")


def _experiments(arguments: Namespace) -> list[Experiment]:
    axes = {
        name: list(dict.fromkeys(chain(*getattr(arguments, name) or [[getattr(Experiment, name)]])))
        for name in SWEPT
    }
    _refuse_idle_options(arguments, axes["solver"])
    if math.prod(map(len, axes.values())) > _MAX_EXPERIMENTS:
        raise UsageError(f"a sweep has at most {_MAX_EXPERIMENTS} combinations; give fewer values")
    paths = {spec: trace_path(spec) for spec in axes["erasure"]}
    traces = {spec: read_trace(path).erased for spec, path in paths.items() if path is not None}
    experiments = []
    for choices in product(*axes.values()):
        point = dict(zip(axes, choices, strict=True)) | (arguments.limit or {})
        if point["solver"] not in SEARCHING_SOLVERS:
            del point["ties"], point["search"]
        if (recorded := traces.get(point["erasure"])) is not None:
            point |= {"recorded": recorded, "erasure": printable(point["erasure"])}
            if not arguments.receivers:
                point["receivers"] = len(recorded)
        experiments.append(
            Experiment(
                **point,
                shared_erasure=arguments.shared_erasure,
                priorities=tuple(arguments.priorities),
                runs=arguments.runs,
                seed=arguments.seed,
            )
        )
    experiments = list(dict.fromkeys(experiments))
    if len(experiments) * arguments.runs > MAX_RUNS or (
        sum(each.runs * each.receivers for each in experiments) > MAX_DELAYS
    ):
        raise UsageError(
            f"a sweep has at most {MAX_RUNS:,} runs, and {MAX_DELAYS:,} receivers in all its runs; "
            "lower --runs"
        )
    return experiments


def _refuse_idle_options(arguments: Namespace, solvers: list[str]) -> None:
    if (arguments.ties or arguments.search) and not set(solvers) & set(SEARCHING_SOLVERS):
        raise UsageError("--ties and --search need --solver exact, bounded or adaptive")
    limit = arguments.limit or {}
    if "max_recursions" in limit and not {"bounded", "adaptive"} & set(solvers):
        raise UsageError("--limit needs --solver bounded or adaptive")
    if "max_search_s" in limit and "bounded" not in solvers:
        raise UsageError("a time as --limit needs --solver bounded")


def run(arguments: Namespace) -> ExitStatus:
    if arguments.json and arguments.csv:
        raise UsageError("--json and --csv both write to standard output; choose one")
    experiments = _experiments(arguments)
    if arguments.plot is not None:
        check_plot(arguments.plot, experiments)
    results = list(zip(experiments, run_with_progress(experiments, arguments.quiet), strict=True))
    # A plot that cannot be written must not cost the results, but --json prints one object only.
    if not arguments.json:
        (print_csv if arguments.csv else print_table)(results)
    if arguments.plot is not None:
        plot(arguments.plot, results)
    if arguments.json:
        print_as_json(results)
    return ExitStatus.OK
