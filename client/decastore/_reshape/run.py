"""Runs a reshape from start to end, or the worker's share of whichever is under way."""

import asyncio
import logging
from collections.abc import Callable

from msgspec.structs import replace

from decastore._repair.backoff import MAX_PAUSE_S, PAUSE_GROWTH
from decastore._repair.settling import Settling
from decastore._reshape.rewriter import Pass, Rewriter
from decastore._reshape.target import Changes, target_shape
from decastore._session import Session
from decastore_protocol.api import shapes as api
from decastore_protocol.api.reports import ReshapeReport
from decastore_protocol.config.units import format_size
from decastore_protocol.errors import AccessDenied, Conflict, DecastoreError, UnknownRoute
from decastore_protocol.formats.descriptor import Shape
from decastore_protocol.net.transport import Nothing
from decastore_protocol.phrases import counted, printable, quoted

log = logging.getLogger(__name__)

BUSY_PAUSE_S = 0.5
MAX_FRUITLESS_PASSES = 2
LOOK_EVERY_S = 3.0

ReshapeProgress = Callable[[ReshapeReport], None]

_HELD_UP = (
    "A cluster is down or the catalog is being recovered, so some objects keep their old shape. "
    "See what is wrong with `decastore status`, then run again: decastore reshape"
)
_OLD_COORDINATOR = (
    "The coordinator is of the first release, which knows only format 1. Nothing was changed. "
    "Restart the nodes and coordinators with this release, then run: decastore upgrade"
)


async def upgrade(session: Session) -> int:
    try:
        return (await session.coordinators.call(api.UPGRADE, Nothing())).descriptor.format
    except UnknownRoute:
        raise Conflict(_OLD_COORDINATOR) from None


async def reshape(
    session: Session,
    changes: Changes,
    *,
    dry_run: bool,
    rate: int | None,
    progress: ReshapeProgress | None,
) -> ReshapeReport:
    clock = asyncio.get_running_loop().time
    began_at, plan = clock(), await _begin(session, changes, dry_run=dry_run, rate=rate)
    if dry_run:
        return plan

    def report() -> ReshapeReport:
        return replace(plan, seconds=round(clock() - began_at, 3), **vars(rewriter.totals))

    rewriter = Rewriter(session, rate, lambda: progress(report()) if progress else None)
    if (met := await _rewrite_all(session, rewriter)) is None:
        return replace(report(), finished=True)
    return replace(
        report(),
        unrecoverable=tuple(met.unrecoverable),
        unrecoverable_count=len(met.unrecoverable_versions),
        left_undone=tuple(met.left_undone),
    )


async def _begin(
    session: Session, changes: Changes, *, dry_run: bool, rate: int | None
) -> ReshapeReport:
    """Designs, measures and, unless it is a dry run, sets the shape. Returns the plan."""
    try:
        store = await session.coordinators.call(api.GET_SHAPE, Nothing())
    except UnknownRoute:
        raise Conflict(_OLD_COORDINATOR) from None
    known = store.descriptor
    shape = known.shape
    if known.format > 1:  # Or else the coordinator is about to refuse, and a search is wasted.
        shape = await target_shape(store, changes, lambda step: log.info("Designing: %s", step))
    workload = await _measure(session, shape)
    request = api.ChangeShape(shape, known.epoch, workload, rate, dry_run)
    change = await session.coordinators.call(api.CHANGE_SHAPE, request)
    return ReshapeReport(
        dry_run=dry_run,
        finished=False,
        seconds=0.0,
        before=api.shape_info(
            known.former[0] if known.former and shape == known.shape else known.shape
        ),
        after=api.shape_info(shape),
        tolerates_before=change.tolerates_before,
        tolerates_after=change.tolerates_after,
        objects=workload.objects,
        bytes_read=workload.size_bytes,
        bytes_written=sum(workload.written.values()),
        bytes_freed=sum(workload.freed.values()),
        bytes_planned=workload.size_bytes,
        space_needed=change.space_needed,
        unrecoverable=(),
        unrecoverable_count=0,
        left_undone=(),
    )


async def _measure(session: Session, shape: Shape) -> api.Workload:
    total, after = api.Workload(), ""
    while True:
        page = await session.coordinators.call(api.MEASURE_STALE, api.MeasureStale(shape, after))
        total = total.plus(page.workload)
        if page.next is None:
            return total
        after = page.next


async def _rewrite_all(session: Session, rewriter: Rewriter) -> Pass | None:
    """Returns None once no object is stale, or else the last pass, which says why some are."""
    fruitless = 0
    while True:
        met = await rewriter.one_pass()
        if (await session.coordinators.call(api.END_RESHAPE, Nothing())).finished:
            return None
        if met.rewritten:
            fruitless = 0
        elif met.busy:  # Another client will finish, or its lease will run out.
            await asyncio.sleep(BUSY_PAUSE_S)
        elif (fruitless := fruitless + 1) == MAX_FRUITLESS_PASSES:
            if not (met.left_undone or met.unrecoverable):
                met.left_undone[_HELD_UP] = None
            return met


async def keep_rewriting(session: Session, rate: int | None, settling: Settling) -> None:
    """The worker's part: joins any reshape, and converts what was put during an outage."""
    pause_s, logged = LOOK_EVERY_S, list[str]()
    while True:
        await asyncio.sleep(pause_s)
        try:
            problems = await _help(session, rate, settling)
        except AccessDenied:
            raise
        except UnknownRoute:  # A coordinator of the first release has nothing to rewrite.
            problems = []
        except DecastoreError as error:
            problems = [str(error)]
        for problem in problems:
            if problem not in logged:
                log.warning("%s", printable(problem.replace("\n", " ")))
        longer_s = min(PAUSE_GROWTH * pause_s, MAX_PAUSE_S)
        pause_s, logged = longer_s if problems else LOOK_EVERY_S, problems


async def _help(session: Session, rate: int | None, settling: Settling) -> list[str]:
    """Makes one pass, and returns the problems that it met."""
    rewriter = Rewriter(session, rate)
    met, done = await rewriter.one_pass(settling), rewriter.totals
    if done.objects:
        log.info(
            "Gave %s the store's shape: read %s, wrote %s",
            counted(done.objects, "object"),
            format_size(done.bytes_read),
            format_size(done.bytes_written),
        )
    if met.reshaping and met.seen == met.rewritten:
        await session.coordinators.call(api.END_RESHAPE, Nothing())
    lost = (f"{quoted(each.key)} cannot be decoded, or rewritten." for each in met.unrecoverable)
    return [*met.left_undone, *lost]
