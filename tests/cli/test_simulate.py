import csv
import io
import json
import os
import pty
import signal

import psutil
import pytest

from udpnc.cli.main import main

SMALL = ("--packets", "20", "--runs", "4")


@pytest.fixture
def simulate(capsys):
    def run(*arguments, status=0):
        handler = signal.getsignal(signal.SIGTERM)
        try:
            assert main(["simulate", *map(str, arguments)]) == status
        finally:
            signal.signal(signal.SIGTERM, handler)
        return capsys.readouterr()

    return run


def test_one_point_as_json(udpnc):
    command = udpnc("simulate", "--receivers", 5, "--erasure", "bernoulli:0", *SMALL, "--json")
    assert command.finish() == 0
    assert (command.json["mean_delay"], command.json["mean_slots"]) == (0, 20)
    assert command.json["results"][0]["receiver_delays"] == [0] * 5


def test_a_sweep_gives_the_same_numbers_in_every_form(simulate):
    sweep = (*SMALL, "--receivers", "3,9", 12, "--solver", "Greedy", "uncoded", "--erasure")
    sweep += ("gilbert-elliott:0.1,0.2,bernoulli:.5+bernoulli:0.1",)
    results = json.loads(simulate(*sweep, "--json").out)["results"]
    rows = list(csv.DictReader(io.StringIO(simulate(*sweep, "--csv").out)))
    lines = simulate(*sweep).out.splitlines()[3:]
    assert len(results) == 12
    assert {row["erasure"] for row in rows} == {
        "gilbert-elliott:0.1,0.2",
        "bernoulli:0.5+bernoulli:0.1",
    }
    for result, row, line in zip(results, rows, lines[:12], strict=True):
        assert row == {name: str(result[name]) for name in row}
        assert line.split()[3] == f"{result['mean_delay']:.2f}"


def test_options_reach_the_solver(simulate):
    def results(*arguments):
        return json.loads(simulate(*SMALL, *arguments, "--json").out)["results"]

    greedy, bounded = results("--solver", "greedy,bounded", "--limit", 1)
    assert greedy["receiver_delays"] == bounded["receiver_delays"]
    timed, exact = results("--solver", "bounded,exact", "--limit", "1000ms")
    assert timed["receiver_delays"] == exact["receiver_delays"] != greedy["receiver_delays"]
    assert len(results("--solver", "greedy,exact", "--ties", "first,most-coding")) == 3
    fast, plain = results("--search", "fast", "sorted")
    assert fast["recursions_per_slot"] < plain["recursions_per_slot"]


def test_a_single_run_has_no_intervals(simulate):
    assert json.loads(simulate("--runs", 1, "--json").out)["mean_delay_low"] is None
    assert "±" not in simulate("--runs", 1).out


@pytest.mark.parametrize("sweep", [(), ("--receivers", "3,6", "--solver", "greedy,uncoded")])
def test_a_plot_names_its_axes_and_curves(simulate, tmp_path, sweep):
    simulate(*SMALL, *sweep, "--plot", tmp_path / "delay.svg")
    drawing = (tmp_path / "delay.svg").read_text()
    assert all(text in drawing for text in ("mean decoding delay", "ideal code", "20 packets"))


@pytest.mark.parametrize(
    ("arguments", "status", "complaint"),
    [
        ("--receivers 0", 2, "from 1 to 4096"),
        ("--receivers 3,,4", 2, "whole number"),
        ("--packets 9000", 2, "from 1 to 8192"),
        ("--solver best", 2, "not one of exact"),
        ("--erasure bernoulli:1", 2, "never stops"),
        ("--erasure bernoulli:0.1+", 2, "not an erasure model"),
        ("--erasure bernoulli:0.999999", 2, "would take over"),
        ("--shared-erasure gilbert-elliott:1e-9,1e-9", 2, "would take over"),
        ("--priorities 1,0", 2, "a priority must be"),
        ("--priorities high", 2, "not a number"),
        ("--limit 5", 2, "needs --solver bounded"),
        ("--solver bounded --limit 1.5", 2, "neither"),
        ("--solver greedy --ties most-coding", 2, "need --solver exact"),
        ("--receivers 4096 --runs 100000", 2, "at most"),
        ("--csv --json", 2, "choose one"),
        ("--plot delay.txt", 2, "must end in"),
        ("--plot no/such/folder.png", 1, "cannot write"),
        ("--receivers 200 --packets 2000 --erasure bernoulli:0.05", 2, "--solver bounded"),
    ],
)
def test_bad_input_gets_one_line(simulate, arguments, status, complaint):
    errors = simulate(*arguments.split(), status=status).err
    assert complaint in errors
    assert len(errors.splitlines()) == 1


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_terminal_shows_a_bar_and_no_worker_outlives_the_command(udpnc, how):
    terminal, its_end = pty.openpty()
    with os.fdopen(terminal, "rb", buffering=0) as screen:
        environment = os.environ | {"TERM": "xterm"}
        command = udpnc("simulate", "--runs", 5000, stderr=its_end, env=environment)
        os.close(its_end)
        shown = b""
        while b"left" not in shown:
            shown += screen.read(1000)
        assert b"of 5,000 runs" in shown
        workers = psutil.Process(command.process.pid).children()
        assert workers or len(os.sched_getaffinity(0)) == 1
        command.process.send_signal(how)
        # Standard output ends only when every worker has let go of it.
        assert command.finish() == (-how if how == signal.SIGKILL else 1)
