"""Buffers for encoding and decoding stripes. Large ones are reused, to avoid page faults."""

import asyncio
import mmap
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import TypeVar

from decastore_coding.codes import Code
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import Profile
from decastore_protocol.limits import MIB

T = TypeVar("T")

STRIPES_IN_FLIGHT = 3
SMALL_STRIPE_BYTES = 4 * MIB
"""A stripe up to this size gets a fresh buffer and is coded on the event loop, which is cheaper."""


class BufferPool:
    def __init__(self) -> None:
        self._idle: list[mmap.mmap] = []

    def take(self, profile: Profile, data_bytes: int) -> memoryview:
        """Returns a buffer for a stripe with at most `data_bytes` of data.

        It may hold old bytes.
        """
        if (size_bytes := profile.stored_bytes(data_bytes)) <= SMALL_STRIPE_BYTES:
            return memoryview(bytearray(size_bytes))
        while self._idle:
            if len(idle := self._idle.pop()) >= size_bytes:
                return memoryview(idle)
        # Pages that are never touched cost nothing, so a short stripe can take a full buffer.
        full_bytes = profile.stored_bytes(profile.stripe_data_bytes)
        fresh = mmap.mmap(-1, full_bytes, access=mmap.ACCESS_COPY)
        with suppress(AttributeError, OSError):  # Where there are huge pages, they fault less.
            fresh.madvise(mmap.MADV_HUGEPAGE)
        return memoryview(fresh)

    def give_back(self, buffer: memoryview) -> None:
        """Returns a buffer to the pool.

        Call it only after success, since a thread of a cancelled operation may still be writing to
        the buffer.
        """
        if not isinstance(buffer.obj, mmap.mmap):
            return
        if len(self._idle) <= STRIPES_IN_FLIGHT:
            self._idle.append(buffer.obj)
        else:  # A transfer that then waits for a long time may still refer to it.
            with suppress(AttributeError, OSError):
                buffer.obj.madvise(mmap.MADV_DONTNEED)


def chunks_in(buffer: memoryview, profile: Profile, data_bytes: int) -> list[memoryview]:
    """Splits a stripe's buffer into chunks, indexed by position.

    In the buffer the data chunks come first and in order, so that it begins with the object's own
    bytes and they need no copying.
    """
    size = profile.chunk_bytes_for(data_bytes)
    return [buffer[slot * size : (slot + 1) * size] for slot in _slots(code_of(profile))]


async def compute(work: Callable[[], T], chunks: list[memoryview]) -> T:
    """Runs coding work on a stripe, in a thread if the stripe is large enough to stall the loop."""
    if len(chunks) * len(chunks[0]) <= SMALL_STRIPE_BYTES:
        return work()
    return await asyncio.to_thread(work)


@lru_cache(maxsize=16)
def _slots(code: Code) -> tuple[int, ...]:
    """Returns, for each position, the index of its chunk within a stripe's buffer."""
    parity = sorted(set(range(code.length)).difference(code.data_positions))
    slots = {position: slot for slot, position in enumerate([*code.data_positions, *parity])}
    return tuple(slots[position] for position in range(code.length))
