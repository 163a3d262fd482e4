"""Every kind of datagram, with each header bit flipped, against the table in docs/security.md."""

import random
from collections import deque
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from support.virtual import SESSION, arrivals
from udpnc.content.format.frames import Frame, FrameKind, FrameParser, signed
from udpnc.errors import ContentError
from udpnc.probe.machines.prober import Prober, ProbeSettings
from udpnc.probe.machines.responder import Responder, ResponderSettings
from udpnc.probe.machines.wire import Answer, Call, Counts, encode_samples
from udpnc.protocol.endpoint import Transmit
from udpnc.protocol.mismatches import Mismatches
from udpnc.protocol.receiver.machine import Receiver
from udpnc.protocol.receiver.settings import ReceiverSettings
from udpnc.protocol.sealing.envelope import Sealer
from udpnc.protocol.sealing.keys import Key, TransferKeys
from udpnc.protocol.sealing.sending import SealedSender
from udpnc.protocol.sender.machine import Sender
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.wire import messages as m
from udpnc.protocol.wire.data import DataBatch, DataCodec, Layout
from udpnc.protocol.wire.header import (
    BULK_KINDS,
    HEADER_BYTES,
    KIND_AT,
    SEALED_BIT,
    Kind,
    pack_header,
)
from udpnc.transfer.keys import seal_receiver


class Keys(TransferKeys):
    __hash__ = object.__hash__  # So that what is signed with them can be cached.


def seeded_key(seed):
    draw = random.Random(seed).randbytes
    signing = Ed25519PrivateKey.from_private_bytes(draw(32))
    return Key(draw(32), signing.public_key(), signing)


KEY, OTHER_KEY = seeded_key(1), seeded_key(2)
LIVE, EARLIER = Keys(KEY, b"L" * 16), Keys(KEY, b"E" * 16)
STRANGERS = replace(LIVE, key=OTHER_KEY)
# All that a holder of receiver.key can put together.
HOLDERS = replace(LIVE, key=replace(KEY, signing=OTHER_KEY.signing))
RECEIVER_SALT, TOKEN, EARLIER_TOKEN = b"R" * 16, 7, 8
LAYOUT, CONTENT = Layout(payload_bytes=256, vector_bytes=2, window_packets=4), b"content"

CALLERS, ANSWERERS = ("sender", "prober"), ("waiting", "subscribed", "called")
FREE = ("listening", "uncalled")
FROM_ANSWERERS = {Kind.JOIN, Kind.REPORT, Kind.RESULT, Kind.REQUEST, Kind.MISMATCH, Kind.ANSWER}
every_kind = pytest.mark.parametrize("kind", Kind, ids=lambda kind: kind.name)


def data(packets, frame_keys):
    frame = Frame(FrameKind.DATA, 0, 1, CONTENT).pack()
    stream = b"".join(signed(frame, frame_keys and partial(frame_keys.sign, b"frame")))
    payload = np.frombuffer(stream.ljust(LAYOUT.payload_bytes, b"\0"), np.uint8)[None, :]
    batch = DataBatch(np.array([0]), np.array([packets]), payload, 0, 1, 0)
    return DataCodec(SESSION, LAYOUT).encode(batch).tobytes()


@cache
def plain(token=TOKEN, frame_keys=LIVE):
    bits = np.zeros(1, np.bool_)
    control = [
        m.Announce("sender"),
        m.Welcome(LAYOUT, False, m.Start(0, 0, 0), {token: m.Subscription(0, 1)}),
        m.Poll(1, 0, bits),
        m.Reply(m.ReplyCode.ADMITTED, (token,)),
        m.Close("why"),
        m.RequestAck({token: 1}),
        m.Join(token, 1, 0, True, 1400, 100, "receiver"),
        m.Report(token, 1, 0, 0, 0, 0, 0, 0, bits),
        m.Result(token, m.Outcome.VERIFIED, 1, 0, 0, ""),
        m.Request(token, 0, True, b"note"),
        m.Mismatch(m.KeyProblem.DIFFERENT),
    ]
    datagrams = [m.encode_message(SESSION, each) for each in control]
    return {Kind(each[3]): each for each in datagrams} | {
        Kind.PLAIN: data([0], frame_keys),
        Kind.CODED: data([0, -1], frame_keys),
        Kind.CALL: Call(0, 0, 0, 1).encode(SESSION),
        Kind.SAMPLE: encode_samples(SESSION, 0, np.array([0]), 20).tobytes(),
        Kind.ANSWER: Answer(token, 0, 0, 0, 0, Counts(), 0, bits, "receiver").encode(SESSION),
    }


