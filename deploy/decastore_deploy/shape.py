"""The shape of a store to deploy: its clusters, their nodes and its code."""

from collections.abc import Iterator
from dataclasses import dataclass

from decastore_coding.codes import ProductCode
from decastore_coding.feasibility import check_diversity_possible
from decastore_protocol.errors import InvalidRequest
from decastore_protocol.limits import MAX_CLUSTERS, canonical_name, default_clusters

MAX_NODES = 1000


@dataclass(frozen=True)
class Shape:
    clusters: tuple[str, ...] = default_clusters(4)
    nodes: tuple[int, ...] = (3,)
    """One count for all clusters, or one for each."""
    code: str = "12,10x12,10"
    spread: bool = False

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
        check_diversity_possible(ProductCode.parse(self.code), len(self.clusters))

    def members(self) -> Iterator[tuple[str, str]]:
        """The name and the cluster of each node."""
        for cluster, count in zip(self.clusters, self.nodes, strict=True):
            yield from ((f"{cluster}-{number + 1}", cluster) for number in range(count))

    def coordinator_flags(self) -> list[str]:
        flags = [f"--clusters={','.join(self.clusters)}", f"--code={self.code}"]
        return flags + ["--spread"] * self.spread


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
