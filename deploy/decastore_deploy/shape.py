"""The shape of a store to deploy: its clusters, their nodes, its code and its catalog's servers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from decastore_coding.codes import ProductCode
from decastore_coding.margins.feasibility import check_margin_possible, default_code
from decastore_coding.margins.goals import Survive
from decastore_protocol.errors import InvalidRequest
from decastore_protocol.limits import MAX_CLUSTERS, canonical_name, default_clusters

MAX_NODES = 1000
ETCD_MEMBERS = 3
JOIN_RUNNING_ETCD = "--initial-cluster-state=existing"


@dataclass(frozen=True)
class Homes:
    """The clusters in which the catalog's servers run, in a store with `ha`."""

    coordinators: tuple[str, ...]
    etcd: tuple[str, ...]
    etcd_latecomers: tuple[str, ...] = ()
    """Those of `etcd` whose member took the place of another, and so joins a running etcd."""

    def towards(self, clusters: Sequence[str]) -> Self:
        """The next step to a store of these clusters.

        Each gets a coordinator. Members of etcd stay where they are, unless their cluster is gone
        and another has none. Only one moves in a step, because the other two are the quorum.
        """
        gone = [name for name in self.etcd if name not in clusters]
        free = [name for name in clusters if name not in self.etcd]
        if not (gone and free):
            return replace(self, coordinators=tuple(clusters))
        etcd = (*(name for name in self.etcd if name != gone[0]), free[0])
        latecomers = (*(name for name in self.etcd_latecomers if name in etcd), free[0])
        return type(self)(tuple(clusters), etcd, latecomers)


@dataclass(frozen=True)
class Shape:
    clusters: tuple[str, ...] = default_clusters(4)
    nodes: tuple[int, ...] = (3,)
    """One count for all clusters, or one for each."""
    code: str = ""
    """Empty asks for the cheapest. With a margin it stays so: only a search can name that code."""
    spread: bool = False
    ha: bool = False
    """A coordinator in each cluster, and a member of etcd in the first three."""
    survive: Survive = "cluster"
    moved_homes: Homes | None = None
    """Where those servers are instead, once the clusters have changed."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "nodes", counts_for(self.clusters, self.nodes))
        if not self.code and self.survive == "cluster":
            object.__setattr__(self, "code", str(default_code(len(self.clusters))))

    @classmethod
    def requested(cls, options: Mapping[str, Any]) -> Self:
        """The shape of a new store. Raises an error that gives the reason if it can have none.

        `options` are fields, except that `clusters` may be a number.
        """
        if isinstance(count := options.get("clusters"), int):
            options = {**options, "clusters": default_clusters(count)}
        shape = cls(**options)
        check_node_count(sum(shape.nodes))
        if shape.ha and len(shape.clusters) < ETCD_MEMBERS:
            raise InvalidRequest("etcd needs three clusters to survive one. Add one, or drop --ha.")
        code = ProductCode.parse(shape.code) if shape.code else None
        check_margin_possible(code, shape.nodes, shape.survive)
        return shape

    @property
    def counts(self) -> dict[str, int]:
        """The number of nodes in each cluster."""
        return dict(zip(self.clusters, self.nodes, strict=True))

    @property
    def homes(self) -> Homes:
        if not self.ha:
            return Homes((), ())
        return self.moved_homes or Homes(self.clusters, self.clusters[:ETCD_MEMBERS])

    def members(self) -> Iterator[tuple[str, str]]:
        """The name and the cluster of each node."""
        return named_nodes(self.counts)

    def coordinators(self) -> dict[str, str | None]:
        """Maps each coordinator's name to its cluster, which is None without `ha`."""
        return {f"coordinator-{c}": c for c in self.homes.coordinators} or {"coordinator": None}

    def etcd_members(self, nearest_to: str | None = None) -> dict[str, str]:
        """Maps each etcd member's name to its cluster, with the one in `nearest_to` first."""
        clusters = sorted(self.homes.etcd, key=lambda c: c != nearest_to)
        return {f"etcd-{cluster}": cluster for cluster in clusters}

    def coordinator_flags(self) -> list[str]:
        flags = [f"--clusters={','.join(self.clusters)}"]
        if self.code:
            flags.append(f"--code={self.code}")
        if self.spread:
            flags.append("--spread")
        if self.survive != "cluster":
            # A cluster that was started by hand has no node here, and at least one elsewhere.
            counts = ",".join(str(max(count, 1)) for count in self.nodes)
            flags += [f"--survive={self.survive}", f"--nodes={counts}"]
        return flags


def counts_for(clusters: Sequence[str], nodes: tuple[int, ...]) -> tuple[int, ...]:
    """A count of nodes for each cluster, from that or from one count for all."""
    if len(nodes) not in (1, len(clusters)):
        raise InvalidRequest(
            f"There are {len(clusters)} clusters and {len(nodes)} counts of nodes. "
            "Give one count, or one for each cluster."
        )
    return nodes * len(clusters) if len(nodes) == 1 else nodes


def check_node_count(total: int) -> None:
    if total > MAX_NODES:
        raise InvalidRequest(f"One machine takes at most {MAX_NODES} nodes. Ask for fewer.")


def named_nodes(counts: Mapping[str, int]) -> Iterator[tuple[str, str]]:
    """The name and the cluster of each node, given how many each cluster has."""
    for cluster, count in counts.items():
        yield from ((f"{cluster}-{number + 1}", cluster) for number in range(count))


def etcd_flags(name: str, client_url: str, peer_urls: Mapping[str, str]) -> list[str]:
    """The flags of an etcd member, except for where it listens and where it keeps its data."""
    return [
        f"--name={name}",
        f"--advertise-client-urls={client_url}",
        f"--initial-advertise-peer-urls={peer_urls[name]}",
        "--initial-cluster=" + ",".join(f"{each}={url}" for each, url in peer_urls.items()),
        "--auto-compaction-retention=1h",
        "--pre-vote",  # Or a member that was cut off forces an election when it returns.
        "--bcrypt-cost=4",  # The password is 256 random bits, and needs no stretching.
        "--logger=zap",
        "--log-level=warn",
    ]


def parse_clusters(text: str) -> tuple[str, ...]:
    """A number of clusters, or their names with commas."""
    if text.isdecimal():
        names = default_clusters(min(int(text[:9]), MAX_CLUSTERS + 1))
    else:
        names = tuple(map(canonical_name, text.split(",")))
    if not 2 <= len(set(names)) == len(names) <= MAX_CLUSTERS:
        raise InvalidRequest(f"Give 2 to {MAX_CLUSTERS} clusters: a number, or different names.")
    return names


def parse_clusters_or_count(text: str) -> tuple[str, ...] | int:
    """Leaves a number as it is, since an existing store has names of its own."""
    names = parse_clusters(text)
    return len(names) if text.isdecimal() else names


def parse_nodes(text: str) -> tuple[int, ...]:
    counts = [count.strip() for count in text.split(",")]
    if not all(count.isdecimal() and len(count) < 9 and int(count) for count in counts):
        raise InvalidRequest("Every cluster needs a node. Give a count such as 3, or 3,3,2,4.")
    return tuple(map(int, counts))
