"""The stores that a seed may play with. Small ones are quick, so they come up more often."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Shape:
    code: str
    clusters: int
    nodes: int
    """In each cluster."""
    spread: bool
    tolerated_nodes: int
    """Any so many nodes may be lost when data was placed with all nodes usable."""
    weight: int


SHAPES = (
    Shape("6,4x6,4", clusters=3, nodes=2, spread=False, tolerated_nodes=2, weight=10),
    Shape("5,3x6,4", clusters=3, nodes=2, spread=True, tolerated_nodes=2, weight=4),
    Shape("4,2x4,2", clusters=2, nodes=3, spread=False, tolerated_nodes=1, weight=4),
    Shape("8,6x7,6", clusters=4, nodes=2, spread=False, tolerated_nodes=1, weight=4),
    Shape("12,10x12,10", clusters=4, nodes=3, spread=False, tolerated_nodes=2, weight=1),
)
