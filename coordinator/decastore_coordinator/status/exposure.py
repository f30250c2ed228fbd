"""What the stripes on one placement have lost, and how much more they can lose."""

from collections.abc import Sequence
from dataclasses import dataclass

from decastore_coding.elimination import unsolvable
from decastore_coding.tolerance import tolerated_losses
from decastore_coordinator.roster import Roster
from decastore_coordinator.state import State
from decastore_protocol.profiles import code_of
from decastore_protocol.records import Placement, Profile
from decastore_protocol.repair_api import Holding
from decastore_protocol.reports import Tolerance


@dataclass(frozen=True)
class Exposure:
    """A placement, and the positions that some stripe on it cannot read now."""

    profile: Profile
    placement: Placement
    lost: frozenset[int]

    @property
    def decodes(self) -> bool:
        return not unsolvable(code_of(self.profile), self.lost)

    def nodes_tolerated(self) -> int:
        """By rows and columns alone; -1 if those are not enough even now."""
        shares = [frozenset(share) for share in self.placement.shares().values()]
        return tolerated_losses(code_of(self.profile), shares, self.lost)

    def clusters_tolerated(self) -> int:
        colors = self.profile.colors
        shares = [frozenset(p for p, c in enumerate(colors) if c == color) for color in set(colors)]
        return tolerated_losses(code_of(self.profile), shares, self.lost)


async def exposure_of(state: State, holding: Holding, roster: Roster) -> Exposure:
    placement = await state.sites.placement(holding.placement)
    lost = roster.out_of_reach(placement).union(holding.missing)
    return Exposure(await state.sites.profile(placement.profile), placement, lost)


def tolerance_of(exposures: Sequence[Exposure]) -> Tolerance:
    return Tolerance(
        clusters=max(0, min((e.clusters_tolerated() for e in exposures), default=0)),
        nodes=max(0, min((e.nodes_tolerated() for e in exposures), default=0)),
    )
