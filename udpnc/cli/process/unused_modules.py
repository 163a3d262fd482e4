"""Keeps the parts of numpy and of the standard library that a transfer never uses from loading.

They take an eighth of the start. Each is imported only for names that are put by for later, so a
placeholder will do. Whoever imports one after the start gets the real module.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import NoReturn

_UNUSED = (
    # asyncio and uvloop, for TLS.
    "ssl",
    # numpy's docstrings.
    "numpy._core._add_newdocs",
    "numpy._core._add_newdocs_scalars",
    # For `numpy.matrix`.
    "numpy.linalg",
    # For annotations.
    "numpy.typing",
)


class _Placeholder(Exception):  # noqa: N818
    """It can be named in an annotation, in `isinstance` and in `except`, and matches nothing."""

    def __init__(self, *arguments: object, **options: object) -> NoReturn:
        raise ImportError(f"{type(self).__name__} was left out, to start sooner")

    def __class_getitem__(cls, item: object) -> type:
        return cls


class _UnusedModule(ModuleType):
    def __getattr__(self, name: str) -> type | int:
        if name.startswith("__"):
            raise AttributeError(name)
        return 0 if name.isupper() else type(f"{self.__name__}.{name}", (_Placeholder,), {})


@contextmanager
def leaving_out_unused_modules() -> Iterator[None]:
    """Only for a process that runs nobody else's code."""
    names = [name for name in _UNUSED if name not in sys.modules]
    sys.modules.update({name: _UnusedModule(name) for name in names})
    try:
        yield
    finally:
        for name in names:
            del sys.modules[name]
