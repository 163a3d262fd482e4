"""The sender's control messages that wait to go out, with many receivers named in each."""

from collections import deque
from collections.abc import Hashable
from itertools import islice
from typing import TypeVar

from udpnc.protocol.sender.group.member import Member
from udpnc.protocol.wire.from_sender import (
    Reply,
    ReplyCode,
    RequestAck,
    Start,
    Subscription,
    Welcome,
)
from udpnc.protocol.wire.limits import MAX_RECEIVERS, MAX_TOKENS_PER_MESSAGE
from udpnc.protocol.wire.messages import Message

_Value = TypeVar("_Value")

Routes = tuple[Hashable, ...] | None
"""None is for the usual ones of that kind of message."""

# Every control message is repeated if it is lost, so a blocked socket may as well lose old ones.
_MAX_WAITING_MESSAGES = MAX_RECEIVERS


def _take_some(
    by_token: dict[int, _Value], most: int = MAX_TOKENS_PER_MESSAGE
) -> dict[int, _Value]:
    return {token: by_token.pop(token) for token in list(islice(by_token, most))}


class Outbox:
    def __init__(self) -> None:
        self._messages: deque[tuple[Message, Routes]] = deque(maxlen=_MAX_WAITING_MESSAGES)
        self._replies: dict[ReplyCode, dict[int, None]] = {}
        self._request_acks: dict[int, int] = {}

    def put(self, message: Message, routes: Routes = None) -> None:
        self._messages.append((message, routes))

    def reply(self, code: ReplyCode, token: int) -> None:
        tokens = self._replies.setdefault(code, {})
        if len(tokens) < MAX_RECEIVERS:
            tokens[token] = None

    def acknowledge_request(self, member: Member) -> None:
        self._request_acks[member.join.token] = member.requests.part_count

    def welcome(self, terms: Welcome, members: list[Member], routes: Routes) -> None:
        by_start: dict[Start, dict[int, Subscription]] = {}
        for member in members:
            if member.subscription:
                by_start.setdefault(member.start, {})[member.join.token] = member.subscription
        # Live terms take the room of two.
        most = MAX_TOKENS_PER_MESSAGE - 2 * bool(terms.live)
        for start, subscriptions in by_start.items():
            while subscriptions:
                some = _take_some(subscriptions, most)
                self.put(terms._replace(start=start, subscriptions=some), routes)

    def next_message(self) -> tuple[Message, Routes] | None:
        for code, tokens in self._replies.items():
            if tokens:
                return Reply(code, tuple(_take_some(tokens))), None
        if self._request_acks:
            return RequestAck(_take_some(self._request_acks)), None
        return self._messages.popleft() if self._messages else None
