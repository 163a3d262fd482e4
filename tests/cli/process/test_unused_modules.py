"""The command leaves modules out as it loads, and they can still be had afterwards."""

import subprocess
import sys

PROGRAM = """
import sys
from udpnc.cli.process.unused_modules import leaving_out_unused_modules

with leaving_out_unused_modules():
    import udpnc.cli.send, udpnc.cli.receive
assert not {"_ssl", "numpy._typing", "numpy.linalg._linalg"} & sys.modules.keys()

import ssl, numpy
assert ssl.SSL_ERROR_WANT_READ and numpy.linalg.det(numpy.eye(2)) == 1
"""


def test_they_stay_out_and_load_when_wanted():
    subprocess.run([sys.executable, "-c", PROGRAM], check=True)
