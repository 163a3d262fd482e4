"""Whether a sender has what this receiver waits for. The user is told once of one that has not."""

from collections import deque

from udpnc.protocol.endpoint import Event
from udpnc.protocol.receiver.discovery import Contact, Discovery
from udpnc.protocol.receiver.events import OtherContentHeard, OtherNamesHeard, OtherVersionHeard
from udpnc.protocol.receiver.settings import ReceiverSettings
from udpnc.protocol.wire.from_sender import Announce
from udpnc.protocol.wire.header import other_version


class Screening:
    def __init__(
        self, settings: ReceiverSettings, discovery: Discovery, events: deque[Event]
    ) -> None:
        self._settings = settings
        self._discovery = discovery
        self._events = events
        self._warned_of_version = self._warned_of_content = False

    def accepts(self, announce: Announce, contact: Contact) -> bool:
        only_names = self._settings.only_names
        if announce.content_type is not self._settings.content_type:
            if not self._warned_of_content:
                self._warned_of_content = True
                self._events.append(OtherContentHeard(contact.peer.host, announce.content_type))
            return False
        if only_names and announce.names and only_names.isdisjoint(announce.names):
            if self._discovery.pass_over(contact):
                self._events.append(OtherNamesHeard(contact.name, announce.names))
            return False
        return self._discovery.accepts(contact)

    def note_unreadable(self, datagram: bytes) -> None:
        if not self._warned_of_version and (version := other_version(datagram)) is not None:
            self._warned_of_version = True
            self._events.append(OtherVersionHeard(version))
