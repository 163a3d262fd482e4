"""A receiver that waits for one name takes no other transfer."""

import asyncio
from dataclasses import replace

import pytest

import udpnc
from udpnc import ReceiveOptions, SendOptions, TransferError, UsageError


@pytest.fixture
def parts(tmp_path):
    for name in ("part1.img", "part2.img"):
        (tmp_path / name).write_text(f"this is {name}")
    return tmp_path / "part1.img", tmp_path / "part2.img"


@pytest.fixture
def too_many_names(tmp_path):
    """They do not fit an announcement."""
    paths = [tmp_path / (letter * 200) for letter in "ab"]
    for path in paths:
        path.write_text("unwanted")
    return paths


@pytest.fixture
def sending(network):
    return SendOptions(network=network, receivers=1, wait_s=30)


@pytest.fixture
def receiving(network):
    return ReceiveOptions(network=network, only=["part1.img"], timeout_s=30)


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


async def test_a_sender_of_other_names_is_not_joined(parts, sending, receiving, tmp_path, caplog):
    receiver = asyncio.create_task(udpnc.receive(tmp_path / "out", receiving))
    seen = []
    other = asyncio.create_task(udpnc.send(parts[1], sending, on_progress=seen.append))
    await until(lambda: "which sends part2.img" in caplog.text)
    other.cancel()
    await asyncio.wait([other])
    assert seen[-1].result.receivers == []
    await udpnc.send(parts[0], sending)
    assert (await receiver).name == "part1.img"
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["part1.img"]


async def test_one_that_announces_no_names_is_left_and_told_why(
    parts, too_many_names, sending, receiving, tmp_path, caplog
):
    with open(tmp_path / "partition", "wb") as partition:
        receiver = asyncio.create_task(udpnc.receive(partition.fileno(), receiving))
        with pytest.raises(TransferError, match=r"it takes only part1\.img"):
            await udpnc.send(too_many_names, sending)
        assert "which sends aaaa" in caplog.text
        await udpnc.send(parts[0], sending)
        assert (await receiver).status == "ok"
    assert (tmp_path / "partition").read_text() == "this is part1.img"


async def test_the_wait_still_ends_and_nothing_is_stored(
    too_many_names, sending, receiving, tmp_path
):
    receiver = udpnc.receive(tmp_path / "out", replace(receiving, timeout_s=1))
    both = (receiver, udpnc.send(too_many_names, sending))
    error, _ = await asyncio.gather(*both, return_exceptions=True)
    assert "found no sender of part1.img within 1 s" in str(error)
    assert (error.result.name, error.result.seconds) == (None, 0)
    assert not list((tmp_path / "out").iterdir())


async def test_a_sender_that_leaves_before_naming_anything_does_not_end_the_wait(
    parts, too_many_names, sending, receiving, tmp_path
):
    receiver = asyncio.create_task(udpnc.receive(tmp_path / "out", receiving))
    seen = []
    other = udpnc.send(too_many_names, replace(sending, receivers=2), on_progress=seen.append)
    other = asyncio.create_task(other)
    await until(lambda: seen and seen[-1].result.receivers)
    other.cancel()
    await asyncio.wait([other])
    await udpnc.send(parts[0], sending)
    assert (await receiver).status == "ok"


async def test_a_transfer_with_the_name_among_others_is_taken_whole(
    parts, sending, receiving, tmp_path
):
    await asyncio.gather(udpnc.receive(tmp_path / "out", receiving), udpnc.send(parts, sending))
    assert len(list((tmp_path / "out").iterdir())) == 2


async def test_a_stream_can_be_given_the_name(sending, receiving, tmp_path):
    async def pieces():
        yield b"streamed"

    sender = udpnc.send(pieces(), replace(sending, as_name="part1.img"))
    await asyncio.gather(udpnc.receive(tmp_path / "out", receiving), sender)
    assert (tmp_path / "out/part1.img").read_text() == "streamed"


@pytest.mark.parametrize("only", ["part1.img", ["images/part1.img"], [""], [".."], [b"x"]])
def test_what_could_never_match_is_refused(only):
    with pytest.raises(UsageError, match="only"):
        ReceiveOptions(only=only)
