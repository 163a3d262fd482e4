"""The function that `udpnc` exports for pushing. docs/push.md describes it."""

import os
import shlex
import shutil
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from udpnc.errors import TransferError, UsageError
from udpnc.net.options import NetworkOptions
from udpnc.protocol.wire.limits import MAX_RECEIVERS
from udpnc.pushing.defaults import DEFAULT_WAIT_S
from udpnc.pushing.job import Launcher, PushJob
from udpnc.pushing.launch.logins import Logins
from udpnc.pushing.launch.slurm import SlurmStep, allocated_nodes
from udpnc.pushing.sending import own_network
from udpnc.text.checks import check_flag
from udpnc.text.hosts import Host, read_hosts
from udpnc.text.hosts.collection import check_same_login
from udpnc.transfer.calls import PathName, as_path, as_paths, or_default, watch
from udpnc.transfer.options import SendOptions
from udpnc.transfer.results import Progress, SendResult
from udpnc.transfer.send.shortfall import describe_shortfall

_MAX_PATH_BYTES = 4096


async def push(
    source: PathName | Iterable[PathName],
    hosts: str | Iterable[str] | None,
    dest: PathName,
    options: SendOptions | None = None,
    *,
    rsh: str | Sequence[str] | None = None,
    remote_udpnc: PathName | None = None,
    delete: bool = False,
    port: int | None = None,
    on_progress: Callable[[Progress[SendResult]], object] | None = None,
) -> SendResult:
    """Start a receiver on each host, and send one path or several into `dest` there.

    `hosts` is a list as for `--hosts`, or several; None is for the nodes of a Slurm allocation.
    Raises `TransferError` unless every host holds a verified copy.
    """
    options = or_default(options, SendOptions)
    check_flag("delete", delete)
    if port is None and options.network.port != NetworkOptions().port:
        port = options.network.port
    job = PushJob(
        as_paths(source),
        listed := _hosts(hosts),
        _launcher(listed, hosts is None and rsh is None, rsh, remote_udpnc, options),
        _own_options(options, port),
        dest=_remote_path(dest),
        delete=delete,
    )
    await watch(job, on_progress)
    if shortfall := describe_shortfall(result := job.result()):
        reasons = [f"; {each.name}: {each.reason}" for each in result.receivers if each.reason]
        raise TransferError(shortfall + "".join(reasons[:1]), result)
    return result


def _own_options(options: SendOptions, port: int | None) -> SendOptions:
    if options.key is not None:
        raise UsageError("a push makes a key of its own; leave out --key")
    if options.receivers or options.expected_names or options.network.hosts:
        raise UsageError("a push goes to its hosts and expects them all; list them only there")
    return replace(options, network=own_network(options.network, port))


def _hosts(given: object) -> list[Host]:
    if given is None and not (given := allocated_nodes()):
        raise UsageError("name the hosts with --hosts, or run this in a Slurm allocation")
    lists = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(each, str) for each in lists):
        raise UsageError('hosts must be text such as "node[01-40]", or a list of such')
    hosts: dict[str, Host] = {}
    for host in (host for each in lists for host in read_hosts(str(each))):
        check_same_login(hosts.setdefault(host.name.casefold(), host), host)
        if len(hosts) > MAX_RECEIVERS:
            break
    if not 0 < len(hosts) <= MAX_RECEIVERS:
        raise UsageError(f"list from 1 to {MAX_RECEIVERS} hosts")
    return list(hosts.values())


def _remote_path(given: object) -> str:
    if len(os.fsencode(path := as_path(given))) >= _MAX_PATH_BYTES:
        raise UsageError(f"a path has under {_MAX_PATH_BYTES} bytes")
    # As a Path, ./~ would lose its dot.
    return given if isinstance(given, str) else str(path)


def _launcher(
    hosts: list[Host], uses_slurm: bool, rsh: object, remote_udpnc: object, options: SendOptions
) -> Launcher:
    program = None if remote_udpnc is None else _remote_path(remote_udpnc)
    if program and (program.startswith("-") or not program.isprintable()):
        raise UsageError(f"{program!r} cannot be run there; give --remote-udpnc a plain path")
    wait_s = options.wait_s or DEFAULT_WAIT_S
    words = ["srun"] if uses_slurm else _rsh_words("ssh" if rsh is None else rsh)
    if not shutil.which(words[0]):
        raise UsageError(f"there is no {words[0]} here; install it, or name another with --rsh")
    if uses_slurm:
        return SlurmStep(program, wait_s)
    logins = Logins(words, program, wait_s, options.timeout_s, options.linger_s)
    if logins.name != "ssh" and (ported := [host.name for host in hosts if host.port]):
        raise UsageError(f"only ssh can be given the port of {ported[0]}; put it in --rsh")
    return logins


def _rsh_words(rsh: object) -> list[str]:
    try:
        words = shlex.split(rsh) if isinstance(rsh, str) else list(map(os.fspath, rsh))  # type: ignore[call-overload]
    except (ValueError, TypeError):
        words = []
    if not words or not all(isinstance(each, str) and "\0" not in each for each in words):
        raise UsageError(f"{rsh!r} is not a command; write --rsh like 'ssh -F config'")
    return [os.path.expanduser(words[0]), *words[1:]]
