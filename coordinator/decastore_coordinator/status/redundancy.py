"""What the stripes on one placement have lost, and how much more they can lose."""

from collections.abc import Sequence
from dataclasses import dataclass

from decastore_coding.decoding.elimination import unsolvable
from decastore_coding.tolerance import tolerated_losses
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.state import State
from decastore_protocol.api.repair import Holding
from decastore_protocol.api.reports import Tolerance
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import Placement, Profile


@dataclass(frozen=True)
class Redundancy:
    """A placement, and the positions that some stripe on it cannot read now."""

    profile: Profile
    placement: Placement
    lost: frozenset[int]

    @property
    def decodes(self) -> bool:
        return not unsolvable(code_of(self.profile), self.lost)

    def nodes_tolerated(self) -> int:
        """How many more nodes, whichever they are, can be lost with row-column decoding alone.

        It is -1 if rows and columns cannot decode the stripe even now.
        """
        shares = [frozenset(share) for share in self.placement.shares().values()]
        return tolerated_losses(code_of(self.profile), shares, self.lost)

    def clusters_tolerated(self) -> int:
        colors = self.profile.colors
        shares = [frozenset(p for p, c in enumerate(colors) if c == color) for color in set(colors)]
        return tolerated_losses(code_of(self.profile), shares, self.lost)


async def redundancy_of(state: State, holding: Holding, node_map: NodeMap) -> Redundancy:
    placement = await state.layouts.placement(holding.placement)
    lost = node_map.out_of_reach(placement).union(holding.missing)
    return Redundancy(await state.layouts.profile(placement.profile), placement, lost)


def tolerance_of(redundancies: Sequence[Redundancy]) -> Tolerance:
    return Tolerance(
        clusters=max(0, min((e.clusters_tolerated() for e in redundancies), default=0)),
        nodes=max(0, min((e.nodes_tolerated() for e in redundancies), default=0)),
    )
