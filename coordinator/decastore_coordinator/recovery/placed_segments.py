"""Writes the segments that a scan has seen into the catalog, or corrects those that it has."""

from collections.abc import Collection
from functools import partial

from decastore_coding.decoding.elimination import unsolvable
from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.objects.commit_records import keeper_positions
from decastore_coordinator.recovery.fence import transact_unless_replaced
from decastore_coordinator.recovery.generations import Found
from decastore_coordinator.recovery.segments import Sighting
from decastore_coordinator.repair.holdings import save_segment, segment_key
from decastore_coordinator.state import State
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import Placement, Segment


async def place_segments(state: State, found: Found, read: set[str], began_at: float) -> None:
    """`read` has the ids of the nodes that the scan, which `began_at` that time, has read whole."""
    serving = state.store.phase == "serving"

    async def place(seen: Sighting, transaction: Transaction) -> None:
        key = segment_key(seen.name)
        old = await transaction.get(schema.SEGMENTS, key)
        if old is None:
            placement = seen.placement()
            segment = seen.as_segment(placement)
        else:
            known = await state.layouts.placement(old.placement)
            segment, placement = seen.revised(old, known, read)
            # Repairs go on while the store serves, so the evidence may be older than the catalog.
            if serving and (
                old.moved_at > began_at
                or await transaction.get(schema.CLAIMS, key)
                or not _improves(seen, old, known, placement)
            ):
                segment, placement = old, known
        if seen.name == found.manifest.first_segment and not (old and serving):
            segment = _with_unsealed_keepers(segment, seen, placement, read - found.sealed)
        await state.layouts.keep(placement)
        save_segment(transaction, old, segment)

    for each in found.segments:
        await transact_unless_replaced(state, partial(place, each))


def _with_unsealed_keepers(
    segment: Segment, seen: Sighting, placement: Placement, lacking: Collection[str]
) -> Segment:
    """Mark a chunk as missing on each keeper that lacks its seal. Repair brings both."""
    missing = [frozenset(stripe.missing) for stripe in segment.stripes]
    missing[0] |= {p for p in keeper_positions(seen.profile) if placement.nodes[p] in lacking}
    if unsolvable(code_of(seen.profile), missing[0]):
        return segment
    return segment.with_missing(missing)


def _improves(seen: Sighting, old: Segment, known: Placement, placement: Placement) -> bool:
    """Whether more chunks were seen on `placement`, or the catalog had too few to decode."""
    before, after = (sum(map(len, seen.unseen(each.nodes))) for each in (known, placement))
    code = code_of(seen.profile)
    return after < before or any(unsolvable(code, frozenset(s.missing)) for s in old.stripes)
