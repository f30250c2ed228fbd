"""Writes the Compose file for a shape of store. No I/O."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import Any, Self

import yaml

from decastore_deploy.compose.earlier import HEADER, EarlierFile
from decastore_deploy.compose.health_checks import paced
from decastore_deploy.ports import LOOPBACK
from decastore_deploy.shape import JOIN_RUNNING_ETCD, Shape, etcd_flags
from decastore_protocol.errors import InvalidRequest

Service = dict[str, Any]

DEFAULT_PORT = 7400
WORKER_GRACE = "2m"

_PORT = 7400
"""The port that every decastore server listens on inside its container."""
_NODE_SECRET = "/secrets/node/node.secret"
_ADMIN_TOKEN = "/secrets/client/admin.token"
_STORE_KEY = "/secrets/store/store.key"
_ETCD_PASSWORD = "/secrets/client/etcd.password"
_REPLACE_MEMBER = "replace-etcd-member"
_COMPLETED = "service_completed_successfully"
_SHORT_LIST_WIDTH = 70

_PREAMBLE = """\
{command}
#
# Nodes always have --init here. Docker starts no container whose volume fails to mount, so an
# empty volume is a new one. The DNS settings keep the name of a dead container from being looked
# up outside, and make it fail within a second. Only the client starts as root, in order to become
# the owner of the folder that it writes into.

