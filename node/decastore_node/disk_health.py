"""A node's judgement of its own disk.

Two things feed it: the writes that clients ask for, and a small test write every few seconds, which
finds a fault on an idle node too. After a failure the test repeats the write that failed, in the
same folder and at the same size, so the fault clears only when that kind of write works again.
"""

import asyncio
import logging
import math
from collections import deque

from decastore_node.disk_errors import is_full
from decastore_node.folder import DataFolder, FailedWrite
from decastore_protocol.api.heartbeats import MAX_FAULT_CHARACTERS
from decastore_protocol.errors import Unreachable

log = logging.getLogger(__name__)

PROBE_INTERVAL_S = 5.0
RETRY_INTERVAL_S = 1.0
"""The pause between test writes while the last one failed or was slow."""
HUNG_WRITE_S = 30.0
MAX_PROBATION_S = 60.0
"""After each relapse a disk must work for longer, up to this, before its fault is cleared."""
FORGET_FAULTS_AFTER_S = 3600.0


class DiskHealth:
    """Used from the event loop only. Threads report through `DataFolder.failed_write`."""

    def __init__(self, folder: DataFolder) -> None:
        self._folder = folder
        self._probe_began_at: float | None = None
        self._write_times_s = deque([0.0], maxlen=2)
        self._updated_at = self._failed_at = -math.inf
        self._probation_s = 0.0
        self._failing_total_s = 0.0
        self._watching = asyncio.Lock()
        self.fault = ""
        """Why the disk takes no writes; empty while it works, and when it is only full."""

    @property
    def full(self) -> bool:
        """Whether writes find no room, whatever the file system says is free."""
        failed = self._folder.failed_write
        return failed is not None and is_full(failed.error)

    @property
    def failing_s(self) -> float:
        """For how long the disk has failed, summed over faults that followed each other closely."""
        return self._failing_total_s if self.fault else 0.0

    @property
    def write_s(self) -> float:
        """The quicker of the last two test writes, so that a single delay does not count."""
        return min(self._write_times_s)

    async def watch(self) -> None:
        """Tests the disk until cancelled.

        If there are several callers, only one tests at a time.
        """
        clock = asyncio.get_running_loop().time
        async with self._watching:
            while True:
                began_at = self._probe_began_at = clock()
                try:
                    await asyncio.to_thread(self._folder.test_write)
                except (Unreachable, OSError) as error:
                    log.debug("The test write failed: %s", error)
                else:
                    self._write_times_s.append(clock() - began_at)
                finally:
                    self._probe_began_at = None
                self.update()
                suspect = self._folder.failed_write or self._write_times_s[-1] > RETRY_INTERVAL_S
                await asyncio.sleep(RETRY_INTERVAL_S if suspect else PROBE_INTERVAL_S)

    def update(self) -> None:
        """Bring `fault` and `failing_s` up to date."""
        now = asyncio.get_running_loop().time()
        if self.fault:
            self._failing_total_s += now - self._updated_at
        self._updated_at = now
        if fault := self._present_fault(now):
            if not self.fault:
                self._begin_fault(now)
                log.error("The disk is failing. %s", fault)
            self.fault, self._failed_at = fault, now
        elif self.fault and now - self._failed_at >= self._probation_s:
            self.fault = ""
            log.info("The disk takes writes again")

    def _begin_fault(self, now: float) -> None:
        if now - self._failed_at > FORGET_FAULTS_AFTER_S:
            self._failing_total_s = self._probation_s = 0.0
        else:
            self._probation_s = min(2 * self._probation_s + RETRY_INTERVAL_S, MAX_PROBATION_S)

    def _present_fault(self, now: float) -> str:
        if self._probe_began_at is not None and now - self._probe_began_at > HUNG_WRITE_S:
            return f"A write has not finished in {HUNG_WRITE_S:.0f} s."
        failed = self._folder.failed_write
        return _describe(failed) if failed and not is_full(failed.error) else ""


def _describe(failed: FailedWrite) -> str:
    place = f"{failed.folder}/" if failed.folder else "the data folder"
    reason = failed.error.strerror or type(failed.error).__name__
    return f"Cannot write to {place}: {reason}."[:MAX_FAULT_CHARACTERS]
