"""What one coordinator keeps in memory for the status. All of it can be lost."""

from weakref import WeakKeyDictionary

from decastore_coordinator.catalog.tables import Catalog
from decastore_coordinator.state import State
from decastore_coordinator.status.probes import Probes
from decastore_coordinator.status.usage import ObjectCounter
from decastore_coordinator.status.workers import WorkerHeartbeats
from decastore_protocol.api.maintenance import CoordinatorReport
from decastore_protocol.runtime import ids


class Monitor:
    def __init__(self, state: State) -> None:
        self.probes = Probes()
        self.workers = WorkerHeartbeats()
        self._incarnation = ids.random_hex(16)
        self._folder = state.settings.data.name
        self._store, self._counter = state.store, ObjectCounter()

    def counter(self, state: State) -> ObjectCounter:
        """A count is dropped when the catalog that it was made of is replaced."""
        if state.store != self._store:
            self._store, self._counter = state.store, ObjectCounter()
        return self._counter

    def report(self) -> CoordinatorReport:
        return CoordinatorReport(
            self._incarnation, self._folder, self.workers.listening_s, self.workers.heard()
        )


_MONITORS = WeakKeyDictionary[Catalog, Monitor]()


def monitor_of(state: State) -> Monitor:
    """A coordinator has one Catalog for as long as it runs, whereas its State is made anew."""
    if state.catalog not in _MONITORS:
        _MONITORS[state.catalog] = Monitor(state)
    return _MONITORS[state.catalog]
