"""Runs one repair from start to end.

The repair first asks the coordinator for a survey, a list of the holdings that need work. A holding
is a group of stripes with the same placement and the same missing chunks. For each holding it
claims (leases) a batch of segments, rebuilds their stripes onto the target nodes, and reports what
was stored. It then surveys again, until nothing is left or a pass makes no progress.

The catalog changes only when a segment is reported, after the targets have read their chunks back.
So a repair can die at any point: its leases expire, and another repair does the work.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from msgspec.structs import replace

from decastore._data.buffers import STRIPES_IN_FLIGHT
from decastore._data.stagger import Stagger
from decastore._data.stored_stripe import StoredStripe
from decastore._repair.backoff import Setbacks
from decastore._repair.capacity_balancing import balancing_shifts
from decastore._repair.settling import Settling
from decastore._repair.stripe_repair import StripeRepairer
from decastore._repair.traffic_meter import TrafficMeter
from decastore._session import Session
from decastore_protocol.api import repair as api
from decastore_protocol.api.reports import Minimize, RepairReport
from decastore_protocol.errors import DecastoreError, LeaseExpired, UnknownRoute
from decastore_protocol.formats.records import SegmentName
from decastore_protocol.limits import MAX_CHUNK_BYTES
from decastore_protocol.phrases import listed
from decastore_protocol.runtime.tasks import for_each, repeating, together

log = logging.getLogger(__name__)

MAX_PASSES = 10
"""Limits the passes of one repair.

