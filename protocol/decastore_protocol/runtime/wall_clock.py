"""The time of day. Call it as `wall_clock.now()`, so that a simulation can replace it."""

import time


def now() -> float:
    """Seconds since the epoch. Good for leases and display, never for ordering writes."""
    return time.time()
