"""Which workers are running, and which have gone silent.

A worker has a record in the catalog from its first heartbeat until it says that it is stopping, so
a quiet store writes nothing. When it was last heard stays in the memory of the coordinator that it
talks to, and the others ask that one. Silence is measured on monotonic clocks.

A worker that died is forgotten once another has started in its place, or after a day.
"""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from decastore_coordinator.catalog.schema import WORKERS, Worker
from decastore_coordinator.catalog.tables import Catalog
from decastore_coordinator.status.probes import PROBE_TIMEOUT_S
from decastore_protocol.api.maintenance import CoordinatorReport, HeardWorker, WorkerHeartbeat
from decastore_protocol.api.status import WorkerState, WorkerStatus
from decastore_protocol.errors import NoSpace
from decastore_protocol.phrases import printable
from decastore_protocol.runtime.clock_jumps import LeaseClock

SILENT_AFTER_S = 30.0
FORGET_AFTER_S = 86400.0
MAX_WORKERS = 1000


@dataclass(frozen=True)
class _Heard:
    at: float
    beat: WorkerHeartbeat


class WorkerHeartbeats:
    """The heartbeats that this coordinator has received."""

    def __init__(self) -> None:
        self._clock = asyncio.get_running_loop().time
        self._began_at = self._clock()
        self._latest: dict[str, _Heard] = {}

    @property
    def listening_s(self) -> float:
        return self._clock() - self._began_at

    def heard(self) -> tuple[HeardWorker, ...]:
        return tuple(
            HeardWorker(worker, silent_s, silent_s + heard.beat.running_s)
            for worker, heard in self._latest.items()
            if not heard.beat.stopping
            for silent_s in [self._clock() - heard.at]
        )

    def receive(self, beat: WorkerHeartbeat) -> None:
        """Notes a heartbeat in memory. A worker that has said it is stopping stays stopped."""
        if self._has_stopped(beat.worker):
            beat = self._latest[beat.worker].beat
        self._latest.pop(beat.worker, None)
        self._latest[beat.worker] = _Heard(self._clock(), beat)
        if len(self._latest) > MAX_WORKERS:
            del self._latest[next(iter(self._latest))]

    async def record(self, beat: WorkerHeartbeat, catalog: Catalog, clock: LeaseClock) -> None:
        """Adds or removes the worker's record in the catalog, after `receive` has had `beat`."""
        if not self._has_stopped(beat.worker) and await catalog.get(WORKERS, beat.worker) is None:
            started_at = max(0.0, clock.now() - beat.running_s)
            await catalog.put(WORKERS, beat.worker, Worker(beat.host, started_at))
        # Checked again, since the worker may have said that it is stopping during the write above.
        if self._has_stopped(beat.worker):
            await catalog.delete(WORKERS, beat.worker)

    def _has_stopped(self, worker: str) -> bool:
        return worker in self._latest and self._latest[worker].beat.stopping


async def list_workers(
    catalog: Catalog, reports: Sequence[CoordinatorReport], *, all_asked: bool
) -> tuple[WorkerStatus, ...]:
    """Returns the state of each recorded worker, and deletes the records of those that are gone.

    `all_asked` says that there is a report from every coordinator that a worker may talk to.
    Without that, a worker that has not been heard is unknown rather than silent.
    """
    heard: dict[str, HeardWorker] = {}
    for each in sorted((w for r in reports for w in r.workers), key=lambda w: -w.silent_s):
        heard[each.worker] = each
    listening_s = min(report.listening_s for report in reports)

    def silence_s(worker: str) -> float:
        return min(heard[worker].silent_s, listening_s) if worker in heard else listening_s

    def state_of(worker: str) -> WorkerState:
        if worker in heard and heard[worker].silent_s < SILENT_AFTER_S:
            return "running"
        return "silent" if all_asked and silence_s(worker) >= SILENT_AFTER_S else "unknown"

    workers = [
        WorkerStatus(
            id=worker,
            host=record.host,
            state=state_of(worker),
            started_at=record.started_at,
            silent_s=heard[worker].silent_s if worker in heard else None,
        )
        for worker, record in await catalog.page(WORKERS, MAX_WORKERS)
    ]
    gone = set(_replaced(workers, heard) if all_asked else ())
    gone |= {w.id for w in workers if w.state != "running" and silence_s(w.id) > FORGET_AFTER_S}
    # A worker that is forgotten wrongly is recorded again at its next heartbeat.
    with suppress(NoSpace):
        for worker in sorted(gone):
            await catalog.delete(WORKERS, worker)
    return tuple(sorted((w for w in workers if w.id not in gone), key=lambda w: w.started_at))


def _replaced(workers: Sequence[WorkerStatus], heard: dict[str, HeardWorker]) -> Iterator[str]:
    """The workers that are not running, and after whose last heartbeat a running one started."""
    running = [worker for worker in workers if worker.state == "running"]

    def follows(new: WorkerStatus, old: WorkerStatus) -> bool:
        if old.silent_s is not None:
            # The margin allows for the two figures coming from reports of different ages.
            return heard[new.id].started_s_ago <= old.silent_s + PROBE_TIMEOUT_S
        # Every coordinator that heard the old one has restarted since, so only the records tell.
        if old.state == "silent":
            return new.host == old.host or new.started_at > old.started_at
        return new.host == old.host and new.started_at > old.started_at

    for old in workers:
        if old.state != "running" and any(follows(new, old) for new in running):
            yield old.id


def worker_notes(workers: Sequence[WorkerStatus]) -> Iterator[str]:
    for host in dict.fromkeys(worker.host for worker in workers if worker.state == "silent"):
        yield (
            f"The worker on {printable(host)} has gone silent. Start it again, there or elsewhere, "
            "with: decastore repair --watch"
        )