@cache
def genuine(kind, keys=LIVE, token=TOKEN):
    """As the party that sends this kind puts it on the wire."""
    transmit = Transmit.single(plain(token, keys)[kind])
    if kind is Kind.MISMATCH:
        return transmit.rows.tobytes()
    if kind in FROM_ANSWERERS:
        return Sealer(RECEIVER_SALT).seal(keys.cipher(RECEIVER_SALT), transmit.rows).tobytes()
    sender = SealedSender(SimpleNamespace(next_transmit=lambda _: transmit), keys)
    return sender.next_transmit(0.0).rows.tobytes()


def flips(datagram):
    header, rest = int.from_bytes(datagram[:HEADER_BYTES]), datagram[HEADER_BYTES:]
    return [(header ^ 1 << bit).to_bytes(HEADER_BYTES) + rest for bit in range(8 * HEADER_BYTES)]


def holders_headers(kind):
    header = pack_header(kind | SEALED_BIT, SESSION)
    return [header, *flips(header)]


def forged(header, body, receiver_salt=b""):
    """The tag is valid whatever the header says, as it is made afterwards."""
    is_bulk = header[KIND_AT] & ~SEALED_BIT in BULK_KINDS and not receiver_salt
    salt, counter = b"" if is_bulk else receiver_salt or HOLDERS.salt, bytes(8)
    cipher = HOLDERS.cipher(receiver_salt)
    return header + counter + salt + cipher.encrypt(header[4:] + counter, body, header[:4] + salt)


class Side:
    """A real state machine in its wrapper, brought to a state by genuine datagrams."""

    def __init__(self, state):
        if state == "sender":
            self.inner = Sender(SenderSettings(SESSION, "sender"), 0.0)
        elif state == "prober":
            self.inner = Prober(SESSION, ProbeSettings(), [], 0.0)
        elif state in ("uncalled", "called"):
            self.inner = Responder(ResponderSettings(TOKEN, "r"), deque(), Mismatches(deque()))
        else:
            self.inner = Receiver(ReceiverSettings(TOKEN, "r", 1), 0.0)
        if state in CALLERS:
            self.sealed = SealedSender(self.inner, LIVE)
        else:
            self.sealed, self._verify = seal_receiver(self.inner, [KEY.for_receivers()])
        self._receive, self.inner.receive = self.inner.receive, self._note
        way_in = {"waiting": [Kind.ANNOUNCE], "subscribed": [Kind.ANNOUNCE, Kind.WELCOME]}
        self.hear(*map(genuine, (way_in | {"called": [Kind.CALL]}).get(state, [])))

    def hear(self, *datagrams):
        """Returns what reached the state machine."""
        self._reached = []
        for datagram in datagrams:
            self.sealed.receive(arrivals(datagram), 0.0)
        return self._reached

    def content(self):
        frames = []
        with suppress(ContentError):
            for frame in FrameParser(self._verify).feed(self.inner.stream.readable()):
                frames.append(bytes(frame.body))
        return frames

    def _note(self, opened, now_s):
        self._reached.append(opened.rows[0, : opened.lengths[0]].tobytes())
        self._receive(opened, now_s)


def without_mismatches(datagrams):
    return [each for each in datagrams if each[KIND_AT] != Kind.MISMATCH]


def test_there_is_a_sample_of_every_kind():
    assert {kind: each[KIND_AT] for kind, each in plain().items()} == {kind: kind for kind in Kind}


@every_kind
def test_a_genuine_datagram_arrives_in_its_own_direction_only(kind):
    for state in (*CALLERS, *ANSWERERS):
        is_for_it = (state in CALLERS) == (kind in FROM_ANSWERERS)
        assert Side(state).hear(genuine(kind)) == [plain()[kind]] * is_for_it, state


@every_kind
def test_nothing_of_a_stranger_arrives_but_a_mismatch(kind):
    own = [plain()[kind], genuine(kind, STRANGERS)]
    datagrams = [*own, *flips(own[0]), *flips(own[1]), *flips(genuine(kind))]
    for state in CALLERS:
        reached = Side(state).hear(*datagrams)
        assert without_mismatches(reached) == [], state
        assert set(reached) <= set(datagrams), "a mismatch is passed on as it came"
    for state in (*ANSWERERS, *FREE):
        assert Side(state).hear(*datagrams) == [], state


@every_kind
@pytest.mark.parametrize("state", FREE)
def test_a_stranger_draws_no_answer_but_a_short_mismatch(state, kind):
    for datagram in (plain()[kind], genuine(kind, STRANGERS)):
        side = Side(state)
        side.hear(datagram, *flips(datagram))
        answers = [
            each.rows.tobytes() for each in iter(partial(side.sealed.next_transmit, 0), None)
        ]
        assert [(each[KIND_AT], len(each)) for each in answers] in ([], [(Kind.MISMATCH, 9)])
        assert side.sealed.is_free


