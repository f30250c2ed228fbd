"""What the stripes on one placement have lost, and how much more they can lose."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, product
from typing import get_args

from decastore_coding.decoding.elimination import unsolvable
from decastore_coding.masks import mask_of
from decastore_coding.tolerance import nodes_after_cluster, tolerated_losses
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.settings import WriteMargin
from decastore_coordinator.state import State
from decastore_protocol.api.coordinator import Layout
from decastore_protocol.api.repair import Holding
from decastore_protocol.api.reports import Survival, Tolerance
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import Placement, Profile

CACHED_SURVIVALS = 1024

_WEAKEST_FIRST = get_args(Survival)


@dataclass(frozen=True)
class Redundancy:
    """A placement, and the positions that some stripe on it cannot read now."""

    profile: Profile
    placement: Placement
    lost: frozenset[int]

    @classmethod
    def if_written(cls, layout: Layout, node_map: NodeMap) -> "Redundancy":
        """The redundancy that a stripe would have if it were written to this layout now."""
        nodes = layout.placement.nodes
        lost = frozenset(p for p, node in enumerate(nodes) if not node_map.nodes[node].writable)
        return cls(layout.profile, layout.placement, lost)

    @property
    def decodes(self) -> bool:
        return not unsolvable(code_of(self.profile), self.lost)

    def nodes_tolerated(self) -> int:
        """How many more nodes, whichever they are, can be lost with row-column decoding alone.

        It is -1 if rows and columns cannot decode the stripe even now.
        """
        return tolerated_losses(code_of(self.profile), self.by_node(), self.lost)

    def clusters_tolerated(self) -> int:
        return tolerated_losses(code_of(self.profile), self.profile.shares(), self.lost)

    def nodes_after_cluster(self) -> int:
        code = code_of(self.profile)
        return nodes_after_cluster(code, self.profile.shares(), self.by_node(), self.lost)

    @property
    def survives(self) -> Survival:
        """Costs far less than the counts above, and is cached, so every commit can afford it."""
        return _survival(self)

    def by_node(self) -> list[frozenset[int]]:
        return [frozenset(share) for share in self.placement.shares().values()]


@lru_cache(CACHED_SURVIVALS)
def _survival(redundancy: Redundancy) -> Survival:
    code = code_of(redundancy.profile)
    lost = mask_of(redundancy.lost, code.length)
    nodes = [mask_of(share, code.length) for share in redundancy.by_node()]
    clusters = [mask_of(share, code.length) for share in redundancy.profile.shares()]

    def survived(losses: Iterable[int]) -> bool:
        return not any(code.peel(lost | loss) for loss in losses)

    if not survived(clusters):
        return "node" if survived(nodes) else "nothing"
    if survived(first | second for first, second in combinations(clusters, 2)):
        return "2-clusters"
    pairs = (cluster | node for cluster, node in product(clusters, nodes))
    return "cluster+node" if survived(pairs) else "cluster"


def at_least(survives: Survival, wanted: Survival) -> bool:
    return _WEAKEST_FIRST.index(survives) >= _WEAKEST_FIRST.index(wanted)


def meets(redundancy: Redundancy, margin: WriteMargin) -> bool:
    return redundancy.decodes if margin == "none" else at_least(redundancy.survives, margin)


def weakest(survivals: Iterable[Survival]) -> Survival:
    return min(survivals, key=_WEAKEST_FIRST.index)


async def redundancy_of(state: State, holding: Holding, node_map: NodeMap) -> Redundancy:
    placement = await state.layouts.placement(holding.placement)
    lost = node_map.out_of_reach(placement).union(holding.missing)
    return Redundancy(await state.layouts.profile(placement.profile), placement, lost)


def tolerance_of(redundancies: Sequence[Redundancy]) -> Tolerance:
    return Tolerance(
        clusters=max(0, min((e.clusters_tolerated() for e in redundancies), default=0)),
        nodes=max(0, min((e.nodes_tolerated() for e in redundancies), default=0)),
        nodes_after_cluster=max(0, min((e.nodes_after_cluster() for e in redundancies), default=0)),
    )
