import os

from support.commands import random_file


def test_keys_are_private_never_overwritten_and_work_however_they_were_saved(udpnc, tmp_path):
    keys, source = tmp_path / "keys", random_file(tmp_path / "file", 100_000)
    assert udpnc("keygen", keys).finish() == 0
    assert [path.stat().st_mode & 0o777 for path in keys.iterdir()] == [0o600] * 2
    text = (keys / "receiver.key").read_text()
    (tmp_path / "notepad.key").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    receiver = udpnc("receive", tmp_path / "out", "--key", tmp_path / "notepad.key")
    sender = udpnc("send", source, "--receivers", 1, "--key", keys / "sender.key")
    assert (sender.finish(), receiver.finish()) == (0, 0)
    assert (tmp_path / "out/file").read_bytes() == source.read_bytes()
    assert "anyone on the network" not in receiver.stderr

    wrong_half = udpnc("send", source, "--key", keys / "receiver.key")
    assert wrong_half.finish() == 2
    assert "cannot send; use sender.key" in wrong_half.stderr

    (keys / "sender.key").unlink()
    again = udpnc("keygen", keys)
    assert again.finish() == 1
    assert "never overwritten" in again.stderr
    assert os.listdir(keys) == ["receiver.key"]
    assert (keys / "receiver.key").read_text() == text


def test_a_receiver_without_a_key_says_what_that_means(udpnc, tmp_path):
    receiver = udpnc("receive", tmp_path).wait_for("Waiting for a sender")
    assert "anyone on the network can send to this receiver" in receiver.stderr
