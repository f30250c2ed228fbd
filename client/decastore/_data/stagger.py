"""Staggers the stripes of a transfer, so that a narrow link is kept full.

Stripes that start together share the link evenly, and so end together. The link then idles while
they are all decoded or written, and again while the next ones are asked for. And the more
connections compete for it, the more packets it drops, until a few of them fall far behind and hold
up the stripes that must be delivered first.

So large stripes start a step apart, and only a few move at a time. A stripe that ends quickly shows
that round trips are the limit, and not the link. All that the caller has room for may then move.
"""

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from decastore._data.buffers import SMALL_STRIPE_BYTES

STEP_S = 0.5
QUICK_STRIPE_S = 2.0
SLOW_STRIPES_AT_ONCE = 2


class Stagger:
    """One for each transfer. Its large stripes start in the order in which they ask."""

    def __init__(self, slow_at_once: int = SLOW_STRIPES_AT_ONCE) -> None:
        self._slow_at_once = slow_at_once
        self._clock = asyncio.get_running_loop().time
        self._queue = asyncio.Lock()
        self._one_ended = asyncio.Event()
        self._moving_count = 0
        self._next_start_at = -math.inf
        self._last_was_quick = False

    @asynccontextmanager
    async def turn(self, size_bytes: int) -> AsyncIterator[None]:
        """Holds the block in which a stripe moves. A small one goes at once."""
        if size_bytes <= SMALL_STRIPE_BYTES:
            yield
            return
        async with self._queue:
            await self._wait_for_room()
        began_at = self._clock()
        self._moving_count, self._next_start_at = self._moving_count + 1, began_at + STEP_S
        try:
            yield
        finally:
            self._moving_count -= 1
            self._last_was_quick = self._clock() - began_at < QUICK_STRIPE_S
            self._one_ended.set()

    async def _wait_for_room(self) -> None:
        with suppress(TimeoutError):
            while self._moving_count and not self._last_was_quick:
                self._one_ended.clear()
                is_full = self._moving_count >= self._slow_at_once
                async with asyncio.timeout_at(None if is_full else self._next_start_at):
                    await self._one_ended.wait()
