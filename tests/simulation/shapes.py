"""The shapes that a store may have. Small ones are quick, so they come up more often."""

from dataclasses import dataclass, replace

from decastore_protocol.limits import default_clusters

CLUSTER_NAMES = default_clusters(6)


@dataclass(frozen=True)
class Shape:
    code: str
    clusters: tuple[str, ...]
    nodes: int
    """In each cluster."""
    tolerated_nodes: int
    """Any so many nodes may be lost when data was placed with all nodes usable."""
    spread: bool = False
    survive: str = "cluster"

    @property
    def clusters_survived(self):
        return 2 if self.survive == "2-clusters" else 1


def _shape(code, clusters, **traits):
    return Shape(code, CLUSTER_NAMES[:clusters], **traits)


WEIGHTS = {
    _shape("6,4x6,4", 3, nodes=2, tolerated_nodes=2): 8,
    _shape("6,4x6,4", 3, nodes=2, tolerated_nodes=2, spread=True): 2,
    _shape("5,3x6,4", 3, nodes=2, tolerated_nodes=2, spread=True): 3,
    _shape("8,6x7,6", 4, nodes=2, tolerated_nodes=1): 4,
    _shape("4,2x4,2", 2, nodes=2, tolerated_nodes=1): 1,
    _shape("4,2x4,2", 3, nodes=2, tolerated_nodes=2, survive="cluster+node"): 3,
    _shape("6,4x6,4", 4, nodes=2, tolerated_nodes=2, survive="cluster+node"): 2,
    _shape("4,2x4,2", 4, nodes=2, tolerated_nodes=2, survive="2-clusters"): 3,
    _shape("5,3x5,3", 5, nodes=2, tolerated_nodes=2, survive="2-clusters"): 1,
    _shape("4,2x4,2", 2, nodes=3, tolerated_nodes=1): 3,
    _shape("6,4x6,4", 3, nodes=3, tolerated_nodes=2): 1,
    _shape("12,10x12,10", 4, nodes=3, tolerated_nodes=2): 1,
}


def first_shape(rng):
    return _weighted_choice(rng, list(WEIGHTS))


def next_shape(rng, shape):
    """Another shape, for which at most one cluster joins and at most one leaves."""
    count = len(shape.clusters)
    others = [
        other
        for other in WEIGHTS
        if other.nodes == shape.nodes
        and abs(len(other.clusters) - count) <= 1
        and replace(other, clusters=shape.clusters) != shape
    ]
    new = _weighted_choice(rng, others)
    kept = list(shape.clusters)
    if len(new.clusters) < count or (len(new.clusters) == count and rng.random() < 0.25):
        kept.remove(rng.choice(kept))
    unused = [name for name in CLUSTER_NAMES if name not in shape.clusters]
    return replace(new, clusters=(*kept, *unused)[: len(new.clusters)])


def _weighted_choice(rng, shapes):
    return rng.choices(shapes, [WEIGHTS[shape] for shape in shapes])[0]