"""


@dataclass(frozen=True)
class ComposeFile:
    shape: Shape
    port: int = DEFAULT_PORT
    """The first of the ports on the host, of which there is one for each server."""
    context: str = "."
    """The path from the file to the root of the repository."""
    coordinator_flags: tuple[str, ...] = ()
    encrypt: bool = False
    kept_ports: Mapping[str, int] = field(default_factory=dict)
    """The ports that servers had in an earlier file."""
    paced_health_checks: bool = False

    def __post_init__(self) -> None:
        for name in self.shape.clusters:
            if not re.fullmatch(r"[a-z0-9][a-z0-9-]{0,39}", name):
                raise InvalidRequest(
                    f"Cluster {name!r} cannot be part of a host name. Use up to 40 ASCII letters, "
                    "digits and dashes."
                )
        if not 0 < self.port <= max(self.ports.values()) < 65536:
            raise InvalidRequest(f"{self.port_count} ports from {self.port} do not fit. Go lower.")

    def replacing(self, earlier: EarlierFile | None) -> Self:
        """This file with the ports and the etcd of an earlier one, if it can serve that store."""
        if earlier is None or not earlier.can_become(self.shape):
            return self
        same_range = self.port == (earlier.first_port or DEFAULT_PORT)
        kept_ports = earlier.ports if same_range else {}
        return replace(self, shape=earlier.with_homes(self.shape), kept_ports=kept_ports)

    @cached_property
    def ports(self) -> dict[str, int]:
        """The port of each server on the host.

        A new server gets none that the earlier file used, since a container may still have it.
        """
        names = [*self.shape.coordinators(), *(name for name, _ in self.shape.members()), "s3"]
        unused = count(max(self.kept_ports.values(), default=self.port - 1) + 1)
        return {name: self.kept_ports.get(name) or next(unused) for name in names}

    @property
    def port_count(self) -> int:
        return len(self.ports)

    @property
    def s3_port(self) -> int:
        return self.ports["s3"]

    @property
    def host_urls(self) -> list[str]:
        """The coordinators' URLs, as the host reaches them."""
        return [f"http://{LOOPBACK}:{self.ports[name]}" for name in self.shape.coordinators()]

    def text(self) -> str:
        services = dict(self._services())
        volumes: dict[str, Service] = {}
        for service in services.values():
            if self.paced_health_checks and "healthcheck" in service:
                service["healthcheck"] = paced(service["healthcheck"])
            for name, path, *_ in (mount.split(":") for mount in service["volumes"]):
                if path != "/work":
                    volumes[name] = {"labels": service["labels"]} if path == "/data" else {}
        document = {"name": self._name, "services": services, "volumes": volumes}
        body = yaml.dump(document, Dumper=_Dumper, sort_keys=False)
        return _PREAMBLE.format(command=HEADER + "".join(self._flags())) + body

    def _services(self) -> Iterator[tuple[str, Service]]:
        services = {
            name: self._etcd(name, cluster) for name, cluster in self.shape.etcd_members().items()
        }
        for name, home in self.shape.coordinators().items():
            services[name] = self._coordinator(name, home, self.ports[name])
        for name, cluster in self.shape.members():
            services[name] = self._node(name, cluster, self.ports[name])
        if self.shape.homes.etcd_latecomers:
            services[_REPLACE_MEMBER] = self._member_replacement()
        services["s3"] = self._gateway()
        services.update(self._clients())
        arguments = ["BASE_IMAGE", "WHEELS", "USER_ID"]
        if self.shape.ha:
            arguments.append("ETCD=true")
        build = {"context": self.context, "dockerfile": "deploy/Dockerfile", "args": arguments}
        image = f"${{DECASTORE_IMAGE:-{self._name}:local}}"
        for index, (name, service) in enumerate(services.items()):
            yield name, {"image": image, **({} if index else {"build": build}), **service}

    @property
    def _name(self) -> str:
        return "decastore-ha" if self.shape.ha else "decastore"

    @property
    def _coordinator_urls(self) -> str:
        return ",".join(f"http://{name}:{_PORT}" for name in self.shape.coordinators())

    @property
    def _once_serving(self) -> Service:
        return {name: {"condition": "service_healthy"} for name in self.shape.coordinators()}

    @property
    def _etcd_peers(self) -> dict[str, str]:
        return {name: f"http://{name}:2380" for name in self.shape.etcd_members()}

    def _etcd_urls(self, nearest_to: str | None = None) -> str:
        return ",".join(f"http://{name}:2379" for name in self.shape.etcd_members(nearest_to))

    def _member_replacement(self) -> Service:
        return _container(
            entrypoint=["python", "-m", "decastore_deploy.etcd_members"],
            command=[_ETCD_PASSWORD, self._etcd_urls(), ",".join(self._etcd_peers.values())],
            volumes=["admin-token:/secrets/client:ro"],
            depends_on=self._once_serving,
        )

    def _etcd(self, name: str, cluster: str) -> Service:
        latecomers = self.shape.homes.etcd_latecomers
        # Only the newest member waits, since the replacement needs a quorum of the others.
        waits = {"depends_on": {_REPLACE_MEMBER: {"condition": _COMPLETED}}}
        listening = [
            "--listen-client-urls=http://0.0.0.0:2379",
            "--listen-peer-urls=http://0.0.0.0:2380",
        ]
        return _container(
            entrypoint=["etcd"],
            command=[
                "--data-dir=/data/etcd",
                *listening,
                *etcd_flags(name, f"http://{name}:2379", self._etcd_peers),
                *([JOIN_RUNNING_ETCD] if cluster in latecomers else []),
            ],
            labels={"decastore.role": "etcd", "decastore.cluster": cluster},
            healthcheck={
                "test": ["CMD", "is-alive", "2379", "/version"],
                "interval": "5s",
                "start_period": "2m",
            },
            restart="unless-stopped",
            volumes=[f"{name}:/data"],
            **(waits if cluster in latecomers[-1:] else {}),
        )

    def _coordinator(self, name: str, cluster: str | None, port: int) -> Service:
        flags = [f"--secret-file={_NODE_SECRET}", f"--admin-token-file={_ADMIN_TOKEN}"]
        flags += [f"--store-key-file={_STORE_KEY}", *(["--encrypt"] if self.encrypt else [])]
        flags += [*self.shape.coordinator_flags(), *self.coordinator_flags]
        if self.shape.ha:
            flags.append(f"--etcd={self._etcd_urls(cluster)}")
            flags += [f"--etcd-password-file={_ETCD_PASSWORD}", "--etcd-enable-auth"]
        volumes = [f"{name}:/data", "node-secret:/secrets/node", "admin-token:/secrets/client"]
        volumes.append("store-key:/secrets/store")
        service = _server("coordinator", cluster, port, flags, volumes=volumes)
        first = next(iter(self.shape.coordinators()))
        if self.shape.survive != "cluster" and name != first:  # One search for a layout is enough.
            service["depends_on"] = {first: self._once_serving[first]}
        return service

    def _node(self, name: str, cluster: str, port: int) -> Service:
        return _server(
            "node",
            cluster,
            port,
            [
                "--init",
                f"--name={name}",
                f"--cluster={cluster}",
                f"--coordinators={self._coordinator_urls}",
                f"--secret-file={_NODE_SECRET}",
                f"--advertise=http://{name}:{_PORT}",
                f"--advertise-external=http://{LOOPBACK}:{port}",
            ],
            volumes=[f"{name}:/data", "node-secret:/secrets/node:ro"],
            depends_on=self._once_serving,
        )

    def _gateway(self) -> Service:
        flags = [f"--coordinators={self._coordinator_urls}", f"--token-file={_ADMIN_TOKEN}"]
        volumes = ["admin-token:/secrets/client:ro"]
        return _server(
            "s3", None, self.s3_port, flags, volumes=volumes, depends_on=self._once_serving
        )

    def _clients(self) -> Iterator[tuple[str, Service]]:
        settings = {
            "DECASTORE_COORDINATORS": self._coordinator_urls,
            "DECASTORE_TOKEN_FILE": _ADMIN_TOKEN,
            "DECASTORE_PUBLISHED": ",".join(self.host_urls),
            "DECASTORE_S3_URL": f"http://{LOOPBACK}:{self.s3_port}",
        }
        token = "admin-token:/secrets/client:ro"
        # The client depends on nothing, or running it would start what was killed on purpose.
        client = _container(environment=settings, volumes=[token])
        worker = {
            "command": ["repair", "--watch", f"--grace=${{DECASTORE_GRACE:-{WORKER_GRACE}}}"],
            "restart": "unless-stopped",
            "healthcheck": {"test": ["CMD", "decastore", "ls", "--limit=1"], "interval": "15s"},
            "depends_on": self._once_serving | {"link": {"condition": _COMPLETED}},
        }
        yield (
            "link",
            client | {"command": ["dashboard"], "depends_on": self._once_serving},
        )
        for cluster in self.shape.clusters:
            located = {
                "environment": settings
                | {
                    "DECASTORE_CLUSTER": cluster,
                    "DECASTORE_MINIMIZE": "${DECASTORE_MINIMIZE:-reads}",
                },
                "labels": {"decastore.role": "worker", "decastore.cluster": cluster},
            }
            yield f"worker-{cluster}", client | worker | located
        on_demand = {
            "profiles": ["client"],
            "user": "root",
            "entrypoint": ["as-folder-owner"],
            "command": ["--help"],
            "working_dir": "/work",
            "volumes": [token, f"{self.context}:/work"],
        }
        yield "client", client | on_demand

    def _flags(self) -> Iterator[str]:
        """Yields the flags of `decastore deploy compose` that would write this file."""
        shape, default = self.shape, Shape()
        if shape.clusters != default.clusters:
            yield f" --clusters {','.join(shape.clusters)}"
        if set(shape.nodes) != set(default.nodes):
            counts = shape.nodes[:1] if len(set(shape.nodes)) == 1 else shape.nodes
            yield f" --nodes {','.join(map(str, counts))}"
        if shape.code != replace(shape, code="").code:
            yield f" --code {shape.code}"
        if shape.survive != default.survive:
            yield f" --survive {shape.survive}"
        if shape.spread:
            yield " --spread"
        if shape.ha:
            yield " --ha"
        if self.encrypt:
            yield " --encrypt"
        if self.port != DEFAULT_PORT:
            yield f" --port {self.port}"


def _container(**more: object) -> Service:
    names = {"dns": LOOPBACK, "dns_opt": ["timeout:1", "attempts:1"], "dns_search": "."}
    return {"pull_policy": "never", "init": True, **names, **more}


def _server(role: str, cluster: str | None, port: int, flags: list[str], **more: object) -> Service:
    data, liveness = ([], "/_livez") if role == "s3" else (["--data=/data"], "/livez")
    return _container(
        command=[role, *data, "--host=0.0.0.0", f"--port={_PORT}", *flags],
        ports=[f"{LOOPBACK}:{port}:{_PORT}"],
        labels={"decastore.role": role} | ({"decastore.cluster": cluster} if cluster else {}),
        healthcheck={
            "test": ["CMD", "is-alive", str(_PORT), liveness],
            "interval": "5s",
            "start_period": "2m",
        },
        restart="unless-stopped",
        **more,
    )


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True

    def represent_sequence(self, tag: str, sequence: Any, flow_style: bool | None = None) -> Any:
        return super().represent_sequence(tag, sequence, len(repr(sequence)) < _SHORT_LIST_WIDTH)
