"""The programs of a local store, and the files that they and its users read. No I/O.

They run in the store's folder with relative paths, so that the folder can be moved.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from decastore_deploy.local.description import Description
from decastore_deploy.ports import LOOPBACK

NODE_SECRET = "secrets/node.secret"
ADMIN_TOKEN = "secrets/admin.token"
CLIENT_SETTINGS = "client.yaml"
COORDINATOR_SETTINGS = "coordinator.yaml"
WORKER_GRACE = "1m"

_DECASTORE = (sys.executable, "-P", "-m", "decastore_cli")


@dataclass(frozen=True)
class Program:
    name: str
    role: Literal["coordinator", "node", "worker"]
    cluster: str | None
    """The cluster that takes it down with it."""
    arguments: tuple[str, ...]


def port_owners(description: Description) -> dict[str, str]:
    """For each port that must stay put, the program that listens on it. Nodes take any."""
    return {"coordinator": "coordinator"}


def coordinator_urls(description: Description) -> list[str]:
    return [f"http://{LOOPBACK}:{description.ports['coordinator']}"]


def client_settings(description: Description) -> str:
    return (
        f"coordinators: [{', '.join(coordinator_urls(description))}]\ntoken_file: {ADMIN_TOKEN}\n"
    )


def programs(description: Description) -> Iterator[Program]:
    shape = description.shape
    arguments = (
        *_DECASTORE,
        "coordinator",
        f"--config={COORDINATOR_SETTINGS}",
        "--data=coordinator",
        f"--port={description.ports['coordinator']}",
        f"--secret-file={NODE_SECRET}",
        f"--admin-token-file={ADMIN_TOKEN}",
        *shape.coordinator_flags(),
    )
    yield Program("coordinator", "coordinator", None, arguments)
    for name, cluster in shape.members():
        yield Program(name, "node", cluster, _node_arguments(description, name, cluster))
    if description.worker:
        flags = ("--watch", f"--grace={WORKER_GRACE}", f"--config={CLIENT_SETTINGS}")
        yield Program("worker", "worker", None, (*_DECASTORE, "repair", *flags))


def _node_arguments(description: Description, name: str, cluster: str) -> tuple[str, ...]:
    return (
        *_DECASTORE,
        "node",
        f"--data=nodes/{name}",
        f"--name={name}",
        f"--cluster={cluster}",
        f"--coordinators={','.join(coordinator_urls(description))}",
        f"--secret-file={NODE_SECRET}",
        *(() if name in description.formatted else ("--init",)),
    )
