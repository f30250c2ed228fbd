"""What goes into the folder of a host, and into the client's. No I/O.

Each program brings the files that it needs, so a host gets no secret that none of its programs use.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from urllib.parse import urlsplit

import yaml

from decastore_deploy.machines import units
from decastore_deploy.machines.certificates import Certified
from decastore_deploy.machines.deployment import COORDINATOR_PORT, GATEWAY_PORT, Deployment, Node
from decastore_deploy.machines.hosts import Host
from decastore_deploy.machines.inventory import Inventory
from decastore_deploy.machines.store_secrets import (
    ADMIN_TOKEN,
    AUTHORITY_CERTIFICATE,
    NODE_SECRET,
    StoreSecrets,
)
from decastore_protocol.grants import NodeSecret

SERVER_CERTIFICATE = "server.pem"
SERVER_KEY = "server.key"
HOST_SETTINGS = units.SETTINGS_FOLDER.lstrip("/")
"""A host's folder holds its files at the paths that they get on the host."""
HOST_UNITS = units.UNITS_FOLDER.lstrip("/")

PRIVATE, PUBLIC, EXECUTABLE = 0o600, 0o644, 0o755


@dataclass(frozen=True)
class File:
    text: str = field(repr=False)
    mode: int = PUBLIC


@dataclass(frozen=True)
class _Program:
    unit: str
    unit_text: str
    files: Mapping[str, File]


@dataclass(frozen=True)
class Contents:
    inventory: Inventory
    deployment: Deployment
    secrets: StoreSecrets

    def server_names(self, host: Host) -> list[str]:
        """The names for the host's certificate. There are none if it runs no server."""
        names = [host.address, *host.aliases]
        if host.name in self.deployment.gateways:
            domains = self.inventory.gateway.settings.get("domains", [])
            return [*names, *domains, *(f"*.{domain}" for domain in domains)]
        return names if host.disks or host.name in self.deployment.coordinators else []

    def of_host(self, host: Host, server: Certified | None) -> dict[str, File]:
        """The files by their paths in the host's folder. There are none if it runs nothing."""
        programs = list(self._programs(host))
        if not programs:
            return {}
        settings = {name: file for program in programs for name, file in program.files.items()}
        settings[AUTHORITY_CERTIFICATE] = File(self.secrets.authority.certificate_pem)
        if server:
            settings[SERVER_CERTIFICATE] = File(server.certificate_pem)
            settings[SERVER_KEY] = File(server.key_pem, PRIVATE)
        script = units.install_script(host.name, (p.unit for p in programs), sorted(host.disks))
        return {
            **{f"{HOST_SETTINGS}/{name}": file for name, file in settings.items()},
            **{f"{HOST_UNITS}/{program.unit}": File(program.unit_text) for program in programs},
            "install": File(script, EXECUTABLE),
        }

    def of_client(self) -> dict[str, File]:
        settings = self._client_settings(None)
        if gateways := self._urls(self.deployment.gateways, GATEWAY_PORT, None):
            settings["s3_url"] = gateways[0]
        return {
            "client.yaml": _yaml(settings),
            AUTHORITY_CERTIFICATE: File(self.secrets.authority.certificate_pem),
            "metrics.token": File(NodeSecret(self.secrets.node_secret).metrics_token, PRIVATE),
            **self._secret(ADMIN_TOKEN),
        }

    def _programs(self, host: Host) -> Iterator[_Program]:
        if host.name in self.deployment.coordinators:
            yield self._coordinator(host)
        for node in sorted(self.deployment.nodes, key=lambda node: node.port):
            if node.host == host.name:
                yield self._node(host, node)
        if host.name in self.deployment.workers:
            settings = {**self._client_settings(host), **self.inventory.worker.settings}
            files = {"client.yaml": _yaml(settings), **self._secret(ADMIN_TOKEN)}
            yield _Program(units.WORKER_UNIT, units.worker_unit_text(), files)
        if host.name in self.deployment.gateways:
            settings = self._client_settings(host) | _server_settings(host, GATEWAY_PORT)
            settings |= self.inventory.gateway.settings
            files = {"s3.yaml": _yaml(settings), **self._secret(ADMIN_TOKEN)}
            yield _Program(units.GATEWAY_UNIT, units.gateway_unit_text(), files)

    def _coordinator(self, host: Host) -> _Program:
        role, shape = self.inventory.coordinator, self.deployment.first_shape
        settings = _server_settings(host, COORDINATOR_PORT) | {
            "data": units.COORDINATOR_DATA,
            "secret_file": NODE_SECRET,
            "admin_token_file": ADMIN_TOKEN,
            "clusters": list(shape.clusters),
        }
        if shape.code:
            settings["code"] = shape.code
        if shape.survive != "cluster":
            settings |= {"survive": shape.survive, "nodes": list(shape.nodes)}
        if shape.spread:
            settings["spread"] = True
        settings |= role.settings
        if members := role.settings.get("etcd"):
            near = {each.address for each in self.inventory.hosts if each.cluster == host.cluster}
            settings["etcd"] = sorted(members, key=lambda url: urlsplit(url).hostname not in near)
        files = {name: File(text, PRIVATE) for name, text in role.files.items()}
        files |= self._secret(NODE_SECRET) | self._secret(ADMIN_TOKEN)
        files["coordinator.yaml"] = _yaml(settings)
        return _Program(units.COORDINATOR_UNIT, units.coordinator_unit_text(), files)

    def _node(self, host: Host, node: Node) -> _Program:
        settings = {
            "name": node.name,
            "cluster": node.cluster,
            "data": node.disk,
            "advertise": host.url(node.port),
            "coordinators": self._urls(self.deployment.coordinators, COORDINATOR_PORT, host),
            "secret_file": NODE_SECRET,
            **_server_settings(host, node.port),
        }
        files = {units.node_settings_file(node): _yaml(settings), **self._secret(NODE_SECRET)}
        return _Program(units.node_unit(node), units.node_unit_text(node), files)

    def _client_settings(self, host: Host | None) -> dict[str, object]:
        return {
            "coordinators": self._urls(self.deployment.coordinators, COORDINATOR_PORT, host),
            "token_file": ADMIN_TOKEN,
            "ca_file": AUTHORITY_CERTIFICATE,
            **({"cluster": host.cluster} if host else {}),
        }

    def _urls(self, names: tuple[str, ...], port: int, caller: Host | None) -> list[str]:
        """The URLs of these hosts, with those in the caller's cluster first."""
        cluster = caller.cluster if caller else None
        hosts = [host for host in self.inventory.hosts if host.name in names]
        hosts.sort(key=lambda host: (host.cluster != cluster, host.name))
        return [host.url(port) for host in hosts]

    def _secret(self, name: str) -> dict[str, File]:
        return {name: File(self.secrets.texts()[name], PRIVATE)}


def _server_settings(host: Host, port: int) -> dict[str, object]:
    return {
        "host": host.listen,
        "port": port,
        "tls_cert": SERVER_CERTIFICATE,
        "tls_key": SERVER_KEY,
        "ca_file": AUTHORITY_CERTIFICATE,
    }


def _yaml(settings: Mapping[str, object]) -> File:
    return File(units.HEADER + yaml.safe_dump(dict(settings), sort_keys=False, allow_unicode=True))
