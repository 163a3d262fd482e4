"""The sender's control messages that wait to go out, with many receivers named in each."""

from collections import deque
from itertools import islice

from udpnc.protocol.data import Layout
from udpnc.protocol.endpoint import Transmit
from udpnc.protocol.limits import MAX_RECEIVERS, MAX_TOKENS_PER_MESSAGE
from udpnc.protocol.messages import Message, Ruling, Verdict, Welcome, encode_message
from udpnc.protocol.roster import Member
from udpnc.protocol.settings import SenderSettings

# Every control message is repeated if it is lost, so a blocked socket may as well lose old ones.
_MAX_WAITING_MESSAGES = 2 * MAX_RECEIVERS // MAX_TOKENS_PER_MESSAGE


class Outbox:
    def __init__(self, session: int) -> None:
        self._session = session
        self._messages: deque[Message] = deque(maxlen=_MAX_WAITING_MESSAGES)
        self._rulings: dict[Ruling, set[int]] = {}

    def put(self, message: Message) -> None:
        self._messages.append(message)

    def rule(self, ruling: Ruling, token: int) -> None:
        tokens = self._rulings.setdefault(ruling, set())
        if len(tokens) < MAX_RECEIVERS:
            tokens.add(token)

    def welcome(self, settings: SenderSettings, layout: Layout, members: list[Member]) -> None:
        start = (settings.first_slot, settings.first_packet)
        for at in range(0, len(members), MAX_TOKENS_PER_MESSAGE):
            named = members[at : at + MAX_TOKENS_PER_MESSAGE]
            numbers = {member.join.token: member.number for member in named}
            self.put(Welcome(layout, settings.lockstep, *start, numbers))

    def next_transmit(self) -> Transmit | None:
        if self._rulings:
            ruling, tokens = next(iter(self._rulings.items()))
            named = tuple(islice(tokens, MAX_TOKENS_PER_MESSAGE))
            tokens.difference_update(named)
            if not tokens:
                del self._rulings[ruling]
            return self.transmit(Verdict(ruling, named))
        return self.transmit(self._messages.popleft()) if self._messages else None

    def transmit(self, message: Message) -> Transmit:
        return Transmit.single(encode_message(self._session, message))
