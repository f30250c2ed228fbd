"""The losses of machines that each promise of survival stands for."""

from itertools import combinations, product

SURVIVALS = ("nothing", "node", "cluster", "cluster+node", "2-clusters")
"""What a put may report, weakest first."""


def weakest(survivals):
    return min(survivals, key=SURVIVALS.index)


def by_cluster(nodes):
    names = dict.fromkeys(node.cluster for node in nodes)
    return [[node for node in nodes if node.cluster == name] for name in names]


def losses(nodes, clusters=0, more_nodes=0):
    """Every way to lose so many whole clusters, and so many nodes besides."""
    groups = by_cluster(nodes)
    for whole, single in product(
        combinations(groups, min(clusters, len(groups))),
        combinations(nodes, min(more_nodes, len(nodes))),
    ):
        yield {*single}.union(*whole)


def fatal_loss(chunks, live, promise):
    """The names of some `live` nodes whose loss breaks the promise, or None if it holds.

    `promise` is one of SURVIVALS, or a pair: a number of clusters, and of nodes besides.
    """
    for lost in losses(live, *_COUNTS.get(promise, promise)):
        if not chunks.decode_from(set(live) - lost):
            return sorted(node.name for node in lost)
    return None


def require_survival(what, chunks, live, *promises):
    for promise in promises:
        lost = fatal_loss(chunks, live, promise)
        assert lost is None, f"{what} does not survive the loss of {lost}."


_COUNTS = dict(zip(SURVIVALS, [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0)], strict=True))
