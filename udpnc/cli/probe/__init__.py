"""Measure how well multicast reaches the hosts that run `udpnc receive` or the daemon.

They go on waiting afterwards, and nothing is written to them.
"""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path

from udpnc.cli.probe.report import report
from udpnc.cli.shared.network import add_network_arguments, network_options, only_key
from udpnc.cli.shared.output import ExitStatus, print_error, print_json, print_lines
from udpnc.cli.shared.output_files import check_plot_file, check_writable, writing_file
from udpnc.cli.shared.progress import Display
from udpnc.cli.shared.running import run_job
from udpnc.errors import UsageError
from udpnc.probe.advice import advice
from udpnc.probe.machines.prober import MAX_SAMPLES, ProbeSettings
from udpnc.probe.results import Findings, ProbedReceiver, ProbeResult
from udpnc.probe.running import probe
from udpnc.protocol.wire.limits import MAX_RECEIVERS, MIN_DATAGRAM_BYTES
from udpnc.sim.trace import trace_text
from udpnc.text import values
from udpnc.text.wording import format_bit_rate

EXAMPLE = "udpnc probe --receivers 30 --max-loss 1% --plot loss.png"

_MAX_DURATION_S = 3600


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--receivers",
        type=values.integer(1, MAX_RECEIVERS),
        metavar="N",
        help="start once N have answered; fewer is not a success",
    )
    add(
        "--wait",
        type=values.seconds(0.1),
        default=ProbeSettings.wait_s,
        metavar="SECONDS",
        help="look for receivers at most this long (default: %(default)g)",
    )
    add(
        "--duration",
        type=values.seconds(0.1, _MAX_DURATION_S),
        default=ProbeSettings.duration_s,
        metavar="SECONDS",
        help="measure for this long (default: %(default)g)",
    )
    add(
        "--rate",
        type=values.rate,
        default=ProbeSettings.bits_per_s,
        help="bits per second, headers included (default: 10M)",
    )
    add(
        "--find-rate",
        action="store_true",
        help="then find the highest rate sustained; this floods the network for a few seconds",
    )
    add("--plot", metavar="FILE", help="draw each host's loss over time, as .png, .svg or .pdf")
    add("--trace", metavar="FILE", help="save the losses, to replay with --erasure trace:FILE")
    add = parser.add_argument_group("thresholds, which set the exit status").add_argument
    add("--max-loss", type=values.share, metavar="SHARE", help="for each host, such as 1%%")
    add("--max-rtt", type=values.milliseconds, metavar="TIME", help="for each host, such as 5ms")
    add("--min-rate", type=values.rate, metavar="RATE", help="for the group; implies --find-rate")
    add("--any-way", action="store_true", help="pass a host that multicast does not reach")
    add_network_arguments(
        parser, "either key of the pair that the receivers use", "also call these hosts by unicast"
    )


def run(arguments: Namespace) -> ExitStatus:
    settings = _settings(arguments)
    network, key = network_options(arguments), only_key(arguments)
    if arguments.plot is not None:
        check_plot_file(arguments.plot)
    if arguments.trace is not None:
        check_writable(arguments.trace)
    found: list[Findings] = []

    async def measure() -> None:
        found.append(await probe(network, settings, key))

    with Display(arguments.quiet):
        if not run_job(measure()):
            raise KeyboardInterrupt
    result = found[0].result
    words = advice(result) if result.datagrams else []
    faults = [_faults(each, arguments) for each in result.receivers]
    group_faults = _group_faults(result, arguments)
    failures = [*(fault for each in faults for fault in each), *group_faults]
    if not arguments.json and not arguments.quiet and result.receivers:
        print_lines(*report(result, words, lambda host: bool(_faults(host, arguments))))
    _save(found[0], arguments)
    if arguments.json:
        print_json(asdict(result) | {"advice": words, "failures": failures})
    for line in [result.error] if result.error else failures:
        print_error(line)
    if result.error or all(faults) or _too_slow(result, arguments):
        return ExitStatus.FAILURE
    return ExitStatus.PARTIAL if failures else ExitStatus.OK


def _settings(arguments: Namespace) -> ProbeSettings:
    if arguments.duration * arguments.rate / 8 / MIN_DATAGRAM_BYTES > MAX_SAMPLES:
        raise UsageError(
            f"a probe sends at most {MAX_SAMPLES:,} datagrams; lower --duration or --rate"
        )
    finds_rate = arguments.find_rate or arguments.min_rate is not None
    return ProbeSettings(
        arguments.receivers, arguments.wait, arguments.duration, arguments.rate, finds_rate
    )


def _faults(host: ProbedReceiver, arguments: Namespace) -> list[str]:
    faults = []
    if host.status != "ok":
        faults.append("fell silent")
    elif host.loss == 1:
        faults.append("answers, but got no data")
    elif arguments.max_loss is not None and host.loss > arguments.max_loss:
        faults.append(f"lost {host.loss:.2%}, which is over --max-loss")
    if host.reach != "multicast" and not arguments.any_way:
        faults.append(f"is reached only by {host.reach}")
    if arguments.max_rtt is not None and host.round_trip_s > arguments.max_rtt:
        faults.append(f"takes {1000 * host.round_trip_s:.2f} ms, which is over --max-rtt")
    return [f"{host.name} {fault}" for fault in faults]


def _too_slow(result: ProbeResult, arguments: Namespace) -> bool:
    return bool((result.max_bits_per_s or 0) < (arguments.min_rate or 0))


def _group_faults(result: ProbeResult, arguments: Namespace) -> list[str]:
    faults = []
    if result.missing_receivers:
        faults.append(f"{result.missing_receivers} of the receivers expected did not take part")
    if _too_slow(result, arguments):
        rate = format_bit_rate(result.max_bits_per_s or 0)
        faults.append(f"the group sustains {rate}, which is under --min-rate")
    return faults


def _save(findings: Findings, arguments: Namespace) -> None:
    result, trace = findings
    if trace and arguments.trace is not None:
        with writing_file(arguments.trace):
            Path(arguments.trace).write_text(trace_text(trace))
    if trace and arguments.plot is not None:
        from udpnc.probe.chart import save_loss_chart

        with writing_file(arguments.plot):
            save_loss_chart(Path(arguments.plot), trace, result.seconds)
