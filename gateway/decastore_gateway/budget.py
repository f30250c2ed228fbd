"""Bounds the memory of all transfers together. Those that do not fit wait their turn."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from decastore_protocol.limits import MIB

TOTAL_BYTES = 1024 * MIB
PIPELINE_BYTES = 200 * MIB
"""The most that one transfer holds, however large its object."""


class Budget:
    def __init__(self) -> None:
        self._free_bytes = TOTAL_BYTES
        self._freed = asyncio.Event()

    @asynccontextmanager
    async def reserve(self, size_bytes: int | None, pipelines: int = 1) -> AsyncIterator[None]:
        """Waits for memory for a transfer of this size, or of unknown size, and holds it in the
        block.

        A copy both reads and writes, and so has two pipelines.
        """
        needed_bytes = pipelines * (
            PIPELINE_BYTES if size_bytes is None else min(PIPELINE_BYTES, 2 * size_bytes)
        )
        while needed_bytes > self._free_bytes:
            self._freed.clear()
            await self._freed.wait()
        self._free_bytes -= needed_bytes
        try:
            yield
        finally:
            self._free_bytes += needed_bytes
            self._freed.set()
