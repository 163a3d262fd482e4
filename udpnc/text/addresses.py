"""IP addresses are taken only in full. The resolver would read 10.0.0.010 as 10.0.0.8."""

import ipaddress
import re
import unicodedata

from udpnc.text.values import BadValueError

_NUMBER = r"(?:[0-9]+|0x[0-9a-f]*)"


def as_address(text: str) -> str | None:
    """Its usual spelling, if it is an address."""
    # `ipaddress` takes any text for an interface, and a launcher might give that to a shell.
    if "%" in text and not re.fullmatch(r"[\w.-]+", text.partition("%")[2]):
        return None
    try:
        return str(ipaddress.ip_address(text))
    except ValueError:
        return None


def check_address(host: str, may_be_number: bool = False) -> None:
    """Refuses what is nearly an address. A receiver may be named 12, but is not reached at 12."""
    if as_address(host):
        return
    # A look-up first maps wide digits and dots to plain ones, and ignores what follows a space.
    plain = unicodedata.normalize("NFKC", host).replace("\u3002", ".").lower()
    plain = "".join(each for each in plain if each.isascii() or each.isalnum())
    if re.match(rf"\s*{_NUMBER}(\.{_NUMBER})+\.?(\s|$)", plain):
        has_zeros = re.search(r"(^|\.)0[0-9]", plain)
        problem = "a leading zero can mean octal" if has_zeros else "it is not four plain numbers"
        raise BadValueError(f"{host!r} is not an address: {problem}; write it like 10.0.0.10")
    if not may_be_number and re.match(rf"\s*{_NUMBER}\.?(\s|$)", plain):
        raise BadValueError(f"{host!r} is a number; give the host's name, or its whole address")
