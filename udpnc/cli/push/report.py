"""What `push` prints at the end."""

from typing import cast

from udpnc.cli.shared.changes import changes_by_host
from udpnc.cli.shared.output import ExitStatus, print_lines
from udpnc.cli.shared.send_report import conclude, report_sending, totals
from udpnc.pushing.results import HostSummary
from udpnc.text.wording import host_table, natural_order
from udpnc.transfer.results import SendResult


def report_push(result: SendResult, as_json: bool, quiet: bool) -> ExitStatus:
    if as_json or result.dry_run:
        return report_sending(result, as_json, quiet)
    if any(each.changes for each in result.receivers):
        print_lines(*changes_by_host(result), *[""] * (not quiet))
    if not quiet:
        # Those without a copy come last, where they are still on the screen.
        hosts = sorted(
            cast(list[HostSummary], result.receivers),
            key=lambda each: (each.status != "ok", natural_order(each.name)),
        )
        rows = [("host", "address", "status", "by", "loss", ""), *map(_row, hosts)]
        print_lines(*host_table(rows, "<<<<><"), *(totals(result) if result.datagrams else ()))
    return conclude(result)


def _row(host: HostSummary) -> tuple[str, ...]:
    loss = f"{host.loss:.1%}" if host.status == "ok" or host.loss else ""
    remark = host.reason or host.transport_reason
    return host.name, host.address, host.status, host.transport or "", loss, remark
