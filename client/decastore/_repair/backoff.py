"""What has failed in a worker's earlier repairs, and when to try it again."""

import asyncio
from collections.abc import Iterable
from typing import Generic, TypeVar

from decastore_protocol.api.repair import Holding

K = TypeVar("K")

FIRST_PAUSE_S = 5.0
PAUSE_GROWTH = 4
MAX_PAUSE_S = 300.0


class Backoff(Generic[K]):
    """Pauses each key after a failure, for longer each time that it fails again."""

    def __init__(self) -> None:
        self._clock = asyncio.get_running_loop().time
        self._pause_s: dict[K, float] = {}
        self._retry_at: dict[K, float] = {}

    def failed(self, keys: Iterable[K]) -> None:
        for key in keys:
            grown_s = PAUSE_GROWTH * self._pause_s.get(key, 0.0)
            self._pause_s[key] = min(grown_s or FIRST_PAUSE_S, MAX_PAUSE_S)
            self._retry_at[key] = self._clock() + self._pause_s[key]

    def paused(self) -> set[K]:
        now = self._clock()
        return {key for key, retry_at in self._retry_at.items() if retry_at > now}

    def forget(self, keys: Iterable[K]) -> None:
        for key in keys:
            self._pause_s.pop(key, None)
            self._retry_at.pop(key, None)

    def keep_only(self, keys: Iterable[K]) -> None:
        self.forget(set(self._pause_s).difference(keys))


class Setbacks:
    """The failures that a worker remembers, so that it does not retry them at every survey."""

    def __init__(self) -> None:
        self.targets = Backoff[str]()
        """The ids of nodes that did not take their chunks. No chunk is fetched for a paused one."""
        self.holdings = Backoff[Holding]()
        """Work that a repair tried and could not get done, for whatever reason."""
