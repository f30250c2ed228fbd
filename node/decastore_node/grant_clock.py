"""The time by which a node judges grants.

A grant expires by the clock of the coordinator that signed it. The node learns that time from each
heartbeat and carries it forward on its monotonic clock, so its own wall clock does not matter.

When a coordinator's clock jumps, or two coordinators disagree, grants by more than one clock are in
use. The node therefore keeps a timeline (an offset from its monotonic clock) for each clock that it
has heard within one grant lifetime, and accepts a grant that is valid on any of them.
"""

import asyncio
import math
from dataclasses import dataclass

from decastore_protocol.limits import GRANT_LIFETIME_S
from decastore_protocol.runtime import wall_clock
from decastore_protocol.runtime.clock_jumps import MAX_SKEW_S

SAME_TIMELINE_S = 5.0
"""A slow heartbeat can make the same clock seem this far off."""
MAX_TIMELINES = 16


@dataclass(frozen=True)
class _Timeline:
    offset_s: float
    """The coordinator's time minus this node's monotonic time."""
    heard_at: float


class GrantClock:
    def __init__(self) -> None:
        self._timelines: list[_Timeline] = []
        """In the order in which they were last heard."""
        self._latest_time = -math.inf

    def follow(self, coordinator_time: float) -> None:
        heard_at = _monotonic()
        new = _Timeline(coordinator_time - heard_at, heard_at)
        others = [t for t in self._timelines if abs(t.offset_s - new.offset_s) > SAME_TIMELINE_S]
        self._timelines = [*others, new][-MAX_TIMELINES:]
        self._latest_time = max(self._latest_time, coordinator_time)

    def now(self) -> float:
        """The time of the coordinator heard last, or this machine's until one has answered."""
        return _monotonic() + self._timelines[-1].offset_s if self._timelines else wall_clock.now()

    def accepts(self, expires_at: float) -> bool:
        """Whether a grant that expires at `expires_at` is still valid."""
        monotonic = _monotonic()
        recent = (t for t in self._timelines if monotonic - t.heard_at < GRANT_LIFETIME_S)
        times = [self.now(), *(monotonic + timeline.offset_s for timeline in recent)]
        longest_s = GRANT_LIFETIME_S + MAX_SKEW_S
        if any(0 <= expires_at - time <= longest_s for time in times):
            return True
        # The grant has expired, or expires too far ahead. If no clock was ever seen that far ahead,
        # its signer's clock has only just jumped forward, so accept it. Otherwise it was signed
        # before a clock was set back, and must not stay valid for the length of that jump.
        return expires_at > max(self._latest_time, *times) + longest_s


def _monotonic() -> float:
    return asyncio.get_running_loop().time()
