"""Importing this loads what only some transfers need.

A receiver may wait for hours, and the installed package may be replaced meanwhile.
"""

import udpnc.content.format.exclusions
import udpnc.content.store.preview
import udpnc.content.store.reuse.sync
import udpnc.transfer.receive.live  # noqa: F401
