import asyncio
import os
import random
from dataclasses import replace

import pytest
import uvloop

import udpnc
from udpnc import Message, Missed, ReceiveOptions, SendOptions, TransferError, UsageError


@pytest.fixture
def sending(network):
    return lambda receivers=1, **more: SendOptions(network=network, receivers=receivers, **more)


@pytest.fixture
def receiving(network):
    return lambda **more: ReceiveOptions(network=network, timeout_s=30, **more)


async def collect(opened):
    async with opened as items:
        return [item async for item in items]


async def from_queue(queue):
    while (piece := await queue.get()) is not None:
        yield piece


@pytest.mark.parametrize("keyed", [False, True])
def test_each_write_arrives_before_the_next_and_a_latecomer_starts_at_a_line(
    keyed, sending, receiving, make_keys
):
    key, *keys = make_keys() if keyed else [None]
    options = receiving(keys=keys, erasure="bernoulli:0.3", seed=1)

    async def main():
        queue, events = asyncio.Queue(), []
        sender = asyncio.create_task(udpnc.send(from_queue(queue), sending(live=True, key=key)))
        async with udpnc.receive_stream(options) as pieces:
            for write in [b"one\n", b"x" * 1316, b"\n", b"half"]:
                queue.put_nowait(write)
                assert await anext(pieces) == write
            async with udpnc.receive_stream(options, on_progress=events.append) as later:
                while not (events and events[-1].result.joined_at):
                    await asyncio.sleep(0.01)
                for write in (b" a line\n", b"last\n", None):
                    queue.put_nowait(write)
                assert [piece async for piece in later] == [b"last\n"]
            assert b"".join([piece async for piece in pieces]) == b" a line\nlast\n"
        assert (events[-1].result.status, events[-1].result.joined_at) == ("ok", 1333)
        return await sender

    result = asyncio.run(main())
    assert [each.status for each in result.receivers] == ["ok", "ok"]
    assert result.packets == 7


def test_a_blocked_pipe_skips_and_both_sides_say_how_much(sending, receiving, caplog):
    reading, writing = os.pipe()

    async def source():
        yield random.Random(1).randbytes(188 * 8000)

    async def main():
        options = sending(2, live=True, record=188)
        return await asyncio.gather(
            udpnc.send(source(), options),
            udpnc.receive(writing, receiving(name="blocked", max_lag_s=0.05)),
            collect(udpnc.receive_stream(receiving())),
            return_exceptions=True,
        )

    sent, blocked, pieces = uvloop.run(main())
    assert os.get_blocking(writing)
    os.close(writing)
    with open(reading, "rb") as pipe:
        passed = pipe.read()
    assert len(b"".join(pieces)) == 188 * 8000
    assert b"".join(pieces).startswith(passed)
    assert blocked.result.status == "partial"
    assert blocked.result.missed_bytes == 188 * 8000 - len(passed)
    summaries = {each.name: (each.status, each.missed_bytes) for each in sent.result.receivers}
    assert summaries["blocked"] == ("partial", blocked.result.missed_bytes)
    assert "Skipped" in caplog.text


def test_a_folder_says_once_why_it_ignores_a_live_sender(network, sending, tmp_path, caplog):
    async def main():
        options = sending(None, live=True)
        sender = asyncio.create_task(udpnc.send(from_queue(queue := asyncio.Queue()), options))
        with pytest.raises(TransferError, match=r"found no sender.*another kind of receiver"):
            await udpnc.receive(tmp_path, ReceiveOptions(network=network, timeout_s=1))
        queue.put_nowait(None)
        with pytest.raises(TransferError, match="no receiver had joined"):
            await sender

    asyncio.run(main())
    assert caplog.text.count("live stream can only go to a pipe") == 1


def test_a_feed_gives_each_message_once(sending, receiving):
    messages = [random.Random(n).randbytes(n * 37 % 4000) for n in range(150)] + [bytes(1 << 20)]

    async def main():
        lossy = receiving(erasure="bernoulli:0.2", seed=1)
        readers = asyncio.gather(*(collect(udpnc.receive_feed(lossy, in_order=x)) for x in (1, 0)))
        async with udpnc.send_feed(sending(2, max_lag_s=60)) as feed:
            assert await asyncio.gather(*map(feed.send, messages)) == list(range(len(messages)))
        with pytest.raises(UsageError, match="has ended"):
            await feed.send(b"late")
        return await readers

    in_order, at_once = asyncio.run(main())
    assert in_order == sorted(at_once) == list(enumerate(messages))
    assert at_once != in_order


def test_an_expired_message_is_missed_at_both_ends(sending, receiving):
    async def main():
        options = receiving(erasure="bernoulli:0.5", seed=1)
        reader = asyncio.create_task(collect(udpnc.receive_feed(options)))
        async with udpnc.send_feed(sending(max_lag_s=60)) as feed:
            for _ in range(5):
                await feed.send(bytes(50_000), deadline_s=0.001)
                await feed.send(b"kept", priority=10)
        return await reader, feed.result.receivers[0]

    items, summary = asyncio.run(main())
    assert items[::2] == [Missed(range(n, n + 1)) for n in range(0, 10, 2)]
    assert items[1::2] == [Message(n, b"kept") for n in range(1, 10, 2)]
    assert (summary.status, summary.missed_messages) == ("partial", 5)


def test_a_feed_that_is_cut_never_just_ends(sending, receiving):
    async def cut_short():
        async with udpnc.send_feed(sending()) as feed:
            for data, more in [
                ("text", {}),
                (bytes(2 << 20), {}),
                (b"", {"priority": 0}),
                (b"", {"priority": "high"}),
                (b"", {"deadline_s": -1}),
                (b"", {"deadline_s": 10**400}),
            ]:
                with pytest.raises(UsageError):
                    await feed.send(data, **more)
            raise KeyError

    async def main():
        reading = collect(udpnc.receive_feed(receiving()))
        return await asyncio.gather(cut_short(), reading, return_exceptions=True)

    assert list(map(type, asyncio.run(main()))) == [KeyError, TransferError]


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (".", {"live": True}, "only a pipe"),
        (0, {"record": 188}, "add `live`"),
        (0, {"live": True, "record": "words"}, "record must be"),
        (0, {"live": True, "record": 0}, "record must be"),
        (0, {"live": True, "max_lag_s": 0}, "max_lag_s must be"),
        (0, {"live": True, "compress": True}, "`compress` does not go"),
        (0, {"live": True, "slow": "wait"}, "`slow` does not go"),
    ],
)
def test_what_does_not_fit_is_refused(source, options, cause, sending):
    with pytest.raises(UsageError, match=cause):
        asyncio.run(udpnc.send(source, sending(**options)))


def test_an_exception_of_on_progress_comes_out_of_a_feed(sending):
    def fail(progress):
        raise KeyError("mine")

    async def main():
        async with udpnc.send_feed(sending(None), on_progress=fail) as feed:
            for _ in range(3000):
                await feed.send(b"one more")
                await asyncio.sleep(0.01)

    with pytest.raises(KeyError, match="mine"):
        asyncio.run(main())


def test_a_listed_host_that_never_comes_is_not_waited_for_but_named(network):
    async def main():
        listed = replace(network, hosts=["127.0.0.9"])
        (queue := asyncio.Queue()).put_nowait(None)
        await udpnc.send(from_queue(queue), SendOptions(network=listed, live=True))

    with pytest.raises(TransferError) as raised:
        asyncio.run(main())
    summaries = raised.value.result.receivers
    assert [(each.name, each.status) for each in summaries] == [("127.0.0.9", "missing")]
