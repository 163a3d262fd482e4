import sys

from udpnc.cli.main import main

sys.exit(main())
