"""Free ports on loopback."""

import random
import socket
from collections.abc import Collection

from decastore_protocol.errors import SettingsError

LOOPBACK = "127.0.0.1"

# Below the ports that systems hand out by themselves, so that a stopped server finds its own free.
_RANGE = range(10_000, 32_000)
_MAX_TRIES = 1000


def is_free(port: int) -> bool:
    try:
        socket.create_server((LOOPBACK, port)).close()
    except OSError:
        return False
    return True


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def free_ports(count: int, taken: Collection[int] = ()) -> range:
    """A run of consecutive ports."""
    for _ in range(_MAX_TRIES):
        first = random.SystemRandom().choice(_RANGE[:-count])
        ports = range(first, first + count)
        if all(port not in taken and is_free(port) for port in ports):
            return ports
    raise SettingsError(f"Found no {count} free ports on {LOOPBACK}. Stop some servers.")
