"""What the store survives now, worked out by the decoder from its real placements."""

import asyncio
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from decastore_coding.elimination import unsolvable
from decastore_coding.tolerance import tolerated_losses
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.holdings import all_holdings
from decastore_coordinator.roster import Node, Roster
from decastore_coordinator.state import State
from decastore_protocol.coordinator_api import STATUS, GetStatus
from decastore_protocol.errors import WriteRefused
from decastore_protocol.phrases import named_are
from decastore_protocol.profiles import code_of, coloring_of
from decastore_protocol.records import Charter, Placement, Profile
from decastore_protocol.repair_api import Holding
from decastore_protocol.reports import Health, NodeStatus, ProfileStatus, Status, Tolerance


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


async def status(state: State, request: GetStatus) -> Status:
    roster = await (state.membership.probe() if request.probe else state.membership.roster())
    return (await examine(state, roster))[0]


async def examine(state: State, roster: Roster) -> tuple[Status, list[Exposure]]:
    """The status, and the exposures that it rests on."""
    stored = [await exposure_of(state, h, roster) async for h in all_holdings(state.catalog)]
    refusal = state.obstacle
    try:
        coming = [
            Exposure(profile, placement, roster.out_of_reach(placement))
            for profile in (state.shape.coded, state.shape.small)
            for placement in await state.sites.choices(profile, roster)
        ]
    except WriteRefused as error:
        refusal, coming = refusal or str(error), []
    found = await asyncio.to_thread(_assess, state.shape, roster, stored, coming, refusal)
    return found, stored + coming


def _assess(
    shape: Charter,
    roster: Roster,
    stored: list[Exposure],
    coming: list[Exposure],
    refusal: str | None,
) -> Status:
    """`coming` is what a put would store now. It counts, so that no promise outruns it."""
    exposures = stored + coming
    health: Health = "degraded" if any(exposure.lost for exposure in exposures) else "healthy"
    if refusal or not all(exposure.decodes for exposure in exposures):
        health = "unavailable"
    profiles = dict.fromkeys([shape.coded, shape.small, *(e.profile for e in stored)])
    nodes = sorted(roster, key=lambda node: shape.clusters.index(node.member.cluster))
    notes = [refusal, *_node_notes(shape, roster), *_data_notes(shape, roster, stored)]
    return Status(
        store=shape.id,
        health=health,
        tolerates=_tolerance(exposures),
        clusters=shape.clusters,
        nodes=tuple(map(_node_status, nodes)),
        profiles=tuple(_profile_status(profile, exposures) for profile in profiles),
        notes=tuple(filter(None, notes)),
    )


def _tolerance(exposures: Sequence[Exposure]) -> Tolerance:
    return Tolerance(
        clusters=max(0, min((e.clusters_tolerated() for e in exposures), default=0)),
        nodes=max(0, min((e.nodes_tolerated() for e in exposures), default=0)),
    )


def _node_status(node: Node) -> NodeStatus:
    member = node.member
    return NodeStatus(
        name=member.name,
        cluster=member.cluster,
        state=node.state,
        url=member.url,
        id=member.id,
        free_bytes=node.free_bytes,
        total_bytes=node.total_bytes,
    )


def _profile_status(profile: Profile, exposures: Sequence[Exposure]) -> ProfileStatus:
    code, coloring = code_of(profile), coloring_of(profile)
    return ProfileStatus(
        id=profile.id,
        code=str(code),
        overhead=code.overhead,
        matrix=coloring.matrix if coloring else (tuple(profile.colors),),
        eta=coloring.eta if coloring else profile.length,
        rho_max=(coloring and coloring.rho_max) or 1,
        bound=(coloring and coloring.transfer_bound) or profile.length,
        tolerates=_tolerance([e for e in exposures if e.profile == profile]),
    )


def _node_notes(shape: Charter, roster: Roster) -> Iterator[str]:
    serving = [node for node in roster if node.member.role != "drained"]
    alive = {node.member.cluster for node in serving if node.up}
    silent = {node.member.cluster for node in serving} - alive
    if silent:
        names = [name for name in shape.clusters if name in silent]
        yield f"{named_are('Cluster', names)} down. Start the nodes again, or blank replacements."
    if down := [n.member.name for n in serving if not n.up and n.member.cluster in alive]:
        yield f"{named_are('Node', down)} down."
    if full := [node.member.name for node in serving if node.up and not node.has_room]:
        yield f"{named_are('Node', full)} full. Add a node, or remove objects."


def _data_notes(shape: Charter, roster: Roster, stored: list[Exposure]) -> Iterator[str]:
    if not all(exposure.decodes for exposure in stored):
        yield (
            "Some objects cannot be decoded now. Nothing was deleted. "
            "Bring nodes back, then run: decastore repair"
        )
    elif any(exposure.lost for exposure in stored):
        yield "Some chunks are missing or out of reach. Rebuild them with: decastore repair"
    holders = {node for exposure in stored for node in exposure.placement.nodes}
    for node in roster:
        name, role = node.member.name, node.member.role
        if role == "draining" or (role == "drained" and node.member.id in holders):
            yield f"Node {name} is not yet drained. Finish with: decastore drain {name}"
    if any(_crowded(exposure, roster, shape.spread) for exposure in stored):
        yield (
            "Some stripes are crowded onto fewer nodes than the store has. "
            "With all nodes up, spread them out with: decastore rebalance"
        )


def _crowded(exposure: Exposure, roster: Roster, spread: bool) -> bool:
    profile = exposure.profile
    blocks = code_of(profile).super_symbols
    units = Counter(profile.colors if spread else (profile.colors[block[0]] for block in blocks))
    wanted = sum(
        min(units[color], sum(node.active for node in roster.in_cluster(cluster)))
        for color, cluster in enumerate(profile.clusters)
    )
    return len(set(exposure.placement.nodes)) < wanted


ENDPOINTS: Endpoints = (Endpoint(STATUS, status, any_phase=True),)
