"""The repair worker: it keeps looking for work, and keeps nothing that a crash could lose.

Any number can run. They share segments through leases, and what one leaves is found by the next
survey of any other.
"""

import asyncio
import logging

from decastore._repair.run import repair_surveyed
from decastore._session import Session
from decastore_protocol import repair_api as api
from decastore_protocol.errors import AccessDenied, DecastoreError, InvalidRequest, NotFound
from decastore_protocol.phrases import counted, printable, quoted
from decastore_protocol.reports import RepairReport
from decastore_protocol.units import format_size

log = logging.getLogger(__name__)

SURVEY_EVERY_S = 2.0
MAX_RETRY_PAUSE_S = 300.0


class RepairWatch:
    def __init__(self, session: Session, scope: api.Scope, rate: int | None) -> None:
        self._session = session
        self._scope = scope
        self._rate = rate
        self._clock = asyncio.get_running_loop().time
        self._told: tuple[str, ...] = ()
        self._stuck_on: tuple[api.Holding, ...] = ()
        self._pause_s = SURVEY_EVERY_S
        self._retry_at = 0.0

    async def run(self) -> None:
        """Work until cancelled. Raises only for what waiting cannot mend, such as a bad token."""
        log.info("Watching; a silent node is given up after %g s", self._scope.grace_s)
        while True:
            try:
                await self._look()
            except (AccessDenied, InvalidRequest, NotFound):
                raise
            except DecastoreError as error:
                self._tell((str(error),))
            await asyncio.sleep(SURVEY_EVERY_S)

    async def _look(self) -> None:
        survey = await self._session.coordinators.call(api.SURVEY, self._scope)
        if not survey.holdings:
            self._stuck_on = ()
            self._tell(survey.left_undone)
            return
        same_work = survey.holdings == self._stuck_on
        if same_work and self._clock() < self._retry_at:
            return
        report = await repair_surveyed(self._session, self._scope, survey, rate=self._rate)
        if report.stripes:
            log.info("%s", _summary(report))
        lost = (f"{quoted(each.key)} cannot be decoded now." for each in report.unrecoverable)
        self._tell((*report.left_undone, *lost))
        # Work that fails the same way again and again is tried less and less often.
        self._stuck_on = survey.holdings if report.left_undone or report.unrecoverable else ()
        self._pause_s = min(2 * self._pause_s, MAX_RETRY_PAUSE_S) if same_work else SURVEY_EVERY_S
        self._retry_at = self._clock() + self._pause_s

    def _tell(self, troubles: tuple[str, ...]) -> None:
        """Log each trouble when it begins, and not at every look."""
        for trouble in troubles:
            if trouble not in self._told:
                log.warning("%s", printable(trouble.replace("\n", " ")))
        self._told = troubles


def _summary(report: RepairReport) -> str:
    bound = f"bound {report.bound}" if report.bound_applies else "several colors, so no bound"
    return (
        f"Repaired {counted(report.stripes, 'stripe')} in {report.seconds:.1f} s: read "
        f"{format_size(report.bytes_read)}, wrote {format_size(report.bytes_written)}, "
        f"{report.reads_per_chunk:.2f} reads per rebuilt chunk ({bound})"
    )
