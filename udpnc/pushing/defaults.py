"""What a push does unless told."""

# What udpnc is run with on each host.
SERVE_WORDS = ("push", "--serve")
# For each login.
DEFAULT_WAIT_S = 30.0
# The receivers'; the sender has the next. They are few enough to be let through a firewall.
OWN_PORTS = range(17870, 18000, 2)
