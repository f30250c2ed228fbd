"""What a coordinator has seen of each node lately, and the clock by which it measures that."""

import asyncio
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field

from decastore_protocol.api.heartbeats import NodeCondition
from decastore_protocol.limits import NODE_DOWN_AFTER_S

MIN_SLOW_S = 1.0
SLOW_FACTOR = 4.0
"""A node is slow if it takes over MIN_SLOW_S, and this many times as long as the usual node."""

_TICK_S = 0.5
_TICKING_S = 30.0


@dataclass
class Liveness:
    """What this coordinator has observed of one node. Times are by the AwakeClock."""

    heard_at: float
    answering: bool = False
    free_bytes: int = 0
    total_bytes: int = 0
    condition: NodeCondition = field(default_factory=NodeCondition)
    answer_s: float = 0.0
    """How long its last timed answer took."""
    slow: bool = False
    in_doubt: bool = False
    """The last timing contradicted `slow`. It takes two such timings in a row to change it."""
    logged: str = "down"
    """The state that was last written to the log."""

    def is_up(self, now: float) -> bool:
        return self.answering and now - self.heard_at < NODE_DOWN_AFTER_S

    @property
    def answers_late(self) -> bool:
        """Whether the node is known to be late, so that a timeout does not show that it is down."""
        return self.slow or self.answer_s > MIN_SLOW_S


def judge_speeds(nodes: Sequence[Liveness]) -> None:
    """Marks the nodes that are much slower than the median. A delay common to all marks none."""
    answer_limit_s = _limit_s([liveness.answer_s for liveness in nodes])
    write_limit_s = _limit_s([liveness.condition.write_s for liveness in nodes])
    for liveness in nodes:
        slow = liveness.answer_s > answer_limit_s or liveness.condition.write_s > write_limit_s
        if liveness.in_doubt:
            liveness.slow = slow
        liveness.in_doubt = slow != liveness.slow


def _limit_s(times_s: list[float]) -> float:
    """Returns the time above which a node is slow.

    A time of 0 means that there is no measurement, as for writes on nodes of the first release, and
    is left out.
    """
    return max(MIN_SLOW_S, SLOW_FACTOR * statistics.median_low([t for t in times_s if t] or [0.0]))


class AwakeClock:
    """A monotonic clock that stands still while this process is stopped or its loop is blocked.

    A coordinator hears no heartbeats during its own stall, and must not count that time as the
    nodes' silence. A stall shows as a timer that is overdue.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._stalled_s = 0.0
        self._overdue_at = math.inf
        self._ticking_until = -math.inf

    def now(self) -> float:
        now = self._loop.time()
        if now > self._overdue_at:
            self._stalled_s += now - self._overdue_at
            self._overdue_at = now
        return now - self._stalled_s

    def keep_ticking(self) -> None:
        """Watches for stalls for the next while. The timer ends by itself, and needs no closing."""
        self._ticking_until = self.now() + _TICKING_S
        if self._overdue_at == math.inf:
            self._tick()

    def _tick(self) -> None:
        if self.now() < self._ticking_until:
            self._overdue_at = self._loop.time() + 2 * _TICK_S
            self._loop.call_later(_TICK_S, self._tick)
        else:
            self._overdue_at = math.inf
