"""Ways to protect a stripe, each reduced to what the planner compares."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from math import comb
from typing import Literal

from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring
from decastore_coding.decoding.plan import plan_decode
from decastore_coding.margins.goals import MarginLayout, Survive
from decastore_coding.masks import mask_of
from decastore_coding.placement import tuned_tables
from decastore_coding.tolerance import tolerated_losses

Family = Literal["product", "reed-solomon", "lrc", "replication"]

_SAMPLED_NODES = 12
_MAX_TRIALS = 30_000  # losses of a cluster and some nodes


@dataclass(frozen=True)
class Scheme:
    family: Family
    name: str
    overhead: float
    homes: tuple[int, ...]
    """The cluster of each node that a stripe uses. A node is its index here."""
    loses: Callable[[Collection[int]], bool]
    """Tells whether the loss of the given nodes loses data."""
    tolerated_nodes: int
    tolerated_clusters: int
    nodes_after_cluster: int
    """How many nodes can be lost on top of a cluster, whichever they are."""
    node_reads: float
    """The chunks read for each one rebuilt after the loss of a node."""
    node_reads_across: float
    """Those of `node_reads` that come from other clusters."""
    cluster_reads: float
    """The chunks read for each one rebuilt after the loss of a cluster."""
    code: ProductCode | None = None
    spread: bool = False
    designed_for: Survive = "cluster"
    """The setting with which a store gets this layout."""
    colors: tuple[int, ...] = ()
    """For a product code, each position's cluster."""
    shares: tuple[frozenset[int], ...] = ()
    """For a product code, each node's positions."""

    @property
    def survives(self) -> Survive:
        """The strongest goal that the scheme reaches, whatever it was designed for."""
        if self.tolerated_clusters > 1:
            return "2-clusters"
        return "cluster+node" if self.nodes_after_cluster else "cluster"


def product(coloring: Coloring, nodes: int, *, spread: bool) -> Scheme:
    """A product code, with the placement and the repair reads that a real store would have."""
    code, colors = coloring.code, coloring.position_colors
    names = tuple(tuple(f"{c}/{n}" for n in range(nodes)) for c in range(coloring.colors))
    table = tuned_tables(code, colors, names, spread)[0]
    name = f"{code} spread" if spread else str(code)
    return replace(placed(code, colors, table), name=name, spread=spread)


def with_margin(layout: MarginLayout) -> Scheme:
    """A product code with a margin, on the nodes that it was designed for."""
    survive = layout.margin.survive
    scheme = placed(
        layout.code, layout.colors, list(zip(layout.colors, layout.margin.slots, strict=True))
    )
    return replace(scheme, name=f"{layout.code} {survive}", designed_for=survive)


def placed(code: ProductCode, colors: Sequence[int], table: Sequence[Hashable]) -> Scheme:
    """A product code with double diversity, given the cluster and the node of each position."""
    shares = [
        frozenset(p for p, each in enumerate(table) if each == name)
        for name in dict.fromkeys(table)
    ]
    masks = [mask_of(share, code.length) for share in shares]
    sampled = shares[:: -(-len(shares) // _SAMPLED_NODES)]
    reads = [(plan_decode(code, share, share).reads, colors[min(share)]) for share in sampled]
    rebuilt = sum(map(len, sampled))
    clusters = [frozenset(p for p, each in enumerate(colors) if each == c) for c in set(colors)]
    tolerated_clusters = tolerated_losses(code, clusters)
    return Scheme(
        family="product",
        name=str(code),
        overhead=code.overhead,
        homes=tuple(colors[min(share)] for share in shares),
        loses=lambda lost: bool(code.peel(sum(masks[node] for node in lost))),
        tolerated_nodes=tolerated_losses(code, shares),
        tolerated_clusters=tolerated_clusters,
        nodes_after_cluster=max(
            tolerated_clusters - 1, _nodes_after_cluster(code, clusters, masks)
        ),
        node_reads=sum(len(read) for read, _ in reads) / rebuilt,
        node_reads_across=sum(colors[p] != home for read, home in reads for p in read) / rebuilt,
        cluster_reads=sum(len(plan_decode(code, lost, lost).reads) for lost in clusters)
        / code.length,
        code=code,
        colors=tuple(colors),
        shares=tuple(shares),
    )


def _nodes_after_cluster(
    code: ProductCode, clusters: Sequence[frozenset[int]], nodes: Sequence[int]
) -> int:
    """Tries ever more of the masks `nodes` on top of each cluster, for as long as that is quick.

    So the answer may be too low, and is never too high.
    """
    losses = [mask_of(cluster, code.length) for cluster in clusters]
    count = 1
    while len(losses) * comb(len(nodes), count) <= _MAX_TRIALS and not any(
        code.peel(lost + sum(more))
        for lost in losses
        for more in combinations([node for node in nodes if not node & lost], count)
    ):
        count += 1
    return count - 1


def reed_solomon(clusters: int, each: int, k: int) -> Scheme:
    """A Reed-Solomon code with `each` shards in every cluster, one on a node."""
    n = clusters * each
    return Scheme(
        family="reed-solomon",
        name=f"RS({n},{k})",
        overhead=n / k,
        homes=tuple(node % clusters for node in range(n)),
        loses=lambda lost: len(lost) > n - k,
        tolerated_nodes=n - k,
        tolerated_clusters=(n - k) // each,
        nodes_after_cluster=n - k - each,
        node_reads=k,
        node_reads_across=max(0, k - each + 1),
        cluster_reads=k / each,
    )


def locally_repairable(clusters: int, groups: int, global_parities: int) -> Scheme:
    """A locally repairable code, assumed to be maximally recoverable.

    Each local group has one shard in every cluster, and one of those is its parity.
    """
    n = clusters * groups
    k = n - groups - global_parities

    def loses(lost: Collection[int]) -> bool:
        return len(lost) - len({node // clusters for node in lost}) > global_parities

    return Scheme(
        family="lrc",
        name=f"LRC({n},{k}), {groups} groups",
        overhead=n / k,
        homes=tuple(node % clusters for node in range(n)),
        loses=loses,
        tolerated_nodes=global_parities + 1,
        tolerated_clusters=1 + global_parities // groups,
        nodes_after_cluster=global_parities,
        node_reads=clusters - 1,
        node_reads_across=clusters - 1,
        cluster_reads=min(clusters - 1, k / groups),
    )


def replication(copies: int) -> Scheme:
    return Scheme(
        family="replication",
        name=f"{copies} copies",
        overhead=copies,
        homes=tuple(range(copies)),
        loses=lambda lost: len(lost) == copies,
        tolerated_nodes=copies - 1,
        tolerated_clusters=copies - 1,
        nodes_after_cluster=copies - 2,
        node_reads=1,
        node_reads_across=1,
        cluster_reads=1,
    )
