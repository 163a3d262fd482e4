"""What `send` shows while it waits, and at its end."""

from dataclasses import MISSING, fields

import pytest

from udpnc import ReceiverSummary, SendResult
from udpnc.cli.shared.progress import Display
from udpnc.cli.shared.send_report import receiver_table, report_sending
from udpnc.cli.shared.waiting import describe_wait
from udpnc.text.wording import columns, split_table
from udpnc.transfer.send.job import Wait


def host(name, status="ok", reason="", address="10.0.0.1"):
    if status == "missing":
        return ReceiverSummary(name, "", status, "it never joined", 0, 0)
    return ReceiverSummary(name, address, status, reason, 0.05, 12)


def result_of(*receivers, unnamed=0, error=None):
    figures = {each.name: 1 for each in fields(SendResult) if each.default is MISSING}
    missing = unnamed + sum(each.status == "missing" for each in receivers)
    given = {"receivers": list(receivers), "missing_receivers": missing, "error": error}
    return SendResult(**figures | given | {"name": "disk.img"})


MIXED = result_of(
    host("pc10"), host("pc1", "missing"), host("PC2"), host("pc3", "failed", "the disk is full")
)


def test_the_table_is_in_natural_order_with_failures_last():
    assert receiver_table(MIXED) == [
        "receiver  address   status   loss  decoding delay",
        "PC2       10.0.0.1  ok       5.0%              12",
        "pc10      10.0.0.1  ok       5.0%              12",
        "pc1                 missing                        it never joined",
        "pc3       10.0.0.1  failed   5.0%              12  the disk is full",
    ]


@pytest.mark.parametrize("name", ["n" * 40, "n" * 255, "教室" * 30, "\x1b" * 30])
def test_all_fits_80_columns_and_nothing_is_cut_off(name, capsys):
    address = "fd00:1234:5678:9abc:def0:1234:5678:9abc"
    reason = "cannot write /" + "long/" * 40 + " and so on " * 20
    result = result_of(host("a", address=address), host(name, "cancelled", reason))
    report_sending(result, as_json=False, quiet=False)
    shown = capsys.readouterr().out
    assert max(map(columns, shown.splitlines())) <= 80
    for text in (ascii(name)[1:-1] if "\x1b" in name else name, address, reason):
        assert "".join(text.split()) in "".join(shown.split())


@pytest.mark.parametrize(
    ("result", "status", "line"),
    [
        (MIXED, 3, "2 of 4 receivers got a copy; no copy on pc3; pc1 never joined"),
        (
            result_of(host("a"), host("a", "dropped", address="10.0.0.2"), unnamed=2),
            3,
            "1 of 4 receivers got a copy; no copy on a at 10.0.0.2; 2 never joined",
        ),
        (
            result_of(host("a", "aborted"), host("b", "missing"), unnamed=1, error="interrupted"),
            1,
            "interrupted; no copy on a; b and 1 more never joined",
        ),
    ],
)
def test_the_closing_line_names_every_host_without_a_copy(result, status, line, capsys):
    assert report_sending(result, as_json=False, quiet=True) == status
    assert capsys.readouterr() == ("", f"udpnc: {line}\n")


def test_a_wait_says_how_many_who_and_how_long():
    absent = [host(f"pc{number}", "missing") for number in range(100, 1, -1)]
    figures, names = describe_wait(Wait(3700, False), result_of(host("pc1", "active"), *absent))
    assert figures == "1 of 100 receivers joined, 1:01:40 left"
    assert names.startswith("Waiting for pc2, pc3, ")
    assert names.endswith(", pc35 and 65 more")
    assert describe_wait(Wait(59.6, True), MIXED, "Ctrl-C stops") == [
        "Lingering: 2 of 4 receivers got a copy, 1:00 left; Ctrl-C stops",
        "Waiting for pc1, pc3",
    ]


def test_a_wide_table_is_split_and_keeps_its_keys():
    lines = split_table([["key", "a" * 40, "b" * 30, "c" * 40]], "<>>>", 1)
    assert lines == [f"key  {'a' * 40}  {'b' * 30}", "", f"key  {'c' * 40}"]


def test_without_a_terminal_lingering_is_told_once_and_at_once(capsys):
    display = Display(quiet=False)
    display.show_wait(["1 receiver joined"], is_lingering=False)
    for _ in range(2):
        display.show_wait(["Lingering", "Waiting for pc1"], is_lingering=True)
    assert capsys.readouterr().err == "Lingering. Waiting for pc1\n"
