"""What a store can be asked to survive, and the layout that achieves it."""

from dataclasses import dataclass
from typing import Literal

from decastore_coding.codes import ProductCode

Survive = Literal["cluster", "cluster+node", "2-clusters"]
SURVIVE_CHOICES: tuple[Survive, ...] = ("cluster", "cluster+node", "2-clusters")
"""From the weakest to the strongest. Each includes those before it."""

SURVIVE_PHRASES: dict[Survive, str] = {
    "cluster": "a cluster",
    "cluster+node": "a cluster and a node",
    "2-clusters": "two clusters",
}

MAX_SLOTS = 256
"""The most nodes of one cluster that a stripe uses, so that a slot fits in a byte."""


def includes(reached: Survive, goal: Survive) -> bool:
    """Whether a layout that survives `reached` survives `goal` too."""
    return SURVIVE_CHOICES.index(reached) >= SURVIVE_CHOICES.index(goal)


@dataclass(frozen=True)
class Margin:
    """What a coloring was designed to survive, and the placement that it was designed with."""

    survive: Survive
    slots: tuple[int, ...]
    """For each position, the number (from 0) of its node within its cluster."""


@dataclass(frozen=True)
class MarginLayout:
    """A code, with the cluster (`colors`) and the node (`margin.slots`) of each position."""

    code: ProductCode
    colors: tuple[int, ...]
    margin: Margin
