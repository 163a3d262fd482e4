"""Send the same data to many hosts on a LAN over network-coded UDP multicast."""

__version__ = "0.1.0"
