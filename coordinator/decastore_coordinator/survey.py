"""Finds the holdings that a repair should work on, and says what it cannot do."""

import asyncio
from collections.abc import Iterator

from msgspec.structs import replace

from decastore_coordinator import handoff, placing
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.holdings import all_holdings, count_stripes
from decastore_coordinator.roster import Roster
from decastore_coordinator.state import State
from decastore_coordinator.status.exposure import Exposure, exposure_of
from decastore_protocol import world
from decastore_protocol.coordinator_api import GetStatus
from decastore_protocol.errors import NotFound
from decastore_protocol.phrases import listed
from decastore_protocol.records import Placement
from decastore_protocol.repair_api import (
    LIST_NODES,
    SURVEY,
    Holding,
    NodeList,
    NodePresence,
    Scope,
    Survey,
)

_HOPELESS = "Too many nodes are down to decode some objects. They are kept. Bring nodes back."


async def survey(state: State, scope: Scope) -> Survey:
    roster = await _fresh_roster(state, scope)
    ranked: list[tuple[tuple[int, int], Holding]] = []
    left_undone: dict[str, None] = {}
    in_use: set[str] = set()
    async for holding in all_holdings(state.catalog):
        exposure = await exposure_of(state, holding, roster)
        target = await target_for(state, exposure.placement, roster, scope)
        in_use |= {holding.placement, target.id}
        wanted = placing.to_store(exposure.placement, target, holding.missing, roster, scope)
        left_undone |= dict.fromkeys(_obstacles(exposure, wanted, roster, scope))
        left_undone |= dict.fromkeys(_stranded(target, roster, scope))
        if scope.skip_hopeless and _hopeless(exposure, roster):
            left_undone[_HOPELESS] = None
        elif wanted or not exposure.decodes:  # The latter, for the repair to name the objects.
            ranked.append((await asyncio.to_thread(_urgency, exposure), holding))
    if not scope.dry_run:
        await handoff.drop_closed_hints(state.catalog, in_use)
    ranked.sort(key=lambda item: item[0])
    holdings = tuple(holding for _, holding in ranked)
    return Survey(
        store=state.shape.id,
        holdings=holdings,
        stripes=await count_stripes(state.catalog, holdings),
        left_undone=tuple(left_undone),
        profile=state.shape.coded,
        now=world.now(),
    )


async def list_nodes(state: State, request: GetStatus) -> NodeList:
    """What a worker needs to see nodes arrive, at a fraction of the cost of a status."""
    roster = await (state.membership.probe() if request.probe else state.membership.roster())
    active = [node for node in roster if node.active]
    return NodeList(
        tuple(NodePresence(n.member.id, n.member.cluster, n.up, n.failing) for n in active)
    )


async def target_for(state: State, placement: Placement, roster: Roster, scope: Scope) -> Placement:
    """Where a repair should move the data of `placement`: home, and off nodes that are lost.

    If that is not yet all the way home, the hint is passed on to the new placement.
    """
    profile = await state.sites.profile(placement.profile)
    home = await state.sites.home_of(placement)
    start = placing.homeward(placement, home, roster, scope) if home else placement
    target = await asyncio.to_thread(
        placing.repaired_placement, profile, start, roster, scope, state.shape.spread
    )
    if target != placement and not scope.dry_run:
        if home is None:
            await handoff.close_hint(state.catalog, placement, target)
        elif not scope.balance:
            await handoff.leave_hint(state.catalog, target, home)
    return target


async def _fresh_roster(state: State, scope: Scope) -> Roster:
    """Ask before giving a node up; then keep new data off those that were given up."""
    roster = await state.membership.roster()
    for name in scope.nodes:
        roster.named(name)
    for name in scope.clusters:
        if name not in state.shape.clusters:
            raise NotFound(f"There is no cluster {name!r}, only {listed(state.shape.clusters)}.")
    doubtful = (node for node in roster if scope.balance or node.silent_s >= scope.grace_s)
    roster = await state.membership.probe(doubtful)
    for node in roster:
        dead = not node.up and placing.given_up(node, scope)
        if dead and not node.member.out and not scope.dry_run:
            await state.membership.amend(node.member.id, lambda member: replace(member, out=True))
    return roster


def _hopeless(exposure: Exposure, roster: Roster) -> bool:
    """Chunks that were reported missing may turn up. Those on nodes that are down will not."""
    return not Exposure(
        exposure.profile, exposure.placement, roster.out_of_reach(exposure.placement)
    ).decodes


def _urgency(exposure: Exposure) -> tuple[int, int]:
    """Smaller is sooner. What cannot be decoded goes last, since nothing can be done for it."""
    margin = exposure.nodes_tolerated() if exposure.decodes else exposure.profile.length
    return (margin, -len(exposure.lost))


def _obstacles(
    exposure: Exposure, wanted: tuple[int, ...], roster: Roster, scope: Scope
) -> Iterator[str]:
    for position in sorted(exposure.lost.difference(wanted)):
        node = roster.nodes.get(exposure.placement.nodes[position])
        if node and node.up and node.member.id in scope.avoid:
            yield f"Node {node.member.name} still lacks chunks."
        elif node and node.failing and placing.in_scope(node, scope):
            yield f"Node {node.member.name} lacks chunks, and its disk takes no writes. Replace it."
        elif node and scope.balance and not node.up:
            yield (
                f"Node {node.member.name} is down, so what it has a part of was not moved. "
                "Start it, or run first: decastore repair"
            )
        elif node is None or placing.given_up(node, scope):
            yield (
                f"Cluster {exposure.profile.cluster_of(position)} has no live node with room for "
                "its chunks. Start its nodes, or blank replacements, then run: decastore repair"
            )


def _stranded(target: Placement, roster: Roster, scope: Scope) -> Iterator[str]:
    for node in filter(None, map(roster.nodes.get, dict.fromkeys(target.nodes))):
        if node.member.role != "active" and node.up and placing.in_scope(node, scope):
            yield (
                f"The chunks of draining node {node.member.name} have nowhere to go. "
                f"Add a node to cluster {node.member.cluster}."
            )
        elif node.failing and placing.given_up(node, scope):
            yield (
                f"The chunks of failing node {node.member.name} have nowhere to go. "
                f"Replace its disk, or add a node to cluster {node.member.cluster}."
            )


ENDPOINTS: Endpoints = (Endpoint(SURVEY, survey), Endpoint(LIST_NODES, list_nodes))
