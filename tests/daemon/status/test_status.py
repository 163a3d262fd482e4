import json
import os
import socket
from urllib.request import urlopen

import pytest

from support import releases
from support.commands import wait_until
from support.daemon import Daemon
from udpnc.cli.main import main
from udpnc.daemon.status.address import socket_names
from udpnc.daemon.status.asking import ask


@pytest.fixture
def status(capsys):
    def run(daemon, *options):
        code = main(["status", "--config", str(daemon.path), *options])
        shown = capsys.readouterr().out
        return code, json.loads(shown) if options else shown

    return run


def test_a_stopped_host_is_named_after_a_change_and_after_a_restart(
    daemon, status, tmp_path, tmp_path_factory, network, started
):
    def current():
        code, report = status(publisher, "--json")
        return code, {each["name"]: each["current"] for each in report["receivers"]}

    (site := tmp_path / "site").mkdir()
    (site / "a").write_text("first")
    settings = {"folder": site, "settle": 0.2, "expect": "r1,r2"}
    metrics = {"metrics": {"port": network.port}}
    publisher = daemon("publish", sections=metrics, **settings)
    assert current() == (1, {"r1": False, "r2": False})
    old = {"program": releases.install("1.0.0", tmp_path_factory.getbasetemp().parent)}
    first = daemon(name="r1", folder=tmp_path / "r1")
    second = daemon(name="r2", folder=tmp_path / "r2", options=old)
    wait_until(lambda: current() == (0, {"r1": True, "r2": True}))
    second.stop()
    assert status(second, "--json")[0] == 1

    (site / "a").write_text("second")
    publisher.wait_for_next("Offering").wait_for_next("Offering")
    publisher.wait_for("Sent site to 1 of 2 receivers").wait_for("not current: r2")
    assert current() == (3, {"r1": True, "r2": False})
    assert "1 of 2 hosts current; not current: r2" in status(publisher)[1]
    page = urlopen(f"http://127.0.0.1:{network.port}/metrics").read().decode()
    assert 'udpnc_host_current{host="r1"} 1.0' in page
    assert 'udpnc_host_version{host="r2"} 1.0' in page

    wait_until(lambda: status(first, "--json")[0] == 0)
    (held,) = status(first, "--json")[1]["held"]
    assert (held["name"], held["sender"], held["size_bytes"]) == ("site", socket.gethostname(), 6)
    before = status(publisher, "--json")[1]["receivers"]
    for each in (first, publisher):
        each.stop()
    started.append(publisher := Daemon(publisher.path, network, "publish", settings))
    wait_until(lambda: current()[0] == 3)
    after = status(publisher, "--json")[1]["receivers"]
    assert after == [pytest.approx(each, abs=0.1) for each in before]
    publisher.stop()
    started.append(first := Daemon(first.path, network, "receive", first.settings))
    assert status(first, "--json")[1]["held"] == [held]
    assert socket.gethostname() in status(first)[1]


def as_user(user, groups, action):
    """The text of what it returns or raises."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            os.setgroups(groups)
            os.setgid(user)
            os.setuid(user)
            os.write(writing, str(action()).encode())
        except Exception as error:
            os.write(writing, str(error).encode())
        finally:
            os._exit(0)
    os.close(writing)
    with open(reading) as file:
        text = file.read()
    os.waitpid(child, 0)
    return text


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_only_the_right_users_get_an_answer_though_the_name_is_taken(daemon, tmp_path):
    with socket.socket(socket.AF_UNIX) as taken:
        taken.bind("\0" + socket_names(tmp_path / "daemon-0.toml")[0])
        path = daemon().path
        (tmp_path / "link").symlink_to(path)
        assert ask(tmp_path / "link").report["role"] == "receive"
        assert "answers only root" in as_user(4321, [], lambda: ask(path))
        assert "'receivers'" in as_user(4321, [os.getegid()], lambda: ask(path))


def test_a_file_that_is_not_there_is_a_mistake(tmp_path, capsys):
    assert main(["status", "--config", str(tmp_path / "none.toml")]) == 2
    assert "there is no" in capsys.readouterr().err
