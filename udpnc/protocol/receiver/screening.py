"""Whether a sender has what this receiver waits for. The user is told once of one that has not."""

from collections import deque

from udpnc.protocol.endpoint import Event
from udpnc.protocol.receiver.discovery import Contact, Discovery
from udpnc.protocol.receiver.events import OtherContentHeard, OtherNamesHeard, OtherVersionHeard
from udpnc.protocol.receiver.settings import ReceiverSettings
from udpnc.protocol.wire.from_sender import Announce, ContentType
from udpnc.protocol.wire.header import other_version


class Screening:
    def __init__(
        self, settings: ReceiverSettings, discovery: Discovery, events: deque[Event]
    ) -> None:
        self._settings = settings
        self._discovery = discovery
        self._events = events
        self._warned_of_version = False
        self._warned_of_contents: set[ContentType] = set()

    @property
    def has_heard_other_content(self) -> bool:
        return bool(self._warned_of_contents)

    def accepts(self, announce: Announce, contact: Contact) -> bool:
        only_names = self._settings.only_names
        if not self._settings.takes(announce.content_type):
            if announce.content_type not in self._warned_of_contents:
                self._warned_of_contents.add(announce.content_type)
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
