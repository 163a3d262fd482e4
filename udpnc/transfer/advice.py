"""What to tell someone whose hosts do not hear each other: what was tried, and what to check."""

from udpnc.net.lanes import Lanes
from udpnc.net.options import NetworkOptions


def _local_failure(lanes: Lanes) -> str | None:
    if not lanes.all:
        return "no interface is up with an address; check the cable and the network settings"
    for lane in lanes.all:
        if (error := lane.writer.last_error) and not lane.writer.datagrams:
            return f"sending on {lane.label} fails: {error.strerror}; check the firewall and routes"
    return None


def nobody_answered(lanes: Lanes, options: NetworkOptions) -> str:
    if options.hosts:
        tried, instead = f"called {lanes}", ""
    else:
        groups = dict.fromkeys(each[0] for lane in lanes.all for each in lane.destinations)
        tried = f"called {' and '.join(groups)} on {lanes}"
        instead = "; if the network blocks multicast, use --broadcast or --to"
    if not any(lane.writer.datagrams for lane in lanes.all) and (failure := _local_failure(lanes)):
        return failure
    return (
        f"start `udpnc receive` on them, and check that firewalls let in UDP port {options.port} "
        f"there and {options.port + 1} here ({tried}){instead}"
    )


def no_sender_heard(lanes: Lanes, options: NetworkOptions) -> str:
    return _local_failure(lanes) or (
        "start `udpnc send` with the same --group and --port, and check that the firewall here "
        f"lets in UDP port {options.port} (listened to {' and '.join(options.groups.values())} "
        f"on {lanes})"
    )


def sender_cannot_hear(lanes: Lanes, options: NetworkOptions) -> str:
    return _local_failure(lanes) or (
        "we hear it, but it does not hear us: check that its firewall lets in UDP port "
        f"{options.port + 1}, and that it has a route to this host"
    )