Each may find more damage or a failing target, and need another.
"""
BUSY_PAUSE_S = 0.5
RENEWALS_PER_LEASE = 4
RECORD_EVERY_S = 1.0
LAST_RECORD_TIMEOUT_S = 2.0
RESURVEY_EVERY_S = 30.0
"""A long repair surveys again this often, in case other stripes have become more urgent."""
SMALL_STRIPES_IN_FLIGHT = 16

RepairProgress = Callable[[RepairReport], None]


async def repair(
    session: Session,
    scope: api.Scope,
    *,
    rate: int | None,
    progress: RepairProgress | None,
    minimize: Minimize = "reads",
) -> RepairReport:
    survey = await session.coordinators.call(api.FULL_SURVEY, scope)
    return await repair_surveyed(
        session, scope, survey, rate=rate, progress=progress, minimize=minimize
    )


async def repair_surveyed(
    session: Session,
    scope: api.Scope,
    survey: api.FullSurvey,
    *,
    rate: int | None,
    progress: RepairProgress | None = None,
    minimize: Minimize = "reads",
    setbacks: Setbacks | None = None,
    settling: Settling | None = None,
) -> RepairReport:
    """Repairs what `survey` lists, and whatever later surveys find.

    A worker passes `setbacks`, the failures that it remembers from one repair to the next. It also
    passes `settling`, which is asked before each claim and ends the repair if nodes are returning.
    """
    if session.cluster not in (None, *survey.profile.clusters):
        log.warning(
            "The store has no cluster %r, only %s, so all of this repair's traffic counts as "
            "crossing. Check the setting: cluster",
            session.cluster,
            listed(survey.profile.clusters),
        )
    meter = TrafficMeter(
        survey.profile,
        survey.now,
        rate,
        scope.dry_run,
        named_nodes=bool(scope.nodes),
        cluster=session.cluster,
        minimize=minimize,
    )
    repairer, setbacks = StripeRepairer(session, meter, survey.store), setbacks or Setbacks()
    run = _Run(session, scope, repairer, progress, setbacks, settling)
    async with run.recorded_on_failure(), repeating(run.record_so_far, RECORD_EVERY_S):
        try:
            left_undone = await run.passes(survey)
        finally:
            setbacks.targets.forget(repairer.working_targets.difference(repairer.failed_targets))
            setbacks.targets.failed(repairer.failed_targets)
        # A dry run cannot balance capacity on top of repairs that it has not really made.
        if scope.balance and not left_undone and not (scope.dry_run and survey.holdings):
            left_undone = await run.balance_capacity()
    report = meter.report(finished=True, left_undone=left_undone)
    await run.record(report)
    return report


class _Run:
    def __init__(
        self,
        session: Session,
        scope: api.Scope,
        repairer: StripeRepairer,
        progress: RepairProgress | None,
        setbacks: Setbacks,
        settling: Settling | None,
    ) -> None:
        self._setbacks = setbacks
        self._settling = settling
        self._interrupted = False
        self._session = session
        self._call = session.coordinators.call
        self._scope = scope
        self._repairer = repairer
        self._progress = progress
        self._changes = 0
        self._busy: set[api.Holding] = set()
        """The holdings in which this pass met a segment that another repairer has claimed."""
        self._clock = asyncio.get_running_loop().time

    async def passes(self, survey: api.FullSurvey) -> tuple[str, ...]:
        """Repairs and surveys in turn until no more can be done.

        Returns the reasons for work left.
        """
        repairer, passes = self._repairer, 0
        while holdings := self._due(survey):
            before = (self._changes, repairer.damage_found, len(repairer.failed_targets))
            self._busy.clear()
            repairer.meter.expect(survey.stripes)
            completed = await self._one_pass(holdings)
            if self._interrupted:
                break
            stuck = before == (self._changes, repairer.damage_found, len(repairer.failed_targets))
            if stuck:
                self._setbacks.holdings.failed(set(holdings) - self._busy)
            if self._scope.dry_run or (stuck and not self._busy):
                break
            if self._busy:  # Another repairer will finish, or its lease will run out.
                await asyncio.sleep(BUSY_PAUSE_S)
            elif completed:
                passes += 1
                if passes == MAX_PASSES:
                    self._setbacks.holdings.failed(holdings)
                    return ("New losses kept appearing. Run again: decastore repair",)
            avoid = sorted({*self._scope.avoid, *repairer.failed_targets})
            self._scope = replace(self._scope, avoid=tuple(avoid))
            survey = await self._call(api.FULL_SURVEY, self._scope)
            if self._settling and survey.holdings:
                await self._settling.look()
        if not survey.holdings and not survey.left_undone:
            return ()
        return (*repairer.failed_targets.values(), *survey.left_undone)

    async def balance_capacity(self) -> tuple[str, ...]:
        """Moves data from fuller nodes to emptier ones, at most one share of a segment in each
        pass.
        """
        for _ in range(MAX_PASSES):
            changes = self._changes
            async for placement, shift in balancing_shifts(self._session):
                await self._shift(api.Holding(placement, ()), shift)
            if self._changes == changes:
                break
        return tuple(self._repairer.failed_targets.values())

    @asynccontextmanager
    async def recorded_on_failure(self) -> AsyncIterator[None]:
        """Ends the record of a repair that fails, which would otherwise seem to run for ever."""
        try:
            yield
        except DecastoreError as error:
            report = self._repairer.meter.report(finished=True, left_undone=(str(error),))
            with suppress(DecastoreError, TimeoutError):
                async with asyncio.timeout(LAST_RECORD_TIMEOUT_S):
                    await self._store(report)
            raise

    async def record_so_far(self) -> None:
        with suppress(DecastoreError):
            await self.record(self._repairer.meter.report(finished=False))

    async def record(self, report: RepairReport) -> None:
        if self._progress:
            self._progress(report)
        await self._store(report)

    async def _store(self, report: RepairReport) -> None:
        if report.chunks_read and not report.dry_run:
            try:
                await self._call(api.RECORD_REPAIR, report)
            except UnknownRoute:  # A coordinator of the first release.
                await self._call(api.RECORD_REPAIR_V1, report.as_v1())

    def _due(self, survey: api.FullSurvey) -> list[api.Holding]:
        """The holdings to work on: those of this client's cluster first, and then by urgency."""
        paused, cluster = self._setbacks.holdings.paused(), self._session.cluster
        own = {h for h, to in zip(survey.holdings, survey.clusters, strict=False) if cluster in to}
        due = (holding for holding in survey.holdings if holding not in paused)
        return sorted(due, key=lambda holding: holding not in own)

    async def _one_pass(self, holdings: list[api.Holding]) -> bool:
        """Works through the holdings.

        False if it stopped early, to wait for nodes or survey again.
        """
        stale_at, changes = self._clock() + RESURVEY_EVERY_S, self._changes
        for holding in holdings:
            after: SegmentName | None = None
            while True:
                if self._settling and await self._settling.must_wait():
                    self._interrupted = True
                    return False
                work = await self._call(api.CLAIM, api.ClaimWork(self._scope, holding, after))
                await self._do(work, holding)
                if self._changes > changes and self._clock() > stale_at:
                    return False
                if (after := work.next) is None:
                    break
        return True

    async def _shift(self, holding: api.Holding, shift: api.Shift) -> None:
        while shift.segments:
            work = await self._call(api.CLAIM, api.ClaimWork(self._scope, holding, shift=shift))
            await self._do(work, holding)
            done = shift.segments.index(work.next) + 1 if work.next else len(shift.segments)
            shift = replace(shift, segments=shift.segments[done:])

    async def _do(self, work: api.Work, holding: api.Holding) -> None:
        if work.busy:
            self._busy.add(holding)
        if self._scope.dry_run:
            await self._count_dry_run(work, holding)
        elif work.tasks:
            await self._carry_out(work)

    async def _count_dry_run(self, work: api.Work, holding: api.Holding) -> None:
        for task in work.tasks:
            for index, stripe in enumerate(task.source.segment.stripes):
                if stripe.missing == holding.missing:  # The others come with their own holdings.
                    await self._repairer.count_dry_run(task, index)

    async def _carry_out(self, work: api.Work) -> None:
        tasks = {task.source.segment.name: task for task in work.tasks}
        stored = {name: [frozenset[int]()] * len(task.wanted) for name, task in tasks.items()}
        lapsed: set[SegmentName] = set()
        stagger = Stagger(STRIPES_IN_FLIGHT)  # A stripe is on the link for only part of its turn.

        async def renew() -> None:
            with suppress(DecastoreError):
                renewed = await self._call(api.RENEW, api.RenewWork(work.lease, tuple(tasks)))
                for name, task in tasks.items():
                    if grant := renewed.grants.get(name.version):
                        tasks[name] = replace(task, source=replace(task.source, grant=grant))
                    else:
                        lapsed.add(name)

        async def repair_stripe(item: tuple[SegmentName, int]) -> None:
            name, index = item
            async with stagger.turn(StoredStripe(tasks[name].source, index).data_bytes):
                if name not in lapsed:
                    stored[name][index] = await self._repairer.repair_stripe(tasks[name], index)

        stripes = [(name, index) for name in tasks for index in range(len(stored[name]))]
        async with repeating(renew, work.lease_s / RENEWALS_PER_LEASE):
            await for_each(stripes, repair_stripe, _stripes_at_once(work))
            await together(self._finish(work.lease, name, stored[name]) for name in tasks)

    async def _finish(self, lease: str, name: SegmentName, stored: list[frozenset[int]]) -> None:
        request = api.FinishTask(lease, name, tuple(tuple(sorted(each)) for each in stored))
        try:
            changed = (await self._call(api.FINISH, request)).changed
        except LeaseExpired:
            changed = True  # Another repairer may have changed it, so survey again.
        if changed:
            self._changes += 1


def _stripes_at_once(work: api.Work) -> int:
    small = all(task.source.segment.size_bytes <= 4 * MAX_CHUNK_BYTES for task in work.tasks)
    return SMALL_STRIPES_IN_FLIGHT if small else STRIPES_IN_FLIGHT
