"""A client's memory of the nodes that have kept its reads waiting."""

import asyncio
import statistics
from collections.abc import Mapping
from dataclasses import dataclass

FIRST_AVOIDANCE_S = 10.0
MAX_AVOIDANCE_S = 300.0
MIN_SLOW_READ_S = 1.0
SLOW_FACTOR = 4.0


@dataclass(frozen=True)
class _Avoidance:
    duration_s: float
    until: float


class SlowSources:
    """The nodes that reads avoid. The period doubles for one that is still slow afterwards."""

    def __init__(self) -> None:
        self._avoided: dict[str, _Avoidance] = {}

    def current(self) -> set[str]:
        now = asyncio.get_running_loop().time()
        return {node_id for node_id, avoidance in self._avoided.items() if avoidance.until > now}

    def note(self, read_times_s: Mapping[str, float], given_up: set[str]) -> None:
        """Avoids the nodes whose reads were abandoned, or far slower than the median of the batch.

        `read_times_s` has the duration of each read of one concurrent batch, by node id.
        """
        usual_s = statistics.median_low(read_times_s.values()) if read_times_s else 0.0
        for node_id, read_s in read_times_s.items():
            if read_s <= MIN_SLOW_READ_S:
                self._avoided.pop(node_id, None)
            elif read_s > SLOW_FACTOR * usual_s:
                self._avoid(node_id)
        for node_id in given_up:
            self._avoid(node_id)

    def _avoid(self, node_id: str) -> None:
        now, last = asyncio.get_running_loop().time(), self._avoided.get(node_id)
        if last is None or last.until <= now:  # Reads that overlapped count once.
            duration_s = min(2 * last.duration_s, MAX_AVOIDANCE_S) if last else FIRST_AVOIDANCE_S
            self._avoided[node_id] = _Avoidance(duration_s, now + duration_s)
