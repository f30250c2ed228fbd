"""Keeps glibc from giving memory back between one network buffer and the next.

By default it maps and unmaps each large block, and the page faults cost more than the copying. This
is for decastore's own programs; the library leaves its host's allocator alone.
"""

import ctypes
import sys

from decastore_protocol.limits import MIB

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def keep_freed_memory() -> None:
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 4 * MIB)
        mallopt(_M_TRIM_THRESHOLD, 128 * MIB)
        mallopt(_M_ARENA_MAX, 1)  # One heap for all threads, so freed memory is reused.
