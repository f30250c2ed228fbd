"""The store's clock, by which locks end and lifecycle rules act.

A wall clock that jumps a year ahead would unlock and expire a year's worth of versions, and that
cannot be undone. So the store keeps a time of its own. It starts at the wall clock's, when a bucket
first needs it, and from then on gains only what a running coordinator's monotonic clock gains. A
deadline has passed when both clocks say so.

Each coordinator counts on from the greatest reading that it has seen, and records a new one every
minute. Readings reach the nodes in the registry, so they outlive the catalog. An old one is merely
low, which makes deadlines late and never early.

The price is that the clock stands still while no coordinator runs, since a restart cannot tell a
pause from a jump. `status` reports the lag, and an admin who has checked the time can remove it.
"""

import asyncio
from contextlib import suppress

from decastore_coordinator.catalog.schema import STORE_CLOCK
from decastore_coordinator.catalog.tables import Catalog, Transaction
from decastore_protocol.errors import NoSpace
from decastore_protocol.formats.registry import ClockReading
from decastore_protocol.runtime import wall_clock

RECORD_EVERY_S = 60.0


class StoreClock:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._monotonic = asyncio.get_running_loop().time
        self._base: ClockReading | None = None
        self._base_at = 0.0

    @property
    def lag_s(self) -> float:
        """How far the wall clock is ahead of this one. Zero until this one has started."""
        running = self._running()
        return wall_clock.now() - running.time if running else 0.0

    def stamp(self) -> float:
        """The time for a new version. A wall clock that is behind must not make it look old."""
        running = self._running()
        return max(wall_clock.now(), running.time if running else 0.0)

    async def start(self) -> None:
        """Does nothing if the clock has been started before."""
        if await self.refresh() is None:
            await self._catalog.create(
                STORE_CLOCK, "", ClockReading(0, wall_clock.now()), unless_in=[STORE_CLOCK]
            )
            await self.refresh()

    async def now(self) -> float:
        """The time to compare a deadline with."""
        await self.start()
        return wall_clock.now() - max(0.0, self.lag_s)

    async def keep_up(self) -> None:
        """Records a reading if one is due. Called about once a second."""
        self._adopt(stored := await self._catalog.get(STORE_CLOCK, ""))
        if stored and (running := self._running()):
            reading = ClockReading(running.epoch, min(running.time, wall_clock.now()))
            if reading.time >= stored.time + RECORD_EVERY_S:
                with suppress(NoSpace):
                    await learn(self._catalog, reading)

    async def accept_wall_clock(self) -> None:
        async def attempt(transaction: Transaction) -> None:
            if await transaction.get(STORE_CLOCK, "") and (running := await self.refresh()):
                transaction.put(STORE_CLOCK, "", ClockReading(running.epoch + 1, wall_clock.now()))

        await self._catalog.transact(attempt)
        await self.refresh()

    async def refresh(self) -> ClockReading | None:
        self._adopt(await self._catalog.get(STORE_CLOCK, ""))
        return self._running()

    def _adopt(self, stored: ClockReading | None) -> None:
        running = self._running()
        if stored and (running is None or stored > running):
            self._base, self._base_at = stored, self._monotonic()

    def _running(self) -> ClockReading | None:
        if self._base is None:
            return None
        return ClockReading(self._base.epoch, self._base.time + self._monotonic() - self._base_at)


async def learn(catalog: Catalog, reading: ClockReading) -> None:
    """Records a reading, unless the catalog has a greater one."""

    async def attempt(transaction: Transaction) -> None:
        stored = await transaction.get(STORE_CLOCK, "")
        if stored is None or stored < reading:
            transaction.put(STORE_CLOCK, "", reading)

    await catalog.transact(attempt)
