"""The survey: the scan that tells a repair which holdings need work, the most urgent first.

This module gathers the facts, and `triage` decides. The nodes are probed first, so that none is
given up on an old heartbeat, and every holding is then judged against that one node map. Closed
hints are dropped last, when all the placements in use are known.

The result is only a list of where to look. `claims` reads each segment again when it is claimed, so
a survey that has gone out of date does no harm.
"""

import asyncio

from msgspec.structs import replace

from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.placement import handoff, placing
from decastore_coordinator.recovery.replacements import record_rebuilt_nodes
from decastore_coordinator.repair.holdings import all_holdings, count_stripes
from decastore_coordinator.repair.triage import HoldingFacts, triage, urgency
from decastore_coordinator.state import State
from decastore_coordinator.status.redundancy import redundancy_of
from decastore_protocol.api.coordinator import GetStatus
from decastore_protocol.api.repair import (
    FULL_SURVEY,
    LIST_NODES,
    SURVEY,
    FullSurvey,
    Holding,
    NodeList,
    NodePresence,
    Scope,
    Survey,
)
from decastore_protocol.errors import NotFound
from decastore_protocol.formats.encoding import convert
from decastore_protocol.formats.profiles import code_of, splits_super_symbols
from decastore_protocol.formats.records import Placement
from decastore_protocol.phrases import listed
from decastore_protocol.runtime import wall_clock


async def survey(state: State, scope: Scope) -> FullSurvey:
    node_map = await _fresh_node_map(state, scope)
    ranked: list[tuple[tuple[int, int], Holding]] = []
    left_undone: dict[str, None] = {}
    in_use: set[str] = set()
    receivers: dict[Holding, tuple[str, ...]] = {}
    async for holding in all_holdings(state.catalog):
        facts = await _gather_facts(state, holding, node_map, scope)
        in_use |= {holding.placement, facts.target.id}
        decision = triage(facts, node_map, scope)
        left_undone |= dict.fromkeys(decision.left_undone)
        if decision.needs_repair:
            ranked.append((await asyncio.to_thread(urgency, facts.redundancy), holding))
            source, profile = facts.redundancy.placement, facts.redundancy.profile
            wanted = placing.to_store(source, facts.target, holding.missing, node_map, scope)
            receivers[holding] = tuple(sorted(set(map(profile.cluster_of, wanted))))
    if not scope.dry_run:
        await handoff.drop_closed_hints(state.catalog, in_use)
        # A repair ends with a survey, so the nodes know that it is complete before it says so.
        await record_rebuilt_nodes(state)
    ranked.sort(key=lambda item: item[0])
    holdings = tuple(holding for _, holding in ranked)
    return FullSurvey(
        store=state.store_id,
        holdings=holdings,
        stripes=await count_stripes(state.catalog, holdings),
        left_undone=tuple(left_undone),
        profile=state.shape.coded,
        now=wall_clock.now(),
        clusters=tuple(receivers[holding] for holding in holdings),
    )


async def survey_v1(state: State, scope: Scope) -> Survey:
    """A repairer of the first release fails on a coloring of single chunks.

    It uses the survey's profile only for the bound in its report, so it is given another.
    """
    found, shape = convert(replace(await survey(state, scope), clusters=()), Survey), state.shape
    if splits_super_symbols(code_of(found.profile), found.profile.colors):
        return replace(found, profile=shape.outage or shape.small)
    return found


async def list_nodes(state: State, request: GetStatus) -> NodeList:
    """Lists the active nodes, so that a worker sees them arrive without asking for a status."""
    node_map = await (state.membership.probe() if request.probe else state.membership.node_map())
    active = [node for node in node_map if node.active]
    return NodeList(
        tuple(NodePresence(n.member.id, n.member.cluster, n.up, n.failing) for n in active)
    )


async def target_for(
    state: State, placement: Placement, node_map: NodeMap, scope: Scope
) -> Placement:
    """Returns the placement that a repair should move the data of `placement` to.

    Chunks on a detour return to their home nodes where they can, and chunks leave the nodes that
    are lost or draining. If the result is not yet the home placement, it inherits the hint.
    """
    profile = await state.layouts.profile(placement.profile)
    home = await state.layouts.home_of(placement)
    start = placing.homeward(placement, home, node_map, scope) if home else placement
    target = await asyncio.to_thread(
        placing.repaired_placement, profile, start, node_map, scope, state.layouts.policy(profile)
    )
    if target != placement and not scope.dry_run:
        if home is None:
            await handoff.close_hint(state.catalog, placement, target)
        elif not scope.balance:
            home = placing.remaining_home(home, start, target)
            await state.layouts.keep(home)
            await handoff.leave_hint(state.catalog, target, home)
    return target


async def _gather_facts(
    state: State, holding: Holding, node_map: NodeMap, scope: Scope
) -> HoldingFacts:
    redundancy = await redundancy_of(state, holding, node_map)
    target = await target_for(state, redundancy.placement, node_map, scope)
    return HoldingFacts(redundancy, holding.missing, target, state.shape)


async def _fresh_node_map(state: State, scope: Scope) -> NodeMap:
    """Probes the nodes that the repair might give up, and returns the node map.

    Those that are still down are marked as out, so that new data avoids them.
    """
    node_map = await state.membership.node_map()
    for name in scope.nodes:
        node_map.named(name)
    for name in scope.clusters:
        if name not in (clusters := state.descriptor.clusters):
            raise NotFound(f"There is no cluster {name!r}, only {listed(clusters)}.")
    doubtful = (node for node in node_map if scope.balance or node.silent_s >= scope.grace_s)
    node_map = await state.membership.probe(doubtful)
    for node in node_map:
        dead = not node.up and placing.given_up(node, scope)
        if dead and not node.member.out and not scope.dry_run:
            await state.membership.update_member(
                node.member.id, lambda member: replace(member, out=True)
            )
    return node_map


ENDPOINTS: Endpoints = (
    Endpoint(SURVEY, survey_v1),
    Endpoint(FULL_SURVEY, survey),
    Endpoint(LIST_NODES, list_nodes),
)
