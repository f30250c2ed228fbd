"""Figures that can be slow to get, and what a coordinator remembers of them between requests."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Reading(Generic[T]):
    """The latest result of a slow measurement.

    Only one measurement runs at a time, and it continues even if its caller stops waiting.
    """

    def __init__(self) -> None:
        self.value: T | None = None
        self.took_s = 0.0
        self._clock = asyncio.get_running_loop().time
        self._began_at = -math.inf
        self._measuring: asyncio.Task[None] | None = None

    @property
    def age_s(self) -> float:
        """The time since the measurement that gave `value` began."""
        return self._clock() - self._began_at

    @property
    def busy(self) -> bool:
        return self._measuring is not None and not self._measuring.done()

    async def refresh(
        self, measure: Callable[[], Awaitable[T]], max_age_s: float, wait_s: float | None
    ) -> T | None:
        """Measure again if the value is too old, and wait up to `wait_s` for the new one."""
        if self.age_s >= max_age_s and not self.busy:
            self._measuring = asyncio.ensure_future(self._measure(measure))
            self._measuring.add_done_callback(_drop_error)
        if (measuring := self._measuring) and not measuring.done():
            finished, _ = await asyncio.wait([measuring], timeout=wait_s)
            if finished:
                measuring.result()
        return self.value

    async def _measure(self, measure: Callable[[], Awaitable[T]]) -> None:
        began_at = self._clock()
        self.value = await measure()
        self._began_at, self.took_s = began_at, self._clock() - began_at


def _drop_error(measuring: asyncio.Task[None]) -> None:
    """Keeps asyncio from logging an error that nobody waited for. A later request tries again."""
    if not measuring.cancelled():
        measuring.exception()
