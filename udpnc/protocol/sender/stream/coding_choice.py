"""How a stream is coded, by the size of its group, the loss and the rate.

The default solver is `greedy`. Where that packs poorly, `relaxed` takes over if there is time for
it, and otherwise parity does most of the mending.
"""

from collections.abc import Collection

from udpnc.coding.encoder.ledger import Ledger
from udpnc.coding.encoder.needs import Needs
from udpnc.coding.encoder.packed_needs import PackedNeeds
from udpnc.coding.encoder.scheduler import Scheduler
from udpnc.coding.solvers.catalogue import SOLVERS
from udpnc.coding.solvers.problem import Solver
from udpnc.protocol.sender.group.member import Member
from udpnc.protocol.sender.settings import SenderSettings
from udpnc.protocol.tuning import LARGE_GROUP
from udpnc.protocol.wire.data import Layout
from udpnc.protocol.wire.from_sender import ContentType
from udpnc.protocol.wire.limits import MAX_FLIGHT_SLOTS

# Two lost packets are needed by receivers * loss^2 of the same receivers, on average. From about
# one on, few pairs can share a strict repair. Small groups pack well even so.
_CROWDED_OVERLAP = 1.0
_SPARSE_OVERLAP = 0.25
_LEAST_RECEIVERS = 64
# What a relaxed repair costs the sender, its feedback included, and the share of a core it may use.
_REPAIR_S = 0.002
_REPAIR_S_PER_RECEIVER = 3e-6
_CPU_SHARE = 0.5
# From this size on, a group's reports are cheaper to take in all at once.
_PACKED_RECEIVERS = 128
# Parity takes fewer slots than `greedy` from about these overlaps on.
_PARITY_OVERLAP, _LARGE_PARITY_OVERLAP = 0.8, 0.4
_MEASURED_SLOTS = 1024
# Beyond this it is more likely an outage than the links' own loss.
_MAX_PARITY_LOSS = 0.5


def _packs_easily(receivers: int, loss: float) -> bool:
    """Then it costs no datagrams to mend the oldest losses first."""
    return receivers * loss**2 < _SPARSE_OVERLAP and receivers < _LEAST_RECEIVERS


def choose_solver(receivers: int, loss: float, slots_per_s: float) -> Solver:
    crowded = receivers >= _LEAST_RECEIVERS and receivers * loss**2 >= _CROWDED_OVERLAP
    load = slots_per_s * loss * (_REPAIR_S + _REPAIR_S_PER_RECEIVER * receivers)
    return SOLVERS["relaxed" if crowded and load <= _CPU_SHARE else "greedy"]


def make_needs(settings: SenderSettings, members: int, layout: Layout, first_slot: int) -> Ledger:
    start = (members, layout.window_packets, settings.first_packet, first_slot)
    is_bulk = settings.content_type is ContentType.FILES and not settings.lockstep
    if members < _PACKED_RECEIVERS or not is_bulk:
        return Needs(*start)
    return PackedNeeds(
        *start, max_flight_slots=MAX_FLIGHT_SLOTS, max_packets_per_slot=layout.max_packets_per_slot
    )


def _parity_loss(members: Collection[Member]) -> float:
    """The loss that parity should provide for, or 0 if `greedy` does as well without."""
    losses = sorted(each.loss for each in members if each.slots >= _MEASURED_SLOTS)
    # It would be wasted on the many if it suited the few that lose most.
    loss = losses[len(losses) // 2] if losses else 0.0
    least_overlap = _LARGE_PARITY_OVERLAP if len(members) > LARGE_GROUP else _PARITY_OVERLAP
    return loss if len(members) * loss**2 >= least_overlap and loss < _MAX_PARITY_LOSS else 0.0


def tune(
    scheduler: Scheduler, members: Collection[Member], slots_per_s: float, in_order: bool
) -> None:
    """`in_order` says that receivers gain from having the oldest losses mended first."""
    if not (slots := sum(member.slots for member in members)):
        return
    loss = sum(member.erased_slots for member in members) / slots
    is_large = isinstance(scheduler.needs, PackedNeeds)
    scheduler.drains_in_order = in_order and _packs_easily(len(members), loss)
    scheduler.mends_early = in_order and loss > 0 and not is_large
    scheduler.solver = choose_solver(len(members), loss, slots_per_s)
    may_use_parity = is_large and scheduler.solver is SOLVERS["greedy"]
    scheduler.parity.loss = _parity_loss(members) if may_use_parity else 0.0
