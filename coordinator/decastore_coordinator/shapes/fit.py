"""Checks a shape against the nodes and their free space, before any data is moved."""

import asyncio
from dataclasses import replace

from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.placement.placing import policy_for
from decastore_coordinator.repair.holdings import all_holdings
from decastore_coordinator.state import State
from decastore_coordinator.status import usage
from decastore_coordinator.status.redundancy import (
    Redundancy,
    at_least,
    redundancy_of,
    tolerance_of,
)
from decastore_protocol.api.shapes import ShapeChange, Workload
from decastore_protocol.config.units import format_size
from decastore_protocol.errors import Conflict, WriteRefused
from decastore_protocol.formats.descriptor import Descriptor, Shape
from decastore_protocol.limits import MIB
from decastore_protocol.phrases import listed, named_are

BYTES_IN_FLIGHT = 128 * MIB
"""A client rewrites one large object at a time, or about this much of smaller ones."""


async def assess(
    state: State, proposed: Descriptor, workload: Workload, node_map: NodeMap
) -> ShapeChange:
    """Says what a reshape would change. Raises Conflict if the shape does not fit the nodes."""
    shape, future_map = proposed.shape, node_map.in_shape(proposed.clusters)
    able = {node.member.cluster for node in future_map if node.writable}
    if unable := [name for name in shape.clusters if name not in able]:
        raise Conflict(
            f"{named_are('Cluster', unable)} without a node that can take data, so nothing was "
            f"changed. Start nodes there (decastore node --init --cluster {unable[0]}), or give "
            "--clusters without it."
        )
    after = await _usual(state, proposed, future_map)
    if not all(at_least(each.survives, shape.survive) for each in after):
        raise Conflict(
            f"On the nodes that are in service, this layout does not survive {shape.survive}. "
            "Nothing was changed. Add nodes, or choose another code."
        )
    needed = space_needed(shape, workload)
    _require_room(shape, workload, needed, future_map)
    before = [await redundancy_of(state, h, node_map) async for h in all_holdings(state.catalog)]
    for each in await _usual(state, state.descriptor, node_map):
        before.append(replace(each, lost=node_map.out_of_reach(each.placement)))
    return ShapeChange(
        tolerates_before=await asyncio.to_thread(tolerance_of, before),
        tolerates_after=await asyncio.to_thread(tolerance_of, after),
        space_needed=needed,
    )


def space_needed(shape: Shape, workload: Workload) -> dict[str, int]:
    """For each cluster: what it gains in the end, plus the objects that it briefly holds twice."""
    in_flight = min(1.0, max(workload.largest_bytes, BYTES_IN_FLIGHT) / max(1, workload.size_bytes))
    needed = {}
    for name in shape.clusters:
        written, freed = workload.written.get(name, 0), workload.freed.get(name, 0)
        needed[name] = min(written, max(0, written - freed) + round(in_flight * written))
    return needed


def _require_room(
    shape: Shape, workload: Workload, needed: dict[str, int], node_map: NodeMap
) -> None:
    room = usage.room_by_cluster(node_map.in_shape(shape.clusters))
    if usage.has_shared_disk(node_map):  # What one cluster frees there, another can use.
        up = {node.member.cluster for node in node_map if node.up}
        growth = sum(workload.written.values()) - sum(workload.freed.get(name, 0) for name in up)
        twice = sum(needed.values()) - sum(
            max(0, workload.written.get(name, 0) - workload.freed.get(name, 0)) for name in needed
        )
        pools = {listed(shape.clusters): (max(0, growth) + twice, sum(room.values()))}
    else:
        pools = {name: (needed[name], room[name]) for name in needed if name in room}
    for name, (needed_bytes, room_bytes) in pools.items():
        if needed_bytes > room_bytes:
            raise Conflict(
                f"The new shape needs {format_size(needed_bytes)} more in {name}, where "
                f"{format_size(room_bytes)} is free. Nothing was changed. Add nodes there, or "
                "remove objects and run: decastore gc"
            )


async def _usual(state: State, descriptor: Descriptor, node_map: NodeMap) -> list[Redundancy]:
    """The placements of a descriptor's shape while all nodes are up; none if a cluster has none."""
    try:
        return [
            Redundancy(profile, placement, frozenset())
            for profile in (descriptor.shape.coded, descriptor.shape.small)
            for placement in await state.layouts.usual(
                profile, node_map, policy_for(profile, descriptor)
            )
        ]
    except WriteRefused:
        return []
