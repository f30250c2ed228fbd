"""Finds the holdings that a repair should work on, and says what it cannot do."""

import asyncio
from collections.abc import Iterator

from msgspec.structs import replace

from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.placement import handoff, placing
from decastore_coordinator.repair.holdings import all_holdings, count_stripes
from decastore_coordinator.state import State
from decastore_coordinator.status.redundancy import Redundancy, redundancy_of
from decastore_protocol.api.coordinator import GetStatus
from decastore_protocol.api.repair import (
    LIST_NODES,
    SURVEY,
    Holding,
    NodeList,
    NodePresence,
    Scope,
    Survey,
)
from decastore_protocol.errors import NotFound
from decastore_protocol.formats.records import Placement
from decastore_protocol.phrases import listed
from decastore_protocol.runtime import wall_clock

_HOPELESS = "Too many nodes are down to decode some objects. They are kept. Bring nodes back."


async def survey(state: State, scope: Scope) -> Survey:
    node_map = await _fresh_node_map(state, scope)
    ranked: list[tuple[tuple[int, int], Holding]] = []
    left_undone: dict[str, None] = {}
    in_use: set[str] = set()
    async for holding in all_holdings(state.catalog):
        redundancy = await redundancy_of(state, holding, node_map)
        target = await target_for(state, redundancy.placement, node_map, scope)
        in_use |= {holding.placement, target.id}
        wanted = placing.to_store(redundancy.placement, target, holding.missing, node_map, scope)
        left_undone |= dict.fromkeys(_obstacles(redundancy, wanted, node_map, scope))
        left_undone |= dict.fromkeys(_stranded(target, node_map, scope))
        if scope.skip_hopeless and _hopeless(redundancy, node_map):
            left_undone[_HOPELESS] = None
        elif wanted or not redundancy.decodes:  # The latter, for the repair to name the objects.
            ranked.append((await asyncio.to_thread(_urgency, redundancy), holding))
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
        now=wall_clock.now(),
    )


async def list_nodes(state: State, request: GetStatus) -> NodeList:
    """What a worker needs to see nodes arrive, at a fraction of the cost of a status."""
    node_map = await (state.membership.probe() if request.probe else state.membership.node_map())
    active = [node for node in node_map if node.active]
    return NodeList(
        tuple(NodePresence(n.member.id, n.member.cluster, n.up, n.failing) for n in active)
    )


async def target_for(
    state: State, placement: Placement, node_map: NodeMap, scope: Scope
) -> Placement:
    """Where a repair should move the data of `placement`: home, and off nodes that are lost.

    If that is not yet all the way home, the hint is passed on to the new placement.
    """
    profile = await state.layouts.profile(placement.profile)
    home = await state.layouts.home_of(placement)
    start = placing.homeward(placement, home, node_map, scope) if home else placement
    target = await asyncio.to_thread(
        placing.repaired_placement, profile, start, node_map, scope, state.shape.spread
    )
    if target != placement and not scope.dry_run:
        if home is None:
            await handoff.close_hint(state.catalog, placement, target)
        elif not scope.balance:
            await handoff.leave_hint(state.catalog, target, home)
    return target


async def _fresh_node_map(state: State, scope: Scope) -> NodeMap:
    """Ask before giving a node up; then keep new data off those that were given up."""
    node_map = await state.membership.node_map()
    for name in scope.nodes:
        node_map.named(name)
    for name in scope.clusters:
        if name not in state.shape.clusters:
            raise NotFound(f"There is no cluster {name!r}, only {listed(state.shape.clusters)}.")
    doubtful = (node for node in node_map if scope.balance or node.silent_s >= scope.grace_s)
    node_map = await state.membership.probe(doubtful)
    for node in node_map:
        dead = not node.up and placing.given_up(node, scope)
        if dead and not node.member.out and not scope.dry_run:
            await state.membership.update_member(
                node.member.id, lambda member: replace(member, out=True)
            )
    return node_map


def _hopeless(redundancy: Redundancy, node_map: NodeMap) -> bool:
    """Chunks that were reported missing may turn up. Those on nodes that are down will not."""
    return not Redundancy(
        redundancy.profile, redundancy.placement, node_map.out_of_reach(redundancy.placement)
    ).decodes


def _urgency(redundancy: Redundancy) -> tuple[int, int]:
    """Smaller is sooner. What cannot be decoded goes last, since nothing can be done for it."""
    margin = redundancy.nodes_tolerated() if redundancy.decodes else redundancy.profile.length
    return (margin, -len(redundancy.lost))


def _obstacles(
    redundancy: Redundancy, wanted: tuple[int, ...], node_map: NodeMap, scope: Scope
) -> Iterator[str]:
    for position in sorted(redundancy.lost.difference(wanted)):
        node = node_map.nodes.get(redundancy.placement.nodes[position])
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
                f"Cluster {redundancy.profile.cluster_of(position)} has no live node with room for "
                "its chunks. Start its nodes, or blank replacements, then run: decastore repair"
            )


def _stranded(target: Placement, node_map: NodeMap, scope: Scope) -> Iterator[str]:
    for node in filter(None, map(node_map.nodes.get, dict.fromkeys(target.nodes))):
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
