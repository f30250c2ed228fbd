"""The programs of a local store, and the files that they and its users read. No I/O.

They run in the store's folder with relative paths, so that the folder can be moved.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from decastore_deploy.local.description import Description
from decastore_deploy.ports import LOOPBACK
from decastore_deploy.shape import JOIN_RUNNING_ETCD, etcd_flags, named_nodes
from decastore_protocol.grants import s3_environment

NODE_SECRET = "secrets/node.secret"
ADMIN_TOKEN = "secrets/admin.token"
STORE_KEY = "secrets/store.key"
ETCD_PASSWORD = "secrets/etcd.password"
CLIENT_SETTINGS = "client.yaml"
S3_ENVIRONMENT = "s3.env"
COORDINATOR_SETTINGS = "coordinator.yaml"
WORKER_GRACE = "1m"

_DECASTORE = (sys.executable, "-P", "-m", "decastore_cli")


@dataclass(frozen=True)
class LocalProcess:
    name: str
    role: Literal["etcd", "coordinator", "node", "gateway", "worker"]
    cluster: str | None
    """The cluster that it belongs to, if any. Killing that cluster kills this process too."""
    arguments: tuple[str, ...]


def port_owners(description: Description) -> dict[str, str]:
    """Maps the name of each fixed port to the program that listens on it.

    Nodes use any free port.
    """
    members = description.shape.etcd_members()
    names = [*description.shape.coordinators(), *members, "s3"]
    return {name: name for name in names} | {f"{name}.peer": name for name in members}


def url_of(description: Description, port_name: str) -> str:
    return f"http://{LOOPBACK}:{description.ports[port_name]}"


def coordinator_urls(description: Description) -> list[str]:
    return [url_of(description, name) for name in description.shape.coordinators()]


def etcd_peer_urls(description: Description) -> dict[str, str]:
    return {name: url_of(description, f"{name}.peer") for name in description.shape.etcd_members()}


def client_settings(description: Description) -> str:
    return (
        f"coordinators: [{', '.join(coordinator_urls(description))}]\n"
        f"token_file: {ADMIN_TOKEN}\ns3_url: {url_of(description, 's3')}\n"
    )


def s3_variables(description: Description, admin_token: str) -> str:
    variables = s3_environment(url_of(description, "s3"), admin_token)
    return "".join(f"{name}={value}\n" for name, value in variables.items())


def programs(description: Description) -> Iterator[LocalProcess]:
    shape = description.shape
    for name, cluster in shape.etcd_members().items():
        yield LocalProcess(name, "etcd", cluster, _etcd_arguments(description, name, cluster))
    for name, home in shape.coordinators().items():
        yield LocalProcess(
            name, "coordinator", home, _coordinator_arguments(description, name, home)
        )
    for name, cluster in named_nodes(description.counts):
        yield LocalProcess(name, "node", cluster, _node_arguments(description, name, cluster))
    flags: tuple[str, ...] = (f"--config={CLIENT_SETTINGS}", f"--port={description.ports['s3']}")
    yield LocalProcess("s3", "gateway", None, (*_DECASTORE, "s3", *flags))
    if description.worker:
        flags = ("--watch", f"--grace={WORKER_GRACE}", f"--config={CLIENT_SETTINGS}")
        yield LocalProcess("worker", "worker", None, (*_DECASTORE, "repair", *flags))


def _etcd_arguments(description: Description, name: str, cluster: str) -> tuple[str, ...]:
    peers = etcd_peer_urls(description)
    return (
        "etcd",
        f"--data-dir=etcd/{name}",
        f"--listen-client-urls={url_of(description, name)}",
        f"--listen-peer-urls={peers[name]}",
        *etcd_flags(name, url_of(description, name), peers),
        *((JOIN_RUNNING_ETCD,) if cluster in description.shape.homes.etcd_latecomers else ()),
    )


def _coordinator_arguments(
    description: Description, name: str, cluster: str | None
) -> tuple[str, ...]:
    etcd = ",".join(url_of(description, each) for each in description.shape.etcd_members(cluster))
    return (
        *_DECASTORE,
        "coordinator",
        f"--config={COORDINATOR_SETTINGS}",
        f"--data={name}",
        f"--port={description.ports[name]}",
        f"--secret-file={NODE_SECRET}",
        f"--admin-token-file={ADMIN_TOKEN}",
        f"--store-key-file={STORE_KEY}",
        *(("--encrypt",) if description.encrypt else ()),
        *description.shape.coordinator_flags(),
        *(
            (f"--etcd={etcd}", f"--etcd-password-file={ETCD_PASSWORD}", "--etcd-enable-auth")
            if etcd
            else ()
        ),
    )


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
