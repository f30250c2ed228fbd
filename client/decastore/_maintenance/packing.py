"""Packs loose small objects and compacts thinned packs, as the coordinator plans them."""

import asyncio
from collections.abc import AsyncIterator

from msgspec.structs import replace

from decastore._rate_limiter import RateLimiter
from decastore._reshape.repacker import repack
from decastore._session import Session
from decastore_protocol.api import packs as api
from decastore_protocol.api.reports import PackReport, Unrecoverable
from decastore_protocol.errors import NeedsUpgrade, UnknownRoute, WriteRefused
from decastore_protocol.limits import MAX_BATCH_OBJECTS

BUSY_PAUSE_S = 1.0
MAX_PASSES = 30
"""With a pause after each that met another client, this outlasts the lease of one that died."""
MAX_NAMED_OBJECTS = 100
REMEMBERED_VERSIONS = 100 * MAX_BATCH_OBJECTS

_STILL_BUSY = "Another client is packing some of the objects, or they keep changing."


class Packing:
    def __init__(self, session: Session, request: api.FindPackable, rate: int | None) -> None:
        self._session = session
        self._request = request
        self._limiter = RateLimiter(rate)
        self._counted: set[str] = set()
        """A version counts once, though compacting its pack may leave one that is then merged."""
        self._objects = self._packs = self._bytes_freed = 0
        self._unreadable: dict[str, Unrecoverable] = {}
        self._left_undone: dict[str, None] = {}

    async def until_done(self) -> PackReport:
        """Repeats the pass for as long as other clients are in its way."""
        for _ in range(MAX_PASSES):
            if not await self.one_pass():
                break
            await asyncio.sleep(BUSY_PAUSE_S)
        else:
            self._left_undone[_STILL_BUSY] = None
        return self.report()

    async def one_pass(self) -> bool:
        """Returns whether some work was left because it was busy."""
        busy = False
        try:
            async for plan in self._plans():
                busy |= await self._carry_out(plan)
        except WriteRefused as error:  # The cause is the nodes, so the next plan would fail too.
            self._left_undone[str(error)] = None
            return False
        return busy

    def report(self) -> PackReport:
        return PackReport(
            dry_run=self._request.dry_run,
            objects_packed=self._objects,
            packs_written=self._packs,
            bytes_freed=self._bytes_freed,
            unrecoverable=tuple(self._unreadable.values())[:MAX_NAMED_OBJECTS],
            left_undone=tuple(self._left_undone),
        )

    async def _plans(self) -> AsyncIterator[api.PackPlan]:
        after: str | None = ""
        while after is not None:
            try:
                request = replace(self._request, after=after)
                page = await self._session.coordinators.call(api.FIND_PACKABLE, request)
            except UnknownRoute:  # A coordinator of the first release.
                raise NeedsUpgrade.to("pack small objects") from None
            for plan in page.plans:
                yield plan
            after = page.next

    async def _carry_out(self, plan: api.PackPlan) -> bool:
        moved, busy = len(plan.versions), False
        if not self._request.dry_run:
            done = await repack(self._session, plan, self._limiter)
            moved, busy = done.objects, done.busy
            self._unreadable |= done.unreadable
        if moved:
            self._objects += max(0, moved - len(self._counted.intersection(plan.versions)))
            self._packs += 1
            self._bytes_freed += plan.freed_bytes * moved // len(plan.versions)
            if len(self._counted) < REMEMBERED_VERSIONS:
                self._counted.update(plan.versions)
        return busy
