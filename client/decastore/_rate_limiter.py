"""Limits the bytes a second that a repair, a scrub or a reshape transfers."""

import asyncio


class RateLimiter:
    def __init__(self, rate: int | None) -> None:
        """`rate` is in bytes a second; None is no limit."""
        self.rate = rate
        self._paid_until = 0.0

    async def admit(self, size_bytes: int) -> None:
        """Waits as long as this many bytes take at the rate.

        Idle time is not saved up for bursts.
        """
        if self.rate is not None:
            now = asyncio.get_running_loop().time()
            self._paid_until = max(self._paid_until, now) + size_bytes / self.rate
            await asyncio.sleep(self._paid_until - now)
