"""Control over the time of day in the test's own process."""

import math

from decastore_protocol.runtime import clock_jumps, wall_clock


class TestClock:
    __test__ = False

    def __init__(self, monkeypatch):
        self._monkeypatch, self._offset_s = monkeypatch, 0.0
        real = wall_clock.now
        monkeypatch.setattr(wall_clock, "now", lambda: real() + self._offset_s)

    def jump(self, seconds):
        """Set the clock, as an operator or NTP does."""
        self._offset_s += seconds

    def pass_time(self, seconds):
        """Move the clock on without anything taking that for a jump."""
        self._monkeypatch.setattr(clock_jumps, "MIN_JUMP_S", math.inf)
        self.jump(seconds)
