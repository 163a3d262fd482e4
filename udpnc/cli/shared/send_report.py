"""What `send` and `push` print at the end."""

from dataclasses import asdict

from udpnc.cli.shared.changes import changes_by_host
from udpnc.cli.shared.output import ExitStatus, print_error, print_json, print_lines
from udpnc.text.wording import counted, format_rate, format_size, host_table, natural_order, wrapped
from udpnc.transfer.results import ReceiverSummary, SendResult
from udpnc.transfer.send.shortfall import describe_shortfall

_LEGEND = [
    "loss: the share of datagrams that did not reach the receiver",
    "decoding delay: datagrams that reached it but held nothing it could use at once",
]


def report_sending(result: SendResult, as_json: bool, quiet: bool) -> ExitStatus:
    """Prints the table or the JSON, and then the line that names every host without a copy."""
    if as_json:
        print_json(asdict(result))
    elif result.dry_run:
        print_lines(*changes_by_host(result), *_unanswered(result))
        if not quiet:
            print_lines("This was a dry run, and nothing was written to any receiver")
    else:
        if any(each.changes for each in result.receivers):
            print_lines(*changes_by_host(result), *[""] * (not quiet))
        if result.datagrams and not quiet:
            print_lines(*receiver_table(result), *totals(result), "", *_LEGEND)
    return conclude(result)


def conclude(result: SendResult) -> ExitStatus:
    if not (shortfall := describe_shortfall(result)):
        return ExitStatus.OK
    print_error(shortfall)
    verified = any(receiver.status in ("ok", "partial") for receiver in result.receivers)
    return ExitStatus.PARTIAL if verified else ExitStatus.FAILURE


def receiver_table(result: SendResult) -> list[str]:
    """Those without a copy come last, where they are still on the screen."""
    receivers = sorted(
        result.receivers, key=lambda each: (each.status != "ok", natural_order(each.name))
    )
    rows = [("receiver", "address", "status", "loss", "decoding delay", ""), *map(_row, receivers)]
    return host_table(rows, "<<<>><")


def _unanswered(result: SendResult) -> list[str]:
    failed = (each for each in result.receivers if each.status != "ok")
    ordered = sorted(failed, key=lambda each: natural_order(each.name))
    return [
        line for each in ordered for line in wrapped(f"{each.name}: {each.reason or each.status}")
    ]


def _row(receiver: ReceiverSummary) -> tuple[str, ...]:
    figures = (f"{receiver.loss:.1%}", f"{receiver.decoding_delay:,}")
    # Noughts would say that all went well on the way to it.
    if receiver.status != "ok" and not (receiver.loss or receiver.decoding_delay):
        figures = ("", "")
    return receiver.name, receiver.address, receiver.status, *figures, receiver.reason


def totals(result: SendResult) -> list[str]:
    what = "live" if result.live else counted(result.files, "file")
    sentences = [
        f"{result.name}: {what}, {format_size(result.size_bytes)}; sent "
        f"{format_size(result.sent_bytes)} in {result.seconds:.2f} s, "
        f"{format_rate(result.sent_bytes, result.seconds)}",
        f"{counted(result.datagrams, 'datagram')} for {counted(result.packets, 'packet')}; "
        f"{result.coded_datagrams:,} were coded, which saved {result.saved_datagrams:,}",
    ]
    if result.searches_cut_short:
        sentences.append(
            f"The exact search was cut short for {counted(result.searches_cut_short, 'repair')}; "
            "`--solver bounded` is made for problems this large"
        )
    if result.unlisted_receivers:
        sentences.append(f"Not listed: {counted(result.unlisted_receivers, 'earlier receiver')}")
    if result.ignored_datagrams:
        sentences.append(f"Ignored {counted(result.ignored_datagrams, 'stray datagram')}")
    return [line for sentence in sentences for line in wrapped(sentence)]
