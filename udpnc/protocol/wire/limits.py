"""Constants that every implementation of this version of the protocol must share."""

MAGIC = b"NC"
VERSION = 1

# What is left of IPv6's least MTU. Control messages fit in it, so they pass on any network.
MAX_CONTROL_BYTES = 1232
# The same, less what sealing adds to a data datagram.
MIN_DATAGRAM_BYTES = 1208
SIGNATURE_BYTES = 64
# What is left of a jumbo frame.
MAX_DATAGRAM_BYTES = 8972

# A poll names the members in one bitmap of 512 bytes.
MAX_RECEIVERS = 4096
# A host name fits.
MAX_NAME_BYTES = 255
MAX_REASON_BYTES = 512
# How many receivers one WELCOME, REPLY or REQUEST_ACK names.
MAX_TOKENS_PER_MESSAGE = 90
# A member's request to the sender, and the part of it in one datagram.
MAX_REQUEST_BYTES = 5 << 20
MAX_REQUEST_PART_BYTES = 1100

# Offsets in a coefficient vector have 16 bits.
MAX_WINDOW_PACKETS = 1 << 16
# The most memory that a sender can make a receiver set aside.
MAX_WINDOW_BYTES = 64 << 20
# Seven bits hold a vector's length. This is room for the offsets of 63 packets after the first.
MAX_VECTOR_BYTES = 126

# How far a sender may run ahead of a member's reports. One report's bitmap can cover that.
MAX_FLIGHT_SLOTS = 8192
MAX_REPORT_SLOTS = MAX_FLIGHT_SLOTS + 256
# Slot and packet numbers stay far from overflow in 64-bit arithmetic.
MAX_SEQUENCE = 1 << 56
MAX_EPOCH = 0xFFFF
