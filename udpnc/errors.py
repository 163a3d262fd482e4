"""The exceptions that udpnc raises on purpose. Each message names the cause and a remedy."""


class UdpncError(Exception):
    """Anything that udpnc can explain in one line."""


class UsageError(UdpncError, ValueError):
    """An option's value makes no sense."""


class NetworkError(UdpncError):
    """This host's interfaces or sockets cannot be used as asked."""


class ContentError(UdpncError):
    """The data cannot be read, verified or stored."""


class ProtocolError(UdpncError):
    """Bytes from the network break the wire format or one of its limits."""
