"""Deadlines by the wall clock that survive a jump of that clock.

Leases and schedules are stored as wall-clock times, since they must outlive a process and be read
by other machines. A wall clock can be set forward or back at any moment, which would expire every
lease at once or hold one for as long as the jump. Two rules prevent both:

- For one lease length after a jump, no lease expires. Its holder renews it in that time, and the
  new deadline follows the changed clock.
- A deadline that lies further ahead than its own length was set by a clock that was wrong. A lease
  on work, which anyone can do again, then counts as run out. Other such times are set back to now.

A jump is found by comparing the wall clock with the event loop's monotonic one.
"""

import asyncio
import logging
import math

from decastore_protocol.runtime import wall_clock

log = logging.getLogger(__name__)

MAX_SKEW_S = 30.0
"""Coordinators' clocks may differ by this much before a time is taken to be in the future."""
MIN_JUMP_S = 2.0


class LeaseClock:
    def __init__(self) -> None:
        self._monotonic = asyncio.get_running_loop().time
        self._offset_s = wall_clock.now() - self._monotonic()
        self._jumped_at = -math.inf

    def now(self) -> float:
        """The wall-clock time.

        Call it every second or so, so that a jump is noticed when it happens.
        """
        now, monotonic = wall_clock.now(), self._monotonic()
        jump_s, self._offset_s = now - monotonic - self._offset_s, now - monotonic
        if abs(jump_s) >= MIN_JUMP_S:
            log.warning("The clock has jumped by %+.0f s", jump_s)
            self._jumped_at = monotonic
        return now

    def jumped_within(self, duration_s: float) -> bool:
        self.now()
        return self._monotonic() - self._jumped_at < duration_s

    def in_future(self, time: float) -> bool:
        """Whether the time of a past event can only have come from a clock that was ahead."""
        return time > self.now() + MAX_SKEW_S

    def expired(self, expires_at: float, lease_s: float) -> bool:
        """Whether a lease of `lease_s` seconds has run out."""
        return expires_at < self.now() and not self.jumped_within(lease_s)

    def abandoned(self, expires_at: float, lease_s: float) -> bool:
        """Whether a lease has run out, or ends so far ahead that a wrong clock must have set it."""
        too_far = self.in_future(expires_at - lease_s) and not self.jumped_within(lease_s)
        return too_far or self.expired(expires_at, lease_s)
