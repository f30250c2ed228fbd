"""The coordinators and etcd's members, and what losses the catalog's service survives. No I/O.

Objects can be served while one coordinator and a majority of etcd's members are up. A store with
one coordinator on SQLite is judged by its data alone: its catalog is rebuilt from the nodes.
PostgreSQL is named but not counted, since a coordinator cannot see whether it would fail over.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from urllib.parse import urlsplit

from decastore_coordinator.catalog.engine import EngineHealth
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.status.locations import (
    cluster_named_in,
    cluster_of,
    clusters_on_host,
    losses_survived,
    remote_host,
)
from decastore_coordinator.status.probes import Peer
from decastore_protocol.api.reports import Tolerance
from decastore_protocol.api.status import CoordinatorStatus, EtcdMemberStatus
from decastore_protocol.phrases import counted, listed, named_are

Servers = Sequence[CoordinatorStatus] | Sequence[EtcdMemberStatus]


@dataclass(frozen=True)
class CatalogServers:
    coordinators: tuple[CoordinatorStatus, ...]
    members: tuple[EtcdMemberStatus, ...]
    warnings: tuple[str, ...]
    database: str = ""

    @classmethod
    def of(
        cls, peers: Sequence[Peer], engine: EngineHealth, clusters: Sequence[str], node_map: NodeMap
    ) -> "CatalogServers":
        members = tuple(
            EtcdMemberStatus(
                name=replica.name,
                url=replica.url,
                cluster=cluster_of(replica.name, replica.url, clusters, node_map),
                state="up" if replica.up else "down",
                version=replica.version,
            )
            for replica in engine.replicas
        )
        coordinators = tuple(_coordinator_status(peer, clusters, node_map) for peer in peers)
        return cls(coordinators, members, engine.warnings, engine.database)

    @property
    def is_single(self) -> bool:
        return not self.members and len(self.coordinators) == 1

    @property
    def quorum(self) -> int:
        return len(self.members) // 2 + 1

    @property
    def all_up(self) -> bool:
        return not (_down(self.coordinators) or _down(self.members))

    def limit(self, data: Tolerance, node_map: NodeMap) -> Tolerance:
        """Lowers the tolerance of the data to what the coordinators and etcd also survive."""
        clusters, nodes = data.clusters, data.nodes
        for servers, needed in self._groups():
            live = [server for server in servers if server.state == "up"]
            clusters = min(clusters, losses_survived((s.cluster for s in live), needed))
            # The loss of a node's machine takes the servers that run on it, and no others.
            hosts = [remote_host(s.url) for s in live if clusters_on_host(s.url, node_map)]
            if (needed_there := needed - (len(live) - len(hosts))) > 0:
                nodes = min(nodes, losses_survived(hosts, needed_there))
        after_cluster = min(data.nodes_after_cluster or 0, nodes) if clusters else 0
        for servers, needed in self._groups():
            after_cluster = min(after_cluster, _hosts_after_cluster(servers, needed, node_map))
        return Tolerance(clusters, nodes, after_cluster)

    def notes(self) -> Iterator[str]:
        if down := _down(self.coordinators):
            yield (
                f"{named_are('Coordinator', down)} down, or cut off from the catalog. Start or "
                "resume what has stopped. Take one that is gone out of the nodes' settings."
            )
        if down := _down(self.members):
            spare = len(self.members) - len(down) - self.quorum
            outlook = ""
            if spare == 0:
                outlook = "One more loss would cost etcd its quorum. "
            elif spare < 0:  # Yet the catalog has just been read, or there would be no status.
                outlook = "Too few for a quorum answer at the URLs that they advertise. "
            yield f"{named_are('etcd member', down)} down. {outlook}Start what has stopped."
        yield from self.warnings

    def summary(self) -> str:
        if self.is_single and not self.database:
            return (
                "One coordinator keeps the catalog, in SQLite. Nothing is served while it is down; "
                "if it is lost, the catalog is rebuilt from the nodes."
            )
        words = f"{_up_of(self.coordinators, 'coordinator')} up"
        if self.members:
            words += f", and {_up_of(self.members, 'etcd member')}, where {self.quorum} must be"
        servers: list[CoordinatorStatus | EtcdMemberStatus] = [*self.coordinators, *self.members]
        unplaced = [s.name for s in servers if s.state == "up" and s.cluster is None]
        if unplaced and not self.is_single:
            words += f". The cluster of {listed(unplaced)} is not known, so the worst is assumed"
        if self.database:
            words += (
                f". The catalog is in {self.database}. Nothing is served while it is down, and "
                "what the store survives does not count it"
            )
        return words + "."

    def _groups(self) -> Iterator[tuple[Servers, int]]:
        """Each kind of server that the catalog depends on, and how many of them it needs."""
        if not self.is_single:
            yield self.coordinators, 1
        if self.members:
            yield self.members, self.quorum


def _coordinator_status(
    peer: Peer, clusters: Sequence[str], node_map: NodeMap
) -> CoordinatorStatus:
    folder = peer.folder if cluster_named_in(peer.folder, clusters) else ""
    return CoordinatorStatus(
        name=folder or urlsplit(peer.url).netloc or "this coordinator",
        url=peer.url,
        cluster=cluster_of(folder, peer.url, clusters, node_map),
        state="up" if peer.up else "down",
    )


def _down(servers: Servers) -> list[str]:
    return [server.name for server in servers if server.state == "down"]


def _up_of(servers: Servers, noun: str) -> str:
    return f"{len(servers) - len(_down(servers))} of {counted(len(servers), noun)}"


def _hosts_after_cluster(servers: Servers, needed: int, node_map: NodeMap) -> int:
    """How many nodes' machines can be lost after any one cluster, with `needed` servers left."""
    live = [server for server in servers if server.state == "up"]
    fewest = len(node_map.nodes)
    for cluster in {server.cluster for server in live}:
        left = [server for server in live if server.cluster != cluster]
        hosts = [remote_host(s.url) for s in left if clusters_on_host(s.url, node_map)]
        if (needed_there := needed - (len(left) - len(hosts))) > 0:
            fewest = min(fewest, losses_survived(hosts, needed_there))
    return fewest
