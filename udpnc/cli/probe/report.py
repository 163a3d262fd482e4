"""A probe's findings as two tables and a few lines."""

from collections.abc import Callable

from udpnc.probe.results import ProbedReceiver, ProbeResult
from udpnc.text.wording import counted, format_bit_rate, host_table, natural_order, wrapped

_DETAILS = ("receiver", "bursts", "b", "g", "in socket", "reordered", "twice", "largest", "")
_DETAILS_LEGEND = (
    "bursts: how many were lost in a row, on average and at most",
    "b, g: the chance that such a run starts, and ends; for gilbert-elliott:B,G",
    "in socket, reordered, twice: datagrams that the host had no room for, that were overtaken, "
    "and that came again",
    "largest: the most UDP payload that got through",
)
_SUMMARY = ("receiver", "address", "reached by", "loss", "round trip", "")
_SUMMARY_LEGEND = "loss: the share of datagrams that did not arrive; ± is a 95% interval"


def _details(host: ProbedReceiver) -> tuple[str, ...]:
    lossy = 0 < host.loss < 1
    return (
        host.name,
        f"{host.mean_burst:.1f}, max {host.longest_burst:,}" if lossy else "-",
        f"{host.b:.3f}" if lossy else "-",
        f"{host.g:.3f}" if lossy else "-",
        f"{host.socket_drops:,}",
        f"{host.reordered:,}",
        f"{host.duplicates:,}",
        f"{host.largest_datagram_bytes} B",
        "",
    )


def _summary(host: ProbedReceiver) -> tuple[str, ...]:
    margin = (host.loss_high - host.loss_low) / 2
    return (
        host.name,
        host.address,
        host.reach,
        f"{host.loss:.1%} ±{100 * margin:.1f}" if 0 < host.loss < 1 else f"{host.loss:.0%}",
        f"{1000 * host.round_trip_s:.2f} ms",
        "" if host.status == "ok" else "then silent",
    )


def report(
    result: ProbeResult, advice: list[str], has_failed: Callable[[ProbedReceiver], bool]
) -> list[str]:
    """What matters most comes last, where it is still on the screen."""
    hosts = sorted(result.receivers, key=lambda each: (has_failed(each), natural_order(each.name)))
    lines = [
        *host_table([_DETAILS, *map(_details, hosts)], "<>>>>>>><"),
        *(line for words in _DETAILS_LEGEND for line in wrapped(words, "  ")),
        "",
        *host_table([_SUMMARY, *map(_summary, hosts)], "<<<>><"),
        *wrapped(_SUMMARY_LEGEND, "  "),
        "",
    ]
    if result.datagrams:
        lines.append(
            f"Sent {counted(result.datagrams, 'datagram')} of {result.datagram_bytes} bytes in "
            f"{result.seconds:.1f} s, at {format_bit_rate(result.bits_per_s)}."
        )
    if result.shared_loss is not None:
        lines.append(f"Loss that all share: {result.shared_loss:.1%}.")
    if result.max_bits_per_s is not None:
        lines.append(f"Highest rate that all received: {format_bit_rate(result.max_bits_per_s)}.")
    if result.coded_cost and result.uncoded_cost:
        lines.append(
            f"A transfer would take {result.coded_cost:.2f} datagrams for each packet, and "
            f"{result.uncoded_cost:.2f} without coding."
        )
    for words in advice:
        lines += ["", *wrapped(words)]
    return lines
