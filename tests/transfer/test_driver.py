import socket
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest

from udpnc.net.sockets.merging import Batch
from udpnc.protocol.endpoint import Gathering
from udpnc.transfer.runtime import driver


@pytest.mark.parametrize(("away_s", "first_call"), [(1, "tick"), (60, "receive")])
async def test_after_a_freeze_what_has_arrived_is_read_before_timeouts_are_judged(
    away_s, first_call, monkeypatch
):
    clock = SimpleNamespace(now_s=0.0, monotonic=lambda: clock.now_s)
    monkeypatch.setattr(driver, "time", clock)
    endpoint = Mock(gathering=Gathering(), timer_s=lambda: 15.0, next_transmit=lambda _: None)
    waiting = Batch(np.zeros((1, 64), np.uint8), np.array([64]), np.zeros(1), Mock())
    handle, other_end = socket.socketpair()
    with handle, other_end:
        sock = Mock(handle=handle, **{"reader.read.return_value": [waiting]})
        sock.capacity.datagrams = 100
        pump = driver.Driver(endpoint, Mock(all=[sock], left_out=[]), lambda: None)
        pump.wake()
        endpoint.reset_mock()
        clock.now_s += away_s
        pump.wake()
        pump.close()
    assert endpoint.method_calls[0][0] == first_call
