"""An estimate of the chance of losing any data in a year. MODEL says how it is made."""

import math
import random
from dataclasses import dataclass
from functools import cache
from itertools import combinations

from decastore_coding.errors import InvalidCode
from decastore_coding.margins.feasibility import check_margin_possible
from decastore_coding.margins.goals import Survive
from decastore_coding.planning.schemes import Scheme

MODEL = (
    "Nodes and whole clusters are destroyed independently, at the given yearly rates. Each stays "
    "lost for its replacement time, and then for its repair: its reads per chunk times a node's "
    "data, at the repair rate. Data is lost when one more failure arrives than row-column decoding "
    "of the real placement can bear. The nodes form disjoint groups of one stripe's width. Rot, "
    "correlated disks, bugs and people are left out: compare the figures, and do not promise them."
)

_YEAR_S = 365.25 * 86400
_MAX_SUBSETS = 20_000
_SAMPLED_SUBSETS = 4000
_DEPTH = 3
"""Losses are followed this many nodes past the fewest that can be fatal."""


@dataclass(frozen=True)
class Site:
    """The hardware to choose a code for, with its storage budget and its failure rates."""

    clusters: int
    nodes: int
    """The number of nodes in each cluster."""
    max_overhead: float = 1.5
    node_failures: float = 0.02
    """The failures of one node in a year."""
    cluster_failures: float = 0.01
    """How often one cluster is destroyed in a year. A passing outage does not count."""
    node_bytes: int = 8 * 10**12
    repair_rate: int = 100 * 10**6
    """The bytes a second that the repair of one node can read."""
    node_replacement_s: float = 3600
    cluster_replacement_s: float = 7 * 86400
    survive: Survive = "cluster"
    """The loss that a scheme must survive to be recommended."""

    def __post_init__(self) -> None:
        if not (2 <= self.clusters <= 64 and 1 <= self.nodes <= 10**6):
            raise InvalidCode("Give 2 to 64 clusters, each with at least one node.")
        if not 1 < self.max_overhead < 100:
            raise InvalidCode("The storage budget is bytes stored per byte of data, such as 1.5.")
        if not (0 <= self.node_failures < 100 and 0 <= self.cluster_failures < 100):
            raise InvalidCode("A failure rate is a number of failures a year, such as 0.02.")
        if self.survive != "cluster":
            check_margin_possible(None, (self.nodes,) * self.clusters, self.survive)


def tolerated_clusters(scheme: Scheme) -> int:
    """The number of whole clusters that a scheme can lose, as far as the estimate is concerned.

    Only runs of consecutive clusters are tried, since every scheme here treats its clusters nearly
    alike. `Scheme.tolerated_clusters` is the number that holds whichever clusters are lost.
    """
    count = len(set(scheme.homes))
    for lost in range(1, count + 1):
        for first in range(count):
            if scheme.loses(
                [n for n, home in enumerate(scheme.homes) if (home - first) % count < lost]
            ):
                return lost - 1
    return count


def yearly_loss(scheme: Scheme, site: Site) -> float:
    """The estimated probability that the site loses any data in a year."""
    clusters, width = len(set(scheme.homes)), len(scheme.homes)
    copying_s = site.node_bytes / site.repair_rate
    node_down = _down(site.node_failures, site.node_replacement_s + scheme.node_reads * copying_s)
    cluster_down = _down(
        site.cluster_failures, site.cluster_replacement_s + scheme.cluster_reads * copying_s
    )

    @cache
    def fatal(lost_clusters: int, lost_nodes: int) -> float:
        return _fatal_share(scheme, lost_clusters, lost_nodes)

    per_year = 0.0
    for c in range(min(clusters, tolerated_clusters(scheme) + 1)):
        left = width * (clusters - c) // clusters
        for j in range(min(left, scheme.tolerated_nodes + _DEPTH) + 1):
            chance = _binomial(clusters, c, cluster_down) * _binomial(left, j, node_down)
            by_node = (left - j) * site.node_failures * max(0, fatal(c, j + 1) - fatal(c, j))
            # Some of the nodes that are down lie inside the cluster that goes next.
            outside = 1 - 1 / (clusters - c)
            after = sum(_binomial(j, i, outside) * fatal(c + 1, i) for i in range(j + 1))
            by_cluster = (clusters - c) * site.cluster_failures * max(0, after - fatal(c, j))
            per_year += chance * (by_node + by_cluster)
            if fatal(c, j + 1) == 1:
                break
    return -math.expm1(-per_year * site.clusters * site.nodes / width)


def _down(failures: float, duration_s: float) -> float:
    """The fraction of the time for which something is down, given its failures in a year."""
    ratio = failures * duration_s / _YEAR_S
    return ratio / (1 + ratio)


def _binomial(count: int, chosen: int, chance: float) -> float:
    return math.comb(count, chosen) * chance**chosen * (1 - chance) ** (count - chosen)


def _fatal_share(scheme: Scheme, lost_clusters: int, lost_nodes: int) -> float:
    """The fraction of the ways to lose so many clusters, and so many other nodes, that
    lose data.
    """
    if lost_clusters == 0 and lost_nodes <= scheme.tolerated_nodes:
        return 0.0
    rng, count = random.Random(0), len(set(scheme.homes))
    starts = range(min(count, 4) if lost_clusters else 1)
    shares = []
    for first in starts:
        gone = [n for n, home in enumerate(scheme.homes) if (home - first) % count < lost_clusters]
        rest = sorted(set(range(len(scheme.homes))).difference(gone))
        size = min(lost_nodes, len(rest))
        ways = math.comb(len(rest), size)
        if ways * len(starts) <= _MAX_SUBSETS:
            shares.append(
                sum(scheme.loses([*gone, *more]) for more in combinations(rest, size)) / ways
            )
        else:
            tries = _SAMPLED_SUBSETS // len(starts)
            hits = sum(scheme.loses(gone + rng.sample(rest, size)) for _ in range(tries))
            shares.append(max(hits / tries, 1 / ways))
    return sum(shares) / len(shares)
