"""Control messages. Any bytes either parse as one, or raise `ProtocolError`.

Unknown bytes after the last field are ignored: later releases may add fields there.
"""

from udpnc.protocol.wire import limits
from udpnc.protocol.wire.fields import Reader, require
from udpnc.protocol.wire.from_receiver import (
    Join,
    KeyProblem,
    Mismatch,
    Outcome,
    Report,
    Request,
    Result,
)
from udpnc.protocol.wire.from_sender import (
    Announce,
    Close,
    ContentType,
    Poll,
    Reply,
    ReplyCode,
    RequestAck,
    Start,
    Subscription,
    Welcome,
)
from udpnc.protocol.wire.header import Kind, pack_header, read_header

__all__ = [
    "Announce",
    "Close",
    "ContentType",
    "Join",
    "KeyProblem",
    "Message",
    "Mismatch",
    "Outcome",
    "Poll",
    "Reply",
    "ReplyCode",
    "Report",
    "Request",
    "RequestAck",
    "Result",
    "Start",
    "Subscription",
    "Welcome",
    "decode_message",
    "encode_message",
]

Message = (
    Announce
    | Join
    | Welcome
    | Poll
    | Report
    | Result
    | Reply
    | Close
    | Request
    | RequestAck
    | Mismatch
)

_MESSAGE_TYPES: dict[Kind, type[Message]] = {
    Kind.ANNOUNCE: Announce,
    Kind.WELCOME: Welcome,
    Kind.POLL: Poll,
    Kind.REQUEST_ACK: RequestAck,
    Kind.REPLY: Reply,
    Kind.CLOSE: Close,
    Kind.JOIN: Join,
    Kind.REPORT: Report,
    Kind.REQUEST: Request,
    Kind.RESULT: Result,
    Kind.MISMATCH: Mismatch,
}
_KINDS = {message_type: kind for kind, message_type in _MESSAGE_TYPES.items()}


def encode_message(session: int, message: Message) -> bytes:
    return pack_header(_KINDS[type(message)], session) + message.pack()


def decode_message(datagram: bytes) -> tuple[int, Message]:
    """The session and the message."""
    require(len(datagram) <= limits.MAX_CONTROL_BYTES, "a control message is too long")
    reader = Reader(datagram)
    kind, session = read_header(reader)
    require(kind in _MESSAGE_TYPES, "not a control message")
    return session, _MESSAGE_TYPES[kind].read(reader)
