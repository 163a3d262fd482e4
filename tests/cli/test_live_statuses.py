from support.commands import random_file


def test_a_skip_is_exit_status_3_at_both_ends(udpnc, tmp_path):
    receiver = udpnc("receive", "-", "--name", "stuck")
    with open(random_file(tmp_path / "data", 188 * 8000), "rb") as data:
        flags = ("--live", "--record", 188, "--max-lag", 0.5, "--receivers", 1, "--json")
        sender = udpnc("send", "-", *flags, stdin=data)
    assert sender.finish() == 3
    passed = receiver.process.stdout.read()
    assert receiver.finish() == 3
    missed = sender.json["receivers"][0]["missed_bytes"]
    assert (sender.statuses, missed) == ({"stuck": "partial"}, 188 * 8000 - len(passed))
    assert f"missed {missed:,} bytes" in receiver.stderr
