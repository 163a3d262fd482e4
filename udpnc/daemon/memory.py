"""Gives the memory of ended transfers back to the system."""

import ctypes
import gc


def give_back_memory() -> None:
    # Python collects by the count of objects, and what a transfer leaves is few but large.
    gc.collect()
    # glibc keeps freed blocks for reuse. Other C libraries have no such call, and need none.
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
