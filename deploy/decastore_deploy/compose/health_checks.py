"""Runs the health check of a drill's container seldom, once it has passed.

Docker starts a process inside a container for every check, and in a store of two dozen containers
those take much of a core. A longer interval would also put off the first check, which `up --wait`
waits for: before version 25, Docker has one interval for both. So the interval stays, and the check
itself pauses once it has passed. It keeps that fact in /dev/shm, which is emptied whenever the
container starts.
"""

from typing import Any

PAUSE_S = 60
TIMEOUT_S = 30
"""For the command itself, as Docker allows by default."""

_SCRIPT = (
    f"if [ -e /dev/shm/passed ]; then sleep {PAUSE_S}; fi; "
    f'timeout {TIMEOUT_S} "$@" || exit 1; : >/dev/shm/passed'
)


def paced(check: dict[str, Any]) -> dict[str, Any]:
    """A service's `healthcheck`, with the same command."""
    kind, *command = check["test"]
    return check | {
        "test": [kind, "bash", "-c", _SCRIPT.replace("$", "$$"), "check", *command],
        "timeout": f"{PAUSE_S + TIMEOUT_S}s",
    }
