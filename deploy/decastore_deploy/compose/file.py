"""Writes the Compose file for a shape of store. No I/O."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import yaml

from decastore_deploy.ports import LOOPBACK
from decastore_deploy.shape import Shape
from decastore_protocol.errors import InvalidRequest

Service = dict[str, Any]

DEFAULT_PORT = 7400
WORKER_GRACE = "2m"

_PORT = 7400
"""Inside every container."""
_NODE_SECRET = "/secrets/node/node.secret"
_ADMIN_TOKEN = "/secrets/client/admin.token"
_IMAGE = "${DECASTORE_IMAGE:-decastore:local}"
_COMPLETED = "service_completed_successfully"
_SHORT_LIST_WIDTH = 70

_PREAMBLE = """\
# Written by: decastore deploy compose{flags}
#
# Nodes always have --init here. Docker starts no container whose volume fails to mount, so an
# empty volume is a new one. The DNS settings keep the name of a dead container from being looked
# up outside, and make it fail within a second.

"""


@dataclass(frozen=True)
class ComposeFile:
    shape: Shape
    port: int = DEFAULT_PORT
    """The first of the ports on the host, of which there is one for each server."""
    context: str = "."
    """The path from the file to the root of the repository."""

    def __post_init__(self) -> None:
        for name in self.shape.clusters:
            if not re.fullmatch(r"[a-z0-9][a-z0-9-]{0,39}", name):
                raise InvalidRequest(
                    f"Cluster {name!r} cannot be part of a host name. Use up to 40 ASCII letters, "
                    "digits and dashes."
                )
        if not 0 < self.port <= 65536 - self.port_count:
            raise InvalidRequest(f"{self.port_count} ports from {self.port} do not fit. Go lower.")

    @property
    def port_count(self) -> int:
        return 1 + sum(self.shape.nodes)

    @property
    def host_urls(self) -> list[str]:
        """Those of the coordinators, as the host reaches them."""
        return [f"http://{LOOPBACK}:{self.port}"]

    def text(self) -> str:
        services = dict(self._services())
        volumes: dict[str, Service] = {}
        for service in services.values():
            for name, path, *_ in (mount.split(":") for mount in service["volumes"]):
                if name != ".":
                    volumes[name] = {"labels": service["labels"]} if path == "/data" else {}
        document = {"name": "decastore", "services": services, "volumes": volumes}
        body = yaml.dump(document, Dumper=_Dumper, sort_keys=False)
        return _PREAMBLE.format(flags="".join(self._flags())) + body

    def _services(self) -> Iterator[tuple[str, Service]]:
        yield "coordinator", self._coordinator()
        for port, (name, cluster) in enumerate(self.shape.members(), self.port + 1):
            yield name, self._node(name, cluster, port)
        yield from self._clients()

    def _coordinator(self) -> Service:
        arguments = ["BASE_IMAGE", "WHEELS", "USER_ID"]  # From the environment.
        return _server(
            "coordinator",
            None,
            self.port,
            [
                f"--secret-file={_NODE_SECRET}",
                f"--admin-token-file={_ADMIN_TOKEN}",
                *self.shape.coordinator_flags(),
            ],
            build={"context": self.context, "dockerfile": "deploy/Dockerfile", "args": arguments},
            volumes=["catalog:/data", "node-secret:/secrets/node", "admin-token:/secrets/client"],
        )

    def _node(self, name: str, cluster: str, port: int) -> Service:
        return _server(
            "node",
            cluster,
            port,
            [
                "--init",
                f"--name={name}",
                f"--cluster={cluster}",
                f"--coordinators=http://coordinator:{_PORT}",
                f"--secret-file={_NODE_SECRET}",
                f"--advertise=http://{name}:{_PORT}",
                f"--advertise-external=http://{LOOPBACK}:{port}",
            ],
            volumes=[f"{name}:/data", "node-secret:/secrets/node:ro"],
            depends_on=_once_healthy("coordinator"),
        )

    def _clients(self) -> Iterator[tuple[str, Service]]:
        settings = {
            "DECASTORE_COORDINATORS": f"http://coordinator:{_PORT}",
            "DECASTORE_TOKEN_FILE": _ADMIN_TOKEN,
            "DECASTORE_PUBLISHED": ",".join(self.host_urls),
        }
        token = "admin-token:/secrets/client:ro"
        # The client depends on nothing, or running it would start what was killed on purpose.
        client = _container(environment=settings, volumes=[token])
        worker = {
            "command": ["repair", "--watch", f"--grace=${{DECASTORE_GRACE:-{WORKER_GRACE}}}"],
            "restart": "unless-stopped",
            "healthcheck": {"test": ["CMD", "decastore", "ls", "--limit=1"], "interval": "10s"},
            "depends_on": _once_healthy("coordinator") | {"link": {"condition": _COMPLETED}},
        }
        yield (
            "link",
            client | {"command": ["dashboard"], "depends_on": _once_healthy("coordinator")},
        )
        yield "worker", client | worker
        on_demand = {"profiles": ["client"], "working_dir": "/work", "volumes": [token, ".:/work"]}
        yield "client", client | on_demand

    def _flags(self) -> Iterator[str]:
        shape, default = self.shape, Shape()
        if shape.clusters != default.clusters:
            yield f" --clusters {','.join(shape.clusters)}"
        if set(shape.nodes) != set(default.nodes):
            counts = shape.nodes[:1] if len(set(shape.nodes)) == 1 else shape.nodes
            yield f" --nodes {','.join(map(str, counts))}"
        yield f" --code {shape.code}" * (shape.code != default.code)
        yield " --spread" * shape.spread
        yield f" --port {self.port}" * (self.port != DEFAULT_PORT)


def _container(**more: object) -> Service:
    names = {"dns": LOOPBACK, "dns_opt": ["timeout:1", "attempts:1"], "dns_search": "."}
    return {"image": _IMAGE, "pull_policy": "never", "init": True, **names, **more}


def _server(role: str, cluster: str | None, port: int, flags: list[str], **more: object) -> Service:
    return _container(
        command=[role, "--data=/data", "--host=0.0.0.0", f"--port={_PORT}", *flags],
        ports=[f"{LOOPBACK}:{port}:{_PORT}"],
        labels={"decastore.role": role} | ({"decastore.cluster": cluster} if cluster else {}),
        healthcheck={
            "test": ["CMD", "is-alive", str(_PORT)],
            "interval": "3s",
            "start_period": "2m",
        },
        restart="unless-stopped",
        **more,
    )


def _once_healthy(name: str) -> Service:
    return {name: {"condition": "service_healthy"}}


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True

    def represent_sequence(self, tag: str, sequence: Any, flow_style: bool | None = None) -> Any:
        return super().represent_sequence(tag, sequence, len(repr(sequence)) < _SHORT_LIST_WIDTH)
