"""Makes sure that a rewrite never leaves an object less protected than the weaker of two shapes."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace

from msgspec.structs import astuple

from decastore_coordinator.catalog.schema import SEGMENTS
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.objects.commit_records import keepers_of
from decastore_coordinator.shapes.stale import Staleness
from decastore_coordinator.state import State
from decastore_coordinator.status.redundancy import (
    Redundancy,
    at_least,
    redundancy_of,
    tolerance_of,
    weakest,
)
from decastore_protocol.api.repair import Holding
from decastore_protocol.errors import WriteRefused
from decastore_protocol.formats.records import Manifest, Segment
from decastore_protocol.phrases import named_are


async def require_no_weaker(
    state: State, old: Sequence[Manifest], new: Sequence[Redundancy]
) -> None:
    """Raises WriteRefused unless stripes like `new` may replace those of some versions.

    They must be whole, and have the store's shape. On a detour they may survive less than that
    shape usually does, but then no less than each version does now.
    """
    node_map, layouts = await state.membership.node_map(), state.layouts
    staleness = Staleness(state, state.descriptor, node_map)
    if any([each.lost or await staleness.of_placement(each.placement) for each in new]):
        raise _refusal(state, node_map)
    profile = new[0].profile
    # A full node still protects what it holds, so the shape is judged as if every node had room.
    with_room = NodeMap({n: replace(node, total_bytes=0) for n, node in node_map.nodes.items()})
    usual = await layouts.usual(profile, with_room)
    # With a node drained or given up, even the usual placements may lack the shape's margin.
    if not at_least(survives := weakest(each.survives for each in new), state.shape.survive):
        for stored in await _stored(state, old, node_map):
            if not at_least(survives, weakest(each.survives for each in stored)):
                raise _refusal(state, node_map)
    if all(each.placement in usual for each in new):
        return
    designed = [Redundancy(profile, placement, frozenset()) for placement in usual]
    offered = await asyncio.to_thread(tolerance_of, new)
    for stored in await _stored(state, old, node_map):
        weaker = await asyncio.to_thread(tolerance_of, designed + stored)
        if any(has < needs for has, needs in zip(astuple(offered), astuple(weaker), strict=True)):
            raise _refusal(state, node_map)


async def _stored(
    state: State, manifests: Sequence[Manifest], node_map: NodeMap
) -> list[list[Redundancy]]:
    """How the stripes of each version are stored. Versions that are stored alike count once."""
    kinds: dict[tuple[Holding, ...], None] = {}
    for parts in dict.fromkeys(
        tuple((extent.blob, extent.part.number) for extent in each.content) for each in manifests
    ):
        holdings = {
            Holding(segment.placement, missing): None
            for blob, number in parts
            async for _, segment in state.catalog.walk(SEGMENTS, f"{blob}/{number:08x}/")
            for missing in await _surely_missing(state, segment)
        }
        kinds[tuple(holdings)] = None
    return [[await redundancy_of(state, each, node_map) for each in kind] for kind in kinds if kind]


async def _surely_missing(state: State, segment: Segment) -> list[tuple[int, ...]]:
    """The missing positions of each stripe, except those that may stand only for a missed seal."""
    first, *rest = (stripe.missing for stripe in segment.stripes)
    keepers = await keepers_of(state, segment) if first and not segment.name.index else {}
    return [tuple(position for position in first if position not in keepers), *rest]


def _refusal(state: State, node_map: NodeMap) -> WriteRefused:
    clusters = state.shape.clusters
    unfit = [
        node.member.name
        for node in node_map
        if node.active and node.member.cluster in clusters and (node.slow or not node.writable)
    ]
    cause = f"{named_are('Node', unfit)} down, failing, full or slow" if unfit else "Nodes failed"
    return WriteRefused(
        f"{cause}, so a rewrite would leave objects less protected than they are. They stay as "
        "they were. When the nodes take data again, run the same command again."
    )
