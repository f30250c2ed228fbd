"""Remembers which uploads this coordinator has begun within the last moment.

The nodes of such an upload have only just acknowledged its shards, so its commit need not ask them
again. The catalog cannot tell this: it has the time of the last renewal, by a clock that may jump.
"""

import asyncio

FRESH_UPLOAD_S = 0.25


class FreshUploads:
    def __init__(self) -> None:
        self._clock = asyncio.get_running_loop().time
        self._began_at: dict[str, float] = {}
        """By version, the oldest first."""

    def add(self, version: str) -> None:
        self._began_at[version] = self._clock()
        while (oldest := next(iter(self._began_at))) != version and oldest not in self:
            del self._began_at[oldest]

    def __contains__(self, version: str) -> bool:
        began_at = self._began_at.get(version)
        return began_at is not None and self._clock() - began_at <= FRESH_UPLOAD_S
