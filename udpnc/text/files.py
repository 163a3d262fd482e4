"""Reads text files as people really save them."""

import codecs
import os

from udpnc.text.values import BadValueError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data.count(0) > len(data) / 4:
        # UTF-16 without a mark: the zeros are the high halves of ASCII characters.
        return "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    return "utf-8"


def read_text(path: str | os.PathLike[str], max_mib: int = 4) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read((max_mib << 20) + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        remedy = "its owner and mode" if isinstance(error, PermissionError) else "the path"
        raise BadValueError(f"cannot read {path}: {cause}; check {remedy}") from None
    if len(data) > max_mib << 20:
        raise BadValueError(f"{path} is over {max_mib} MiB; name a text file")
    try:
        # Files that were joined together have marks in the middle too.
        return data.decode(_encoding(data)).replace("\ufeff", "")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise BadValueError(f"line {line} of {path} is not UTF-8; save it as UTF-8") from None
