"""The holdings index, which finds segments by their placement and by what they have lost.

A *holding* is a placement together with a set of positions that are recorded as missing. All the
stripes of one holding are on the same nodes and lack the same chunks, so they are equally safe and
need the same repair. A store has few holdings, however many objects it has. Status and repair
therefore examine each holding once, and read segments only for those that need work. Their cost
follows the amount of damage, and not the size of the catalog.

The index is the table HOLDINGS, whose names are `placement/missing/blob/part/index`. `missing`
is a bit mask in hexadecimal: positions 0 and 5 give 0b100001, which is `21`, and a whole stripe
gives `0`. A segment has one entry for each distinct set that its stripes lack. The entries of one
holding are adjacent, so the holdings can be listed by reading one entry and skipping the rest.

A node that is down changes nothing here. Its positions are added when a holding is examined.

`save_segment` writes a segment and its entries in one transaction, so the index never lacks a
segment that is in use. It may still have entries of a blob that no longer is: those are removed
just afterwards, or else by the next repair or gc that meets them.
"""

from collections import Counter
from collections.abc import AsyncIterator, Iterable
from functools import partial

from decastore_coding.masks import mask_of, positions_of
from decastore_coordinator.catalog.schema import HOLDINGS, SEGMENTS, Share
from decastore_coordinator.catalog.tables import Catalog, Transaction
from decastore_coordinator.objects.blobs import owner_of
from decastore_protocol.api.repair import Holding
from decastore_protocol.formats.records import Segment, SegmentName
from decastore_protocol.limits import MAX_STRIPE_CHUNKS

MAX_COUNTED_SEGMENTS = 10_000


def segment_key(name: SegmentName) -> str:
    return f"{name.version}/{name.part:08x}/{name.index:08x}"


def save_segment(transaction: Transaction, old: Segment | None, new: Segment) -> None:
    """Writes a segment and updates the index to match. Its blob must still be in use."""
    if old is not None:
        unindex(transaction, old)
    transaction.put(SEGMENTS, segment_key(new.name), new)
    for key, stripes in _index_keys(new).items():
        transaction.put(HOLDINGS, key, Share(stripes))


def unindex(transaction: Transaction, segment: Segment) -> None:
    for key in _index_keys(segment):
        transaction.delete(HOLDINGS, key)


async def unindex_blob(catalog: Catalog, blob: str) -> None:
    """Removes a blob from the index if it is no longer used, so that status and repair ignore it.

    Its segments stay, for readers in flight. The transaction depends on the segment, so it fails if
    a rebuild gives the blob a user and indexes it again meanwhile.
    """

    async def attempt(key: str, transaction: Transaction) -> bool:
        segment = await transaction.get(SEGMENTS, key)
        if await owner_of(catalog, blob):
            return False
        if segment:
            unindex(transaction, segment)
        return True

    async for key, _ in catalog.walk(SEGMENTS, f"{blob}/"):
        if not await catalog.transact(partial(attempt, key)):
            return


async def reindex_blob(catalog: Catalog, blob: str) -> None:
    """Writes a blob's segments and their entries again, which undoes or fails an `unindex_blob`."""

    async def attempt(key: str, transaction: Transaction) -> None:
        if segment := await transaction.get(SEGMENTS, key):
            save_segment(transaction, None, segment)

    async for key, _ in catalog.walk(SEGMENTS, f"{blob}/"):
        await catalog.transact(partial(attempt, key))


async def drop_segments(catalog: Catalog, prefix: str) -> None:
    """Deletes the segments of a blob that is garbage, or of a part that no manifest names."""
    async for key, _ in catalog.walk(SEGMENTS, prefix):

        async def attempt(transaction: Transaction, key: str = key) -> None:
            if segment := await transaction.get(SEGMENTS, key):
                unindex(transaction, segment)
                transaction.delete(SEGMENTS, key)

        await catalog.transact(attempt)


async def all_holdings(catalog: Catalog) -> AsyncIterator[Holding]:
    """Yields every holding, at the cost of one read each, however many segments it has."""
    after = ""
    while page := await catalog.page(HOLDINGS, 1, after=after, skip=True):
        placement, mask, _ = page[0][0].split("/", 2)
        holding = Holding(placement, tuple(sorted(positions_of(int(mask, 16)))))
        yield holding
        after = _prefix(holding)


async def segments_in(
    catalog: Catalog, holding: Holding, after: SegmentName | None, limit: int
) -> list[SegmentName]:
    prefix = _prefix(holding)
    page = await catalog.page(HOLDINGS, limit, prefix, prefix + segment_key(after) if after else "")
    return [parse_entry(name)[1] for name, _ in page]


def parse_entry(name: str) -> tuple[str, SegmentName]:
    """Returns the id of the placement and the segment that an entry of the index names."""
    placement, _, blob, part, index = name.split("/")
    return placement, SegmentName(blob, int(part, 16), int(index, 16))


async def count_stripes(catalog: Catalog, holdings: Iterable[Holding]) -> int:
    """Counts the holdings' stripes, to show progress. It stops after MAX_COUNTED_SEGMENTS."""
    stripes, budget = 0, MAX_COUNTED_SEGMENTS
    for holding in holdings:
        async for _, share in catalog.walk(HOLDINGS, _prefix(holding)):
            stripes += share.stripes
            if (budget := budget - 1) == 0:
                return stripes
    return stripes


def _prefix(holding: Holding) -> str:
    return f"{holding.placement}/{mask_of(holding.missing, MAX_STRIPE_CHUNKS):x}/"


def _index_keys(segment: Segment) -> Counter[str]:
    """The segment's entries in the index, with the number of stripes under each."""
    name = segment_key(segment.name)
    return Counter(_prefix(Holding(segment.placement, s.missing)) + name for s in segment.stripes)
