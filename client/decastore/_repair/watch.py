"""The repair worker: it surveys the store every few seconds, and repairs what it finds.

Any number of workers can run, since leases keep them off each other's segments. A worker keeps no
state that matters after a crash: what it leaves undone appears in the next survey of any other.
"""

import asyncio
import logging

from msgspec.structs import replace

from decastore._repair.backoff import Setbacks
from decastore._repair.run import repair_surveyed
from decastore._repair.settling import Settling
from decastore._session import Session
from decastore_protocol.api import repair as api
from decastore_protocol.api.reports import Minimize, RepairReport
from decastore_protocol.config.units import format_size
from decastore_protocol.errors import AccessDenied, DecastoreError, InvalidRequest, NotFound
from decastore_protocol.phrases import counted, printable, quoted

log = logging.getLogger(__name__)

SURVEY_EVERY_S = 2.0
HEAD_START_S = 3.0
"""How long a worker leaves another cluster's repair to the worker there, before it helps."""


class RepairWatch:
    def __init__(
        self, session: Session, scope: api.Scope, rate: int | None, minimize: Minimize = "reads"
    ) -> None:
        self._minimize = minimize
        self._deferred = False
        self._session = session
        self._scope = scope
        self._rate = rate
        self._logged: tuple[str, ...] = ()
        self._setbacks = Setbacks()
        self._waiting = False
        self.settling = Settling(session, scope.grace_s)

    async def run(self) -> None:
        """Works until cancelled. Raises only what a retry cannot fix, such as a bad token."""
        log.info("Watching; a silent node is given up after %g s", self._scope.grace_s)
        while True:
            try:
                await self._look()
            except (AccessDenied, InvalidRequest, NotFound):
                raise
            except DecastoreError as error:
                self._log_problems((str(error),))
            await asyncio.sleep(SURVEY_EVERY_S)

    async def _look(self) -> None:
        setbacks = self._setbacks
        scope = replace(self._scope, avoid=tuple(sorted(setbacks.targets.paused())))
        survey = await self._session.coordinators.call(api.FULL_SURVEY, scope)
        # Poll after the survey, so that every newly arrived node that the survey uses is noticed.
        arrived = await self.settling.poll()
        # Work that failed may succeed now that a node has arrived, so end its backoff.
        setbacks.targets.forget(arrived)
        setbacks.holdings.keep_only(() if arrived else survey.holdings)
        must_wait, was_waiting = await self.settling.must_wait(), self._waiting
        self._waiting = must_wait and bool(survey.holdings)
        was_deferred, self._deferred = self._deferred, not must_wait and self._is_for_others(survey)
        if not survey.holdings:
            self._log_problems(survey.left_undone)
        elif self._waiting and not was_waiting:
            log.info("Nodes are returning; waiting a moment for the rest of their cluster")
        elif self._deferred and not was_deferred:
            await asyncio.sleep(HEAD_START_S)
        elif not self._waiting and not setbacks.holdings.paused().issuperset(survey.holdings):
            await self._repair(scope, survey)

    def _is_for_others(self, survey: api.FullSurvey) -> bool:
        """Whether all the work is another cluster's, whose own worker would send less across."""
        if self._session.cluster is None or self._minimize == "crossing" or not survey.clusters:
            return False
        return not any(self._session.cluster in receivers for receivers in survey.clusters)

    async def _repair(self, scope: api.Scope, survey: api.FullSurvey) -> None:
        try:
            report = await repair_surveyed(
                self._session,
                scope,
                survey,
                rate=self._rate,
                minimize=self._minimize,
                setbacks=self._setbacks,
                settling=self.settling,
            )
        except DecastoreError:
            holdings = self._setbacks.holdings
            holdings.failed(set(survey.holdings) - holdings.paused())
            raise
        if report.stripes:
            log.info("%s", _summary(report))
        lost = (f"{quoted(each.key)} cannot be decoded now." for each in report.unrecoverable)
        fallbacks = (f"Fell back to rows and columns. {each}" for each in report.fallback_reasons)
        self._log_problems((*report.left_undone, *lost, *fallbacks))

    def _log_problems(self, problems: tuple[str, ...]) -> None:
        """Logs each problem when it first appears, and not again at every survey."""
        for problem in problems:
            if problem not in self._logged:
                log.warning("%s", printable(problem.replace("\n", " ")))
        self._logged = problems


def _summary(report: RepairReport) -> str:
    bound = f"bound {report.bound}" if report.bound_applies else "no bound applies"
    return (
        f"Repaired {counted(report.stripes, 'stripe')} in {report.seconds:.1f} s: read "
        f"{format_size(report.bytes_read)}, wrote {format_size(report.bytes_written)}, "
        f"{report.reads_per_chunk:.2f} reads per rebuilt chunk ({bound}), "
        f"{format_size(report.bytes_crossing or 0)} crossed between clusters"
    )
