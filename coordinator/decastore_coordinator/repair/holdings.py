"""The index from placement and loss pattern to segments.

Health and repair reason about holdings, of which there are few, and reach segments only through
those that are hurt. That keeps their cost apart from the size of the catalog.
"""

from collections import Counter
from collections.abc import AsyncIterator, Iterable

from decastore_coding.masks import mask_of, positions_of
from decastore_coordinator.catalog.schema import (
    HOLDINGS,
    MANIFESTS,
    SEGMENTS,
    UPLOADS,
    OpenUpload,
    Share,
)
from decastore_coordinator.catalog.tables import Catalog, Reader, Transaction
from decastore_protocol.api.repair import Holding
from decastore_protocol.formats.records import Manifest, Segment, SegmentName
from decastore_protocol.limits import MAX_STRIPE_CHUNKS

MAX_COUNTED_SEGMENTS = 10_000


def segment_key(name: SegmentName) -> str:
    return f"{name.version}/{name.part:08x}/{name.index:08x}"


def save_segment(transaction: Transaction, old: Segment | None, new: Segment) -> None:
    """Write a segment and keep the index in step. Its version must not have ended."""
    if old is not None:
        unindex(transaction, old)
    transaction.put(SEGMENTS, segment_key(new.name), new)
    for key, stripes in _index_keys(new).items():
        transaction.put(HOLDINGS, key, Share(stripes))


def unindex(transaction: Transaction, segment: Segment) -> None:
    for key in _index_keys(segment):
        transaction.delete(HOLDINGS, key)


async def unindex_version(catalog: Catalog, version: str) -> None:
    """Take an ended version out of health and repair. Its segments stay, for readers in flight."""
    async for _, segment in catalog.walk(SEGMENTS, f"{version}/"):

        async def attempt(transaction: Transaction, segment: Segment = segment) -> None:
            unindex(transaction, segment)

        await catalog.transact(attempt)


async def drop_segments(catalog: Catalog, prefix: str) -> None:
    """Forget the segments of an ended version, or of a part that no manifest names."""
    async for key, _ in catalog.walk(SEGMENTS, prefix):

        async def attempt(transaction: Transaction, key: str = key) -> None:
            if segment := await transaction.get(SEGMENTS, key):
                unindex(transaction, segment)
                transaction.delete(SEGMENTS, key)

        await catalog.transact(attempt)


async def owner_of(reader: Reader, version: str) -> Manifest | OpenUpload | None:
    """None if the version has ended. Reads in the order of a version's life, so misses none."""
    return await reader.get(UPLOADS, version) or await reader.get(MANIFESTS, version)


async def all_holdings(catalog: Catalog) -> AsyncIterator[Holding]:
    """One look-up a holding, however many segments each has."""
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
    fields = (key.removeprefix(prefix).split("/") for key, _ in page)
    return [SegmentName(version, int(part, 16), int(index, 16)) for version, part, index in fields]


async def count_stripes(catalog: Catalog, holdings: Iterable[Holding]) -> int:
    """For progress only: it stops after MAX_COUNTED_SEGMENTS."""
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
