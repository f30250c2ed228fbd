"""The shape of a store to deploy: its clusters, their nodes and its code."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from decastore_coding.codes import ProductCode
from decastore_coding.search.feasibility import check_diversity_possible
from decastore_protocol.errors import InvalidRequest
from decastore_protocol.limits import MAX_CLUSTERS, canonical_name, default_clusters

MAX_NODES = 1000
ETCD_MEMBERS = 3


@dataclass(frozen=True)
class Shape:
    clusters: tuple[str, ...] = default_clusters(4)
    nodes: tuple[int, ...] = (3,)
    """One count for all clusters, or one for each."""
    code: str = "12,10x12,10"
    spread: bool = False
    ha: bool = False
    """A coordinator in each cluster, and a member of etcd in the first three."""

    def __post_init__(self) -> None:
        if len(self.nodes) == 1:
            object.__setattr__(self, "nodes", self.nodes * len(self.clusters))
        if len(self.nodes) != len(self.clusters):
            raise InvalidRequest(
                f"There are {len(self.clusters)} clusters and {len(self.nodes)} counts of nodes. "
                "Give one count, or one for each cluster."
            )
        if sum(self.nodes) > MAX_NODES:
            raise InvalidRequest(f"One machine takes at most {MAX_NODES} nodes. Ask for fewer.")
        if self.ha and len(self.clusters) < ETCD_MEMBERS:
            raise InvalidRequest("etcd needs three clusters to survive one. Add one, or drop --ha.")
        check_diversity_possible(ProductCode.parse(self.code), len(self.clusters))

    def members(self) -> Iterator[tuple[str, str]]:
        """The name and the cluster of each node."""
        for cluster, count in zip(self.clusters, self.nodes, strict=True):
            yield from ((f"{cluster}-{number + 1}", cluster) for number in range(count))

    def coordinators(self) -> dict[str, str | None]:
        """Maps each coordinator's name to its cluster, which is None without `ha`."""
        return {f"coordinator-{c}": c for c in self.clusters} if self.ha else {"coordinator": None}

    def etcd_members(self, nearest_to: str | None = None) -> dict[str, str]:
        """Maps each etcd member's name to its cluster, with the one in `nearest_to` first."""
        if not self.ha:
            return {}
        clusters = sorted(self.clusters[:ETCD_MEMBERS], key=lambda c: c != nearest_to)
        return {f"etcd-{cluster}": cluster for cluster in clusters}

    def coordinator_flags(self) -> list[str]:
        flags = [f"--clusters={','.join(self.clusters)}", f"--code={self.code}"]
        return [*flags, "--spread"] if self.spread else flags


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


def parse_nodes(text: str) -> tuple[int, ...]:
    counts = [count.strip() for count in text.split(",")]
    if not all(count.isdecimal() and len(count) < 9 and int(count) for count in counts):
        raise InvalidRequest("Every cluster needs a node. Give a count such as 3, or 3,3,2,4.")
    return tuple(map(int, counts))
