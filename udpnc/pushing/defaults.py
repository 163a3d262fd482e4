"""What a push does unless told."""

# For each login.
DEFAULT_WAIT_S = 30.0
# The receivers'; the sender has the next. They are few enough to be let through a firewall.
OWN_PORTS = range(17870, 18000, 2)
