"""Hinted handoff: remembers where data would be if its nodes had been able to take it.

A put that goes around a node uses a *detour*, a placement that gives that node's positions to the
other nodes of its cluster. Where a detour is more crowded than the usual placement, its *home*, a
hint links the two, and a repair copies the chunks home once the home nodes are writable again.

A hint is only advice. If it is lost with the catalog, the data stays safe and readable on its
detour, and `rebalance` spreads it out.

Chunks go home at most once, so a flapping node cannot cause endless traffic. Placements are named
by their content, so a repair that gives a node up may move other data onto the very placement of
a detour. The hint is then closed, and stays closed for as long as that placement holds data.
"""

from collections.abc import Collection

from decastore_coordinator.catalog.schema import HINTS, Hint
from decastore_coordinator.catalog.tables import Catalog
from decastore_protocol.formats.records import Placement


async def home_of(catalog: Catalog, placement: Placement) -> str | None:
    """The id of the placement that data on `placement` should return to, if there is one."""
    hint = await catalog.get(HINTS, placement.id)
    return hint.home if hint else None


async def leave_hint(catalog: Catalog, detour: Placement, home: Placement) -> None:
    """Link a detour to its home, if it is more crowded. The catalog must have `home` already."""
    if len(set(detour.nodes)) < len(set(home.nodes)):
        hint = await catalog.get(HINTS, detour.id)
        if hint is None or hint.home not in (None, home.id):
            await catalog.put(HINTS, detour.id, Hint(home.id))


async def close_hint(catalog: Catalog, source: Placement, target: Placement) -> None:
    """Records that a repair moves data to `target` for good, so that no hint sends it back."""
    crowds = len(set(target.nodes)) < len(set(source.nodes))
    if crowds and await catalog.get(HINTS, target.id) != Hint():
        await catalog.put(HINTS, target.id, Hint())


async def drop_closed_hints(catalog: Catalog, in_use: Collection[str]) -> None:
    """Let placements that no longer hold any data serve as detours with a hint again."""
    async for placement_id, hint in catalog.walk(HINTS):
        if hint.home is None and placement_id not in in_use:
            await catalog.delete(HINTS, placement_id)
