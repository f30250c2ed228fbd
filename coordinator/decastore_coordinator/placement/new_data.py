"""Chooses the profiles that a put gets now, and keeps their placements ready."""

from contextlib import suppress
from itertools import combinations, islice

from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.placement import outage
from decastore_coordinator.state import State
from decastore_protocol.errors import WriteRefused
from decastore_protocol.formats.records import Profile

MAX_OUTAGES = 64
"""How many are prepared for. The others share their searches, where the clusters' sizes agree."""


def profiles_for_put(state: State, node_map: NodeMap) -> tuple[Profile, Profile]:
    """Returns the profiles for an ordinary and for a small object."""
    shape = state.shape
    # A node of the first release would refuse the seal of an object with an outage profile.
    out = [] if state.registry.first_release(node_map) else outage.clusters_out(shape, node_map)
    return outage.profiles_without(shape, out, node_map)


async def prepare_placements(state: State) -> None:
    """Searches ahead for the placements of puts, with all clusters up and with any of them down.

    Results are cached, so this costs next to nothing until the nodes or the shape change.
    """
    shape, node_map = state.shape, await state.membership.node_map()
    with suppress(WriteRefused):  # Some cluster has no node yet.
        await state.layouts.usual(shape.coded, node_map)
        for out in islice(combinations(shape.clusters, shape.clusters_survived), MAX_OUTAGES):
            coded, _ = outage.profiles_without(shape, out, node_map)
            await state.layouts.usual(coded, node_map)
