"""Choices that an implementation is free to make otherwise."""

from enum import StrEnum

# Silence after which the other side counts as gone. It outlasts a switch port that restarts.
DEFAULT_TIMEOUT_S = 15.0
# The longest gap between a sender's control messages, and between any retries.
HEARTBEAT_S = 0.25
FIRST_RETRY_S = 0.01
# When a whole group answers at once, the sender needs this long for each answer.
ANSWER_S_PER_MEMBER = 25e-6

# How long a sender waits for receivers unless told.
DEFAULT_WAIT_S = 60.0
# Not knowing how many to expect, it starts when nobody new has joined for this long.
JOIN_QUIET_S = 3.0
# An offer that stands is repeated this seldom, and starts this soon after the latest to join.
STANDING_GAP_S = 1.0
STANDING_JOIN_QUIET_S = 0.25
# A receiver says something at least this often. Before the start it is forgotten if it stops.
KEEPALIVE_S = 0.5
JOIN_EXPIRY_S = 5.0

# A receiver without a subscription reads its socket no more often than this.
IDLE_GATHER_S = 0.002

# Nobody confirms a goodbye, so it is said several times.
GOODBYE_COPIES = 5
GOODBYE_GAP_S = 0.001

# A member that answers but lost this many slots in a row, for a whole timeout, cannot hear us.
DEAF_SLOTS = 200
# A member that answers but stores nothing is waited for this many timeouts: syncing can be slow.
STUCK_TIMEOUTS = 20

# The window is the largest power of two of packets within both of these.
WINDOW_BYTES = 32 << 20
WINDOW_PACKETS = 1 << 14
# A group larger than this reports so seldom that it needs twice the window.
LARGE_GROUP = 340
# The coefficient vector has room for a group of at least this size, since more may join late.
LEAST_GROUP = 16

# How far a receiver of a live stream may fall behind before it skips ahead.
DEFAULT_MAX_LAG_S = 2.0
LEAST_MAX_LAG_S, MOST_MAX_LAG_S = 0.01, 3600.0


class SlowPolicy(StrEnum):
    """What to do with a receiver that holds the others back."""

    CATCH_UP = "catch-up"
    WAIT = "wait"
    DROP = "drop"
