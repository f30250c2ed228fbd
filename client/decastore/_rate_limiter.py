"""Holds background work to a rate."""

import asyncio


class RateLimiter:
    def __init__(self, rate: int | None) -> None:
        """`rate` is in bytes a second; None is no limit."""
        self._rate = rate
        self._paid_until = 0.0

    async def admit(self, size_bytes: int) -> None:
        """Wait until this many more bytes keep within the rate. Idle time earns nothing."""
        if self._rate is not None:
            now = asyncio.get_running_loop().time()
            self._paid_until = max(self._paid_until, now) + size_bytes / self._rate
            await asyncio.sleep(self._paid_until - now)