def test_a_mismatch_is_only_shown():
    side, mismatch = Side("sender"), plain()[Kind.MISMATCH]
    side.hear(genuine(Kind.JOIN), mismatch, *flips(mismatch))
    assert side.inner.key_mismatch.problem is m.KeyProblem.DIFFERENT
    assert [each.status for each in side.inner.members] == ["active"]
    assert not side.inner.closing


@every_kind
def test_nothing_recorded_gets_into_a_later_transfer_of_the_same_session(kind):
    recorded = genuine(kind, EARLIER)
    for state in (*CALLERS, *ANSWERERS):
        assert without_mismatches(Side(state).hear(recorded, *flips(recorded))) == [], state


@every_kind
def test_a_recording_subscribes_no_receiver_with_a_new_token(kind):
    announce, welcome, recorded = (
        genuine(each, EARLIER, EARLIER_TOKEN) for each in (Kind.ANNOUNCE, Kind.WELCOME, kind)
    )
    side = Side("listening")
    assert side.hear(announce)
    assert side.hear(*flips(recorded)) == []
    assert plain(EARLIER_TOKEN)[Kind.WELCOME] in side.hear(welcome, recorded, welcome)
    assert side.inner.stream is None


@every_kind
def test_a_holder_of_the_receivers_key_gets_nothing_in_without_the_sealed_bit(kind):
    body = plain()[kind][HEADER_BYTES:]
    if kind is Kind.WELCOME:
        body += LIVE.sign(b"welcome", body)
    for state in (*CALLERS, *ANSWERERS):
        salt = RECEIVER_SALT if state in CALLERS else b""
        clear = forged(pack_header(kind, SESSION), body, salt)
        assert without_mismatches(Side(state).hear(clear)) == [], state
        # With the bit it can pose as either side, and no header may make a state machine raise.
        side = Side(state)
        valid, *flipped = (forged(header, body, salt) for header in holders_headers(kind))
        (reached,) = side.hear(valid)
        assert reached.startswith(plain()[kind]), state
        side.hear(*flipped)


def is_subscribed_by(header, body):
    """The holder announces first, under whichever session the header has."""
    side = Side("listening")
    announce = pack_header(Kind.ANNOUNCE | SEALED_BIT, int.from_bytes(header[4:]))
    assert side.hear(forged(announce, plain()[Kind.ANNOUNCE][HEADER_BYTES:]))
    side.hear(forged(header, body))
    return side.inner.stream is not None


@every_kind
def test_a_holder_of_the_receivers_key_subscribes_nobody_without_a_fresh_signature(kind):
    """Each kind carries a WELCOME's fields too, since one flip makes a WELCOME of several."""
    fields, earlier = (plain(each)[Kind.WELCOME][HEADER_BYTES:] for each in (TOKEN, EARLIER_TOKEN))
    bodies = {
        "its own fields": plain()[kind][HEADER_BYTES:],
        "unsigned": fields,
        "signed by the holder": fields + HOLDERS.sign(b"welcome", fields),
        "signed for another token": fields + LIVE.sign(b"welcome", earlier),
        "signed for another transfer": fields + EARLIER.sign(b"welcome", fields),
        "signed as a frame": fields + LIVE.sign(b"frame", fields),
    }
    for what, body in bodies.items():
        assert [each for each in holders_headers(kind) if is_subscribed_by(each, body)] == [], what


def test_a_fresh_signature_subscribes_under_any_session_and_no_other_change_of_header():
    fields, headers = plain()[Kind.WELCOME][HEADER_BYTES:], holders_headers(Kind.WELCOME)
    subscriber = [
        each for each in headers if is_subscribed_by(each, fields + LIVE.sign(b"welcome", fields))
    ]
    assert subscriber == [each for each in headers if each[:4] == headers[0][:4]]


def content_from(header, frame_keys):
    layout = Kind.CODED if header[KIND_AT] & ~SEALED_BIT == Kind.CODED else Kind.PLAIN
    side = Side("subscribed")
    side.hear(forged(header, plain(TOKEN, frame_keys)[layout][HEADER_BYTES:]))
    return side.content()


@every_kind
def test_a_holder_of_the_receivers_key_gives_a_subscribed_receiver_no_content_of_its_own(kind):
    headers = holders_headers(kind)
    for keys in (None, HOLDERS, EARLIER):
        assert [each for each in headers if content_from(each, keys)] == []
    assert content_from(headers[0], LIVE) == [CONTENT] * (kind in (Kind.PLAIN, Kind.CODED))
