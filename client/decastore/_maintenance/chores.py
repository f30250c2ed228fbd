"""The worker's scheduled jobs, or chores: scrub, gc, packing and expiry.

Every worker asks the coordinator for each chore at intervals. When one is due, the coordinator
leases it to one worker. That worker reports its position as it renews the lease, so that another
can resume a scrub if it dies.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import islice
from typing import Literal

from decastore._maintenance.gc import collect_garbage
from decastore._maintenance.packing import Packing
from decastore._maintenance.scrub import Scrub
from decastore._session import Session
from decastore._versions.expiry import Expiring
from decastore_protocol.api.maintenance import (
    CHORE_FINISHED,
    TAKE_CHORE,
    TAKE_PACKING,
    ChoreFinished,
    ChoreName,
    ChoreTurn,
    TakeChore,
    TakePacking,
)
from decastore_protocol.api.packs import FindPackable
from decastore_protocol.api.versions import TAKE_EXPIRY
from decastore_protocol.config.units import format_size
from decastore_protocol.errors import Conflict, DecastoreError, NeedsUpgrade, UnknownRoute
from decastore_protocol.formats.records import SegmentName
from decastore_protocol.phrases import counted, printable, quoted
from decastore_protocol.runtime import ids
from decastore_protocol.runtime.tasks import repeating

log = logging.getLogger(__name__)

ASK_EVERY_S = 15.0

_Name = ChoreName | Literal["pack", "expiry"]


class _Chore:
    def __init__(self, session: Session, name: _Name, every_s: float) -> None:
        self._call = session.coordinators.call
        self._name: _Name = name
        self._every_s = every_s
        self._worker = ids.random_hex(16)
        self.reached: Callable[[], SegmentName | None] = lambda: None

    async def keep_doing(self, work: Callable[[SegmentName | None], Awaitable[str]]) -> None:
        """Runs `work` whenever this worker is given the chore.

        `work` takes the segment at which an earlier worker stopped, and returns a line for the log,
        if it has anything to say.
        """
        while self._every_s:
            try:
                turn = await self._take()
                if turn.yours:
                    async with repeating(self._renew, ASK_EVERY_S):
                        if line := await work(turn.reached):
                            log.info("%s", line)
                    await self._take(done=True)
            except DecastoreError as error:
                log.warning("The %s will be tried again: %s", self._name, error)
            await asyncio.sleep(min(ASK_EVERY_S, self._every_s))

    async def _renew(self) -> None:
        with suppress(DecastoreError):  # Two workers at one chore waste work, and do no harm.
            await self._take(self.reached())

    async def _take(self, reached: SegmentName | None = None, *, done: bool = False) -> ChoreTurn:
        worker, every_s = self._worker, self._every_s
        if self._name == "scrub" or self._name == "gc":
            return await self._call(
                TAKE_CHORE, TakeChore(self._name, worker, every_s, reached, done)
            )
        call = TAKE_PACKING if self._name == "pack" else TAKE_EXPIRY
        try:
            return await self._call(call, TakePacking(worker, every_s, done))
        except (NeedsUpgrade, UnknownRoute):  # There is nothing to do until the upgrade.
            return ChoreTurn(yours=False)


async def report_finished(session: Session, name: ChoreName) -> None:
    """Records a manual scrub or gc for `status`. A failure is ignored, since the work is done."""
    with suppress(DecastoreError):
        await session.coordinators.call(CHORE_FINISHED, ChoreFinished(name))


async def keep_scrubbing(session: Session, every_s: float, rate: int | None) -> None:
    chore = _Chore(session, "scrub", every_s)

    async def work(reached: SegmentName | None) -> str:
        scrub = Scrub(session, dry_run=False, rate=rate)
        scrub.reached, chore.reached = reached, lambda: scrub.reached
        await scrub.run()
        found = scrub.report(None)
        return (
            f"Scrubbed {format_size(found.bytes_checked)}: {found.corrupt} corrupt, "
            f"{found.missing} missing, {len(found.unreachable)} nodes out of reach"
        )

    await chore.keep_doing(work)


async def keep_collecting(session: Session, every_s: float, grace_s: float) -> None:
    async def work(_: SegmentName | None) -> str:
        done = await collect_garbage(session, grace_s, dry_run=False)
        return (
            f"Collected garbage: freed {format_size(done.bytes_freed)}, kept "
            f"{format_size(done.bytes_unknown)} that the catalog does not know"
        )

    await _Chore(session, "gc", every_s).keep_doing(work)


async def keep_packing(
    session: Session, every_s: float, compact_after_s: float, rate: int | None
) -> None:
    async def work(_: SegmentName | None) -> str:
        packing = Packing(session, FindPackable(every_s, compact_after_s, dry_run=False), rate)
        try:
            await packing.one_pass()
        except Conflict as error:  # As during a recovery, which can last for days.
            return f"Nothing more is packed for now. {error}"
        done = packing.report()
        lost = (f"{quoted(each.key)} cannot be decoded, or packed." for each in done.unrecoverable)
        for problem in (*done.left_undone, *islice(lost, 1)):
            log.warning("%s", printable(problem.replace("\n", " ")))
        if not done.objects_packed:
            return ""
        return (
            f"Packed {counted(done.objects_packed, 'object')}; gc will free about "
            f"{format_size(done.bytes_freed)}"
        )

    await _Chore(session, "pack", every_s).keep_doing(work)


async def keep_expiring(session: Session, every_s: float) -> None:
    async def work(_: SegmentName | None) -> str:
        done = await Expiring(session, dry_run=False).run()
        for problem in done.left_undone[:1]:
            log.warning("%s", printable(problem.replace("\n", " ")))
        if not (done.objects_expired or done.versions_removed or done.uploads_aborted):
            return ""
        return (
            f"Lifecycle rules expired {counted(done.objects_expired, 'object')}, removed "
            f"{counted(done.versions_removed, 'version')} and aborted "
            f"{counted(done.uploads_aborted, 'upload')}"
        )

    await _Chore(session, "expiry", every_s).keep_doing(work)
