"""A LAN of network namespaces on one machine, for tests and benchmarks. See docs/lab.md."""

from lab.host import Host, RigError, Traffic
from lab.lan import Lan, why_unavailable

__all__ = ["Host", "Lan", "RigError", "Traffic", "why_unavailable"]
