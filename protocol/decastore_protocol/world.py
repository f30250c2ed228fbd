"""The wall clock and the source of random names.

Call these through the module (`world.now()`), so that a simulation can replace them.
"""

import secrets
import time


def now() -> float:
    """Seconds since the epoch. Good for leases and display, never for ordering writes."""
    return time.time()


def random_hex(size_bytes: int) -> str:
    """An unguessable name of twice `size_bytes` hexadecimal digits."""
    return secrets.token_hex(size_bytes)
