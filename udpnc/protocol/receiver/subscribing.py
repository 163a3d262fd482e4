"""What a receiver asks a sender for, and which subscriptions it takes."""

from udpnc.protocol.endpoint import Peer
from udpnc.protocol.receiver.discovery import Contact
from udpnc.protocol.receiver.feedback import Feedback
from udpnc.protocol.receiver.settings import ReceiverSettings
from udpnc.protocol.receiver.stream import InboundStream
from udpnc.protocol.wire.fields import require
from udpnc.protocol.wire.from_receiver import Join
from udpnc.protocol.wire.from_sender import ContentType, Welcome
from udpnc.protocol.wire.header import Kind
from udpnc.protocol.wire.limits import MAX_EPOCH

_EPOCHS = MAX_EPOCH + 1
_OTHER_CONTENT = "not the content that we take"


def make_join(settings: ReceiverSettings, peer: Peer, latest: InboundStream | None) -> Join:
    return Join(
        settings.token,
        settings.receiver_id,
        _epoch_of(latest),
        settings.holds_nothing and not latest,
        peer.datagram_bytes,
        peer.buffer_datagrams,
        settings.name,
        can_stand_by=True,
        takes_messages_again=settings.content_type is ContentType.MESSAGES,
        hardware_id=peer.hardware_id,
        can_sync=settings.can_sync,
        can_preview=settings.can_preview,
    )


def open_stream(
    settings: ReceiverSettings,
    contact: Contact,
    welcome: Welcome,
    latest: InboundStream | None,
    feedback: Feedback,
) -> InboundStream | None:
    """None if the subscription is no newer than the latest. Raises `ProtocolError`."""
    epochs_ahead = welcome.subscriptions[settings.token].epoch - _epoch_of(latest)
    if latest:
        require(latest.is_live == bool(welcome.live), "another kind of stream")
    if welcome.live:
        # A live stream may last long enough for epochs to wrap.
        if latest and not 0 < epochs_ahead % _EPOCHS < _EPOCHS // 2:
            return None
        from udpnc.protocol.receiver.live_stream import LiveInboundStream

        require(settings.takes(welcome.live.content_type), _OTHER_CONTENT)
        return LiveInboundStream(contact.session, welcome, settings.token, feedback)
    if epochs_ahead <= 0:
        return None
    require(settings.content_type is not ContentType.LIVE_MESSAGES, _OTHER_CONTENT)
    fits = welcome.layout.datagram_bytes(Kind.CODED) <= contact.peer.datagram_bytes
    require(fits, "the datagrams are longer than we asked for")
    stream = InboundStream(contact.session, welcome, settings.token, feedback)
    stream.decoder.log = [] if settings.content_type is ContentType.MESSAGES else None
    return stream


def _epoch_of(stream: InboundStream | None) -> int:
    return stream.subscription.epoch if stream else 0
