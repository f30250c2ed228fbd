"""What one coordinator keeps in memory in order to report the store's status.

None of it is stored: after a restart it is measured or heard again.
"""

from functools import cached_property

from decastore_coordinator.catalog.schema import Store
from decastore_coordinator.status.probes import Probes
from decastore_coordinator.status.usage import ObjectCounter
from decastore_coordinator.status.workers import WorkerHeartbeats
from decastore_protocol.api.maintenance import CoordinatorReport
from decastore_protocol.runtime import ids


class Monitor:
    """Lives as long as the coordinator, and so outlasts any one State."""

    def __init__(self, folder_name: str) -> None:
        self.probes = Probes()
        self.workers = WorkerHeartbeats()
        self._folder_name = folder_name
        self._counted_store: Store | None = None
        self._counter = ObjectCounter()

    def counter(self, store: Store) -> ObjectCounter:
        """Returns the object counter, which starts afresh whenever the catalog is replaced."""
        if store != self._counted_store:
            self._counted_store, self._counter = store, ObjectCounter()
        return self._counter

    def report(self) -> CoordinatorReport:
        """Returns what this coordinator tells another one that probes it."""
        return CoordinatorReport(
            self._incarnation, self._folder_name, self.workers.listening_s, self.workers.heard()
        )

    @cached_property
    def _incarnation(self) -> str:
        """A random id by which this process is recognised, whichever URL it is reached at."""
        return ids.random_hex(16)
