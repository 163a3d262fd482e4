"""What can be chosen about a transfer. A value that makes no sense raises `UsageError` at once."""

import math
import os
import socket
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, TypeAlias

from udpnc.coding.choices import SolverName, WeightsName
from udpnc.coding.encoder.rewards import MAX_PRIORITY, MIN_PRIORITY, WEIGHTS
from udpnc.coding.erasure import parse_erasure
from udpnc.coding.solvers.catalogue import SOLVERS
from udpnc.coding.solvers.own import OwnSolver
from udpnc.content.format.frames import CHUNK_BYTES
from udpnc.content.selection import Selection
from udpnc.errors import UsageError
from udpnc.net.options import NetworkOptions
from udpnc.protocol.tuning import DEFAULT_TIMEOUT_S, LEAST_MAX_LAG_S, MOST_MAX_LAG_S, SlowPolicy
from udpnc.protocol.wire.limits import MAX_RECEIVERS
from udpnc.sim.trace import trace_path
from udpnc.text import values
from udpnc.text.addresses import check_address
from udpnc.text.checks import check_choice, check_file_name, check_flag, check_number, check_texts

if TYPE_CHECKING:
    from udpnc.protocol.sealing.keys import Key

__all__ = ["NetworkOptions", "ReceiveOptions", "SendOptions"]

KeySource: TypeAlias = "str | os.PathLike[str] | Key"
"""The path of a key file. Within the package it may be a key that was read already."""

SlowChoice = Literal["catch-up", "wait", "drop"]
SolverChoice = Literal["auto", SolverName]

SOLVER_NAMES = ("auto", *SOLVERS)


def _check_network(network: object) -> None:
    if not isinstance(network, NetworkOptions):
        raise UsageError(f"network must be a NetworkOptions, not {network!r}")


def _check_max_lag(max_lag_s: object) -> None:
    if max_lag_s is not None:
        check_number("max_lag_s", max_lag_s, LEAST_MAX_LAG_S, MOST_MAX_LAG_S)


def _check_key(name: str, key: object) -> None:
    if not isinstance(key, str | os.PathLike):
        from udpnc.protocol.sealing.keys import Key

        if not isinstance(key, Key):
            raise UsageError(f"{name} must be the path of a key file, not {type(key).__name__}")


@dataclass(frozen=True, kw_only=True)
class SendOptions:
    network: NetworkOptions = field(default_factory=NetworkOptions)
    receivers: int | None = None
    expected_names: Sequence[str] = ()
    wait_s: float | None = None
    linger_s: float = 0.0
    """How long to wait for latecomers, once all that had joined have ended."""
    timeout_s: float = DEFAULT_TIMEOUT_S
    max_bits_per_s: float = math.inf
    slow: SlowChoice = "catch-up"
    exclude: Sequence[str] = ()
    include: Sequence[str] = ()
    copy_links: bool = False
    contents: bool = False
    as_name: str | None = None
    compress: bool = False
    checksum: bool = False
    dry_run: bool = False
    list_changes: bool = False
    key: "KeySource | None" = None
    lockstep: bool = False
    solver: SolverChoice | OwnSolver = "auto"
    weights: WeightsName = "count"
    priorities: Mapping[str, float] = field(default_factory=dict)
    """By receiver name, in any letter case. Others have 1."""
    live: bool = False
    record: Literal["lines"] | int | None = None
    """Where a receiver of a live stream may start. None is at a line of text, or else a write."""
    max_lag_s: float | None = None

    def __post_init__(self) -> None:
        _check_network(self.network)
        if self.receivers is not None:
            check_number("receivers", self.receivers, 1, MAX_RECEIVERS, whole=True)
        if self.wait_s is not None:
            check_number("wait_s", self.wait_s, 0.1, math.inf)
        check_number("timeout_s", self.timeout_s, 1, values.MAX_SECONDS)
        check_number("max_bits_per_s", self.max_bits_per_s, values.MIN_BITS_PER_S, math.inf)
        check_texts("expected_names", self.expected_names, most=MAX_RECEIVERS)
        for name in self.expected_names:
            check_address(name, may_be_number=True)
        if self.key is not None:
            _check_key("key", self.key)
        check_number("linger_s", self.linger_s, 0, values.MAX_SECONDS)
        check_texts("exclude", self.exclude)
        check_texts("include", self.include)
        for flag in (
            "copy_links",
            "contents",
            "compress",
            "checksum",
            "dry_run",
            "list_changes",
            "lockstep",
            "live",
        ):
            check_flag(flag, getattr(self, flag))
        if self.as_name is not None:
            check_file_name("as_name", self.as_name)
        if isinstance(self.record, str) and self.record != "lines":
            raise UsageError(f'record must be "lines" or a whole number, not {self.record!r}')
        if self.record not in (None, "lines"):
            check_number("record", self.record, 1, CHUNK_BYTES, whole=True)
        _check_max_lag(self.max_lag_s)
        check_choice("slow", self.slow, list(SlowPolicy))
        check_choice("weights", self.weights, WEIGHTS)
        if not callable(self.solver):
            check_choice("solver", self.solver, SOLVER_NAMES)
        if not isinstance(self.priorities, Mapping):
            raise UsageError("priorities must map receivers' names to numbers")
        check_texts("the names in priorities", list(self.priorities))
        for name, priority in self.priorities.items():
            check_number(f"the priority of {name}", priority, MIN_PRIORITY, MAX_PRIORITY)


def selection_of(options: SendOptions) -> Selection:
    return Selection(
        options.exclude, options.include, options.copy_links, options.contents, options.as_name
    )


@dataclass(frozen=True, kw_only=True)
class ReceiveOptions:
    network: NetworkOptions = field(default_factory=NetworkOptions)
    name: str = field(default_factory=socket.gethostname)
    timeout_s: float | None = None
    """None waits for a sender for ever, and then allows it the default silence."""
    keys: Sequence[KeySource] = ()
    """A sender with any of these is accepted, and no other."""
    only: Sequence[str] = ()
    """If there are any, a transfer is taken only if it has a file or folder of such a name."""
    checksum: bool = False
    delete: bool = False
    list_changes: bool = False
    erasure: str | None = None
    seed: int | None = None
    max_lag_s: float | None = None
    """How far its reader may fall behind a live stream. None leaves that to the sender."""

    def __post_init__(self) -> None:
        _check_network(self.network)
        if not isinstance(self.name, str):
            raise UsageError(f"name must be a string, not {self.name!r}")
        values.name(self.name)
        if self.timeout_s is not None:
            check_number("timeout_s", self.timeout_s, 1, values.MAX_SECONDS)
        if isinstance(self.keys, str | bytes) or not isinstance(self.keys, Sequence):
            raise UsageError(f"keys must be a list of paths, such as [{self.keys!r}]")
        for key in self.keys:
            _check_key("each of keys", key)
        if not isinstance(self.erasure, str | None):
            raise UsageError(
                f'erasure must be a string such as "bernoulli:5%", not {self.erasure!r}'
            )
        _check_max_lag(self.max_lag_s)
        check_texts("only", self.only)
        for name in self.only:
            check_file_name("each name in only", name)
        for flag in ("checksum", "delete", "list_changes"):
            check_flag(flag, getattr(self, flag))
        if self.erasure is not None and trace_path(self.erasure) is None:
            parse_erasure(self.erasure)
        if self.seed is not None:
            check_number("seed", self.seed, 0, 2**64 - 1, whole=True)
