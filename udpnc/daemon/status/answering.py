"""Gives the daemon's state, as a JSON object, to each caller who may know it. It reads nothing."""

import asyncio
import json
import os
import secrets
import socket
from array import array
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from udpnc.daemon.status.address import peer_ids, socket_names
from udpnc.transfer.runtime.notices import log

_SO_PEERGROUPS, _MAX_GROUPS_BYTES = 59, 1024
# Callers wait in the queue meanwhile, so one that does not read costs no further descriptors.
_CALLER_LIMIT_S = 2.0
_ACCEPT_RETRY_S = 0.2


def _may_ask(caller: socket.socket) -> bool:
    """Root, the daemon's user, and the members of its group."""
    user, group = peer_ids(caller)
    groups = array("I", [group])
    with suppress(OSError):
        groups.frombytes(caller.getsockopt(socket.SOL_SOCKET, _SO_PEERGROUPS, _MAX_GROUPS_BYTES))
    return user in (0, os.geteuid()) or os.getegid() in groups


def _listen(name: str) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    try:
        try:
            listener.bind(f"\0{name}")
        except OSError:
            # Anyone can take an abstract name. Callers look for these too.
            listener.bind(f"\0{name}/{secrets.token_hex(8)}")
        listener.listen()
        listener.setblocking(False)
    except OSError:
        listener.close()
        raise
    return listener


def start_answering(config: Path, report: Callable[[], dict[str, Any]]) -> list[asyncio.Task[None]]:
    tasks = []
    for name in socket_names(config):
        try:
            listener = _listen(name)
        except OSError as error:
            log.warning("`udpnc status` will get no answer: %s", error.strerror)
            continue
        tasks.append(asyncio.create_task(_answer(listener, report)))
        tasks[-1].add_done_callback(lambda _, ended=listener: ended.close())  # type: ignore[misc]
    return tasks


async def _answer(listener: socket.socket, report: Callable[[], dict[str, Any]]) -> None:
    loop = asyncio.get_running_loop()
    while True:
        try:
            caller, _ = await loop.sock_accept(listener)
        except OSError:
            await asyncio.sleep(_ACCEPT_RETRY_S)
            continue
        with caller, suppress(OSError):
            if _may_ask(caller):
                async with asyncio.timeout(_CALLER_LIMIT_S):
                    await loop.sock_sendall(caller, json.dumps(report()).encode())
        # A queue that is never empty would otherwise keep the loop here.
        await asyncio.sleep(0)
