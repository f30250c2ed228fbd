"""Gathers an upload's bytes until a whole stripe has arrived, and only then lets it be coded.

A put needs a buffer of up to 64 MiB for each stripe. If it filled that at its client's pace, a few
dozen stalled clients would hold all the memory there is. Here the bytes wait as they came. Those
that have waited for a second go to the spool, so an upload holds about a second's worth of its own
traffic, and a stalled one nothing.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterable, Callable
from contextlib import suppress
from functools import partial
from typing import Self

from decastore_gateway.errors import slow_down
from decastore_gateway.transfers.memory import Memory
from decastore_gateway.transfers.spool import Slot
from decastore_protocol.formats.encoding import Bytes
from decastore_protocol.runtime.tasks import repeating

SPILL_EVERY_S = 1.0
CODING_FACTOR = 2.5
"""The memory that storing a stripe takes, for each of its bytes: as received, and then coded."""


class Intake:
    """An iterable for a put, which calls `admit` before each stripe. Use it in a `with` block."""

    def __init__(self, pieces: AsyncIterable[Bytes], memory: Memory) -> None:
        self._pieces = aiter(pieces)
        self._memory = memory
        self._held: deque[Bytes] = deque()
        self._slot: Slot | None = None
        self._gathered_bytes = 0
        """Those in the slot, which come first, and those that are held."""
        self._counted_bytes = 0
        """What it has taken from the budget for buffers."""
        self._spilling = asyncio.Lock()
        self._coding: dict[object, int] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._uncount(self._counted_bytes)
        self._release_slot()
        for stripe in list(self._coding):
            self._stored(stripe)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Bytes:
        if not self._held:
            return await anext(self._pieces)
        self._gathered_bytes -= len(self._held[0])
        return self._held.popleft()

    async def admit(self, size_bytes: int) -> tuple[int, Callable[[], None]]:
        stripe = object()
        try:
            async with repeating(self._spill_if_possible, SPILL_EVERY_S):
                await self._gather(size_bytes)
                needed_bytes = int(CODING_FACTOR * self._gathered_bytes)
                self._coding[stripe] = await self._memory.coding.take(needed_bytes)
            if self._slot:
                self._held.extendleft(reversed(await self._slot.read()))
        except OSError as error:
            if self._slot is None:
                raise
            raise slow_down(f"The gateway cannot use its temporary file: {error}.") from None
        self._release_slot()
        self._uncount(self._counted_bytes)
        return self._gathered_bytes, partial(self._stored, stripe)

    async def _gather(self, size_bytes: int) -> None:
        while self._gathered_bytes < size_bytes:
            if (piece := await anext(self._pieces, None)) is None:
                return
            self._held.append(piece)
            self._gathered_bytes += len(piece)
            if self._memory.buffers.try_take(len(piece)):
                self._counted_bytes += len(piece)
            else:
                await self._spill()

    async def _spill(self) -> None:
        async with self._spilling:
            if pieces := list(self._held):
                self._slot = self._slot or self._memory.spool.take_slot()
                await self._slot.append(pieces)
                for _ in pieces:
                    self._uncount(min(self._counted_bytes, len(self._held.popleft())))

    async def _spill_if_possible(self) -> None:
        with suppress(OSError):  # The bytes then stay in memory, as long as the budget has room.
            await self._spill()

    def _uncount(self, size_bytes: int) -> None:
        self._counted_bytes -= size_bytes
        self._memory.buffers.give_back(size_bytes)

    def _release_slot(self) -> None:
        if self._slot:
            self._memory.spool.release(self._slot)
            self._slot = None

    def _stored(self, stripe: object) -> None:
        self._memory.coding.give_back(self._coding.pop(stripe, 0))
