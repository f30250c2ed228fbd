"""Decides what runs where, from an inventory and the previous run's decisions. No I/O.

Whatever the inventory leaves open stays as it was: a node keeps its name and its port, and a
coordinator, a worker or a gateway keeps its host. So adding or reordering hosts moves nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

from decastore_deploy.machines.hosts import Host
from decastore_deploy.machines.inventory import CatalogEngine, Inventory, StoreShape

GATEWAY_PORT = 7399
COORDINATOR_PORT = 7400
"""A host's nodes take the ports after this one."""


@dataclass(frozen=True)
class Node:
    name: str
    cluster: str
    host: str
    address: str
    disk: str
    port: int

    def is_on(self, host: Host) -> bool:
        """A host is recognized after a change of its name or of its address, but not of both."""
        return self.host == host.name or self.address == host.address


@dataclass(frozen=True)
class Deployment:
    nodes: tuple[Node, ...]
    former_nodes: tuple[Node, ...]
    """Those that have left the inventory. Their names are never given to another disk."""
    coordinators: tuple[str, ...]
    workers: tuple[str, ...]
    gateways: tuple[str, ...]
    catalog: CatalogEngine
    shape: StoreShape
    first_shape: StoreShape
    """The coordinators' settings keep this one, since they refuse any that contradict the store."""


def decide(inventory: Inventory, earlier: Deployment | None) -> Deployment:
    """Raises SettingsError for a change that would harm the store."""
    if earlier:
        _refuse_changed_clusters(inventory.hosts, earlier.nodes)
    known = [*earlier.nodes, *earlier.former_nodes] if earlier else []
    nodes = tuple(_name_nodes(inventory.hosts, known))
    names = {node.name for node in nodes}
    coordinators = inventory.coordinator.hosts or _default_coordinators(inventory, earlier)
    workers, gateways = inventory.worker.hosts, inventory.gateway.hosts
    if workers is None:
        workers = _one_in_each_cluster(inventory.hosts, earlier.workers if earlier else ())
    return Deployment(
        nodes=nodes,
        former_nodes=tuple(node for node in known if node.name not in names),
        coordinators=tuple(sorted(coordinators)),
        workers=tuple(sorted(workers)),
        # The hosts of coordinators hold the admin token anyway.
        gateways=tuple(sorted(coordinators if gateways is None else gateways)),
        catalog=inventory.catalog,
        shape=inventory.shape,
        first_shape=earlier.first_shape if earlier else inventory.shape,
    )


def _refuse_changed_clusters(hosts: Sequence[Host], nodes: Sequence[Node]) -> None:
    for host in hosts:
        for node in _nodes_on(host, hosts, nodes):
            if node.disk in host.disks and node.cluster != host.cluster:
                raise host.entry.error(
                    f"{node.disk} on {host.name} is node {node.name} of cluster {node.cluster}, "
                    f"and a node cannot move to {host.cluster}. Nothing was changed. Drain the "
                    "host's nodes, run this without the host, and add it again with blank disks."
                )


def _nodes_on(host: Host, hosts: Sequence[Host], nodes: Sequence[Node]) -> list[Node]:
    """An address counts only if the node's host is gone, since addresses can change hands."""
    others = {each.name for each in hosts} - {host.name}
    return [node for node in nodes if node.is_on(host) and node.host not in others]


def _name_nodes(hosts: Sequence[Host], known: Sequence[Node]) -> Iterator[Node]:
    names = {node.name for node in known}
    claimed: set[str] = set()
    for host in hosts:
        own = _nodes_on(host, hosts, known)
        reserved_ports = {node.port for node in own}
        used_ports: set[int] = set()
        for disk in host.disks:
            same = (n for n in own if (n.disk, n.cluster) == (disk, host.cluster))
            node = next(
                (n for n in same if n.name not in claimed and n.port not in used_ports), None
            )
            if node is None:
                name = next(name for n in count(1) if (name := f"{host.name}-{n}") not in names)
                taken = reserved_ports | used_ports
                port = next(port for port in count(COORDINATOR_PORT + 1) if port not in taken)
                node = Node(name, host.cluster, host.name, host.address, disk, port)
            names.add(node.name)
            claimed.add(node.name)
            used_ports.add(node.port)
            yield replace(node, host=host.name, address=host.address)


def _default_coordinators(inventory: Inventory, earlier: Deployment | None) -> tuple[str, ...]:
    if inventory.catalog != "SQLite":
        return _one_in_each_cluster(inventory.hosts, earlier.coordinators if earlier else ())
    if earlier is None:
        return (inventory.hosts[0].name,)
    for host in inventory.hosts:
        if host.name in earlier.coordinators:
            return (host.name,)
    raise inventory.coordinator.entry.error(
        f"the coordinator's host {earlier.coordinators[0]} is gone from the inventory, and the "
        "catalog with it. Nothing was changed. Put it back, or name another in "
        "`coordinator: {hosts: [NAME]}`."
    )


def _one_in_each_cluster(hosts: Sequence[Host], preferred: Sequence[str]) -> tuple[str, ...]:
    chosen: dict[str, str] = {}
    for host in sorted(hosts, key=lambda host: host.name not in preferred):
        chosen.setdefault(host.cluster, host.name)
    return tuple(chosen.values())
