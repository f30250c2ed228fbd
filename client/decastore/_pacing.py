"""Holds a put or a get to a rate, which counts the object's own bytes and not their parity."""

from decastore._data.sources import Data, Source
from decastore._rate_limiter import RateLimiter
from decastore_protocol.errors import InvalidRequest


def limiter_for(rate: int | None) -> RateLimiter:
    if rate is not None and rate <= 0:
        raise InvalidRequest("A rate must be above zero. Give bytes a second, or None.")
    return RateLimiter(rate)


class PacedSource(Source):
    """Hands each stripe to the put only when the rate allows its bytes."""

    def __init__(self, data: Data, limiter: RateLimiter) -> None:
        super().__init__(data)
        self._limiter = limiter
        self._reading_ahead = False
        self._passed_bytes = 0
        self._admitted_bytes = 0

    async def shorter_than(self, size_bytes: int) -> bool:
        # What is read ahead here passes through `fill` again, and must be counted only then.
        self._reading_ahead = True
        try:
            shorter = await super().shorter_than(size_bytes)
        finally:
            self._reading_ahead = False
        if shorter:  # A put that joins a pack takes its bytes with no `fill`.
            await self._admit_up_to(len(self._held))
        return shorter

    async def fill(self, target: memoryview) -> int:
        filled = await super().fill(target)
        if not self._reading_ahead:
            self._passed_bytes += filled
            await self._admit_up_to(self._passed_bytes)
        return filled

    async def _admit_up_to(self, total_bytes: int) -> None:
        if (new_bytes := total_bytes - self._admitted_bytes) > 0:
            self._admitted_bytes = total_bytes
            await self._limiter.admit(new_bytes)
