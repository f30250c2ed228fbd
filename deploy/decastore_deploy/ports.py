"""Free ports on loopback."""

import random
import socket
from collections.abc import Collection

from decastore_protocol.errors import SettingsError

LOOPBACK = "127.0.0.1"

# Below the ephemeral range, so that a stopped server's port is still free when it restarts.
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
    """Finds `count` consecutive ports that are free and not in `taken`."""
    for _ in range(_MAX_TRIES):
        first = random.SystemRandom().choice(_RANGE[:-count])
        ports = range(first, first + count)
        if all(port not in taken and is_free(port) for port in ports):
            return ports
    raise SettingsError(f"Found no {count} free ports on {LOOPBACK}. Stop some servers.")
