"""The losses that a margin must survive, as sets of nodes, and which of them are fatal.

Nodes are numbered across all clusters here, and `node_colors` gives the cluster of each. A layout
is `holders`, the node of each position, or `masks`, the positions of each node as a bit mask.
"""

from collections.abc import Iterable, Sequence
from itertools import combinations, islice

from decastore_coding.codes import ProductCode
from decastore_coding.margins.goals import Survive

Loss = tuple[int, ...]

MAX_TRIPLES = 20_000  # with more sets of three nodes than this, none is examined
MAX_FATAL_TRIPLES = 12  # with more of them fatal, a search does not try to survive them all


def clusters_of(node_colors: Sequence[int]) -> list[Loss]:
    """The nodes of each cluster."""
    return [
        tuple(node for node, each in enumerate(node_colors) if each == color)
        for color in range(max(node_colors) + 1)
    ]


def margin_losses(node_colors: Sequence[int], survive: Survive) -> list[Loss]:
    """Every largest loss that `survive` names."""
    clusters = clusters_of(node_colors)
    if survive == "cluster":
        return clusters
    if survive == "2-clusters":
        return [first + second for first, second in combinations(clusters, 2)]
    return [
        (*cluster, node)
        for color, cluster in enumerate(clusters)
        for node, home in enumerate(node_colors)
        if home != color
    ]


def masks_of(holders: Sequence[int], nodes: int) -> list[int]:
    masks = [0] * nodes
    for position, node in enumerate(holders):
        masks[node] |= 1 << position
    return masks


def fatal_losses(code: ProductCode, masks: Sequence[int], losses: Iterable[Loss]) -> list[Loss]:
    """The losses that row and column decoding does not recover from."""
    return [loss for loss in losses if code.peel(sum(masks[node] for node in loss))]


def fatal_triples(
    code: ProductCode, masks: Sequence[int], node_colors: Sequence[int]
) -> list[Loss]:
    """The fatal losses of three nodes in three clusters. A margin covers any other three."""
    if sum(sorted(mask.bit_count() for mask in masks)[-3:]) < code.distance:
        return []
    triples = (
        (a, b, c)
        for first, second, third in combinations(clusters_of(node_colors), 3)
        for a in first
        for b in second
        for c in third
    )
    examined = list(islice(triples, MAX_TRIPLES + 1))
    return fatal_losses(code, masks, examined) if len(examined) <= MAX_TRIPLES else []
