"""The memory that stripes are coded in. Fresh pages are slow, so large buffers are used again."""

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
"""Up to this size a stripe is not worth a pooled buffer, nor a trip to another thread."""


class BufferPool:
    def __init__(self) -> None:
        self._idle: list[mmap.mmap] = []

    def take(self, profile: Profile, data_bytes: int) -> memoryview:
        """Room for a stripe of at most `data_bytes`, with any content."""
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
        """Only after success: a cancelled operation may have left a thread at work in it."""
        if isinstance(buffer.obj, mmap.mmap) and len(self._idle) <= STRIPES_IN_FLIGHT:
            self._idle.append(buffer.obj)


def chunks_in(buffer: memoryview, profile: Profile, data_bytes: int) -> list[memoryview]:
    """The chunks by position. Data chunks lie first and in order, as the object's own bytes."""
    size = profile.chunk_bytes_for(data_bytes)
    return [buffer[slot * size : (slot + 1) * size] for slot in _slots(code_of(profile))]


async def compute(work: Callable[[], T], chunks: list[memoryview]) -> T:
    """Run arithmetic on a stripe; on a large one, without holding up the event loop."""
    if len(chunks) * len(chunks[0]) <= SMALL_STRIPE_BYTES:
        return work()
    return await asyncio.to_thread(work)


@lru_cache(maxsize=16)
def _slots(code: Code) -> tuple[int, ...]:
    parity = sorted(set(range(code.length)).difference(code.data_positions))
    slots = {position: slot for slot, position in enumerate([*code.data_positions, *parity])}
    return tuple(slots[position] for position in range(code.length))
