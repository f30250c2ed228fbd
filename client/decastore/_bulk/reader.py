"""Reads a stream of small objects. Those that lie close together in a pack are read in one go."""

from collections import defaultdict
from collections.abc import AsyncGenerator, AsyncIterable, Sequence
from contextlib import aclosing, suppress
from functools import partial

from decastore._bulk.batching import DEFAULT_JOBS, batches, one_by_one, outcomes_of
from decastore._data.extent_reader import ExtentReader
from decastore._data.object_reader import ObjectReader
from decastore._encryption.reading import decrypt_whole, unwrap_data_keys
from decastore._session import Session
from decastore_protocol.api.coordinator import OpenedObject
from decastore_protocol.errors import DataUnavailable, DecastoreError, NotFound
from decastore_protocol.formats.records import Extent, extent_checksum
from decastore_protocol.limits import KIB, MAX_PACK_BYTES
from decastore_protocol.runtime.tasks import for_each

BATCHES_IN_FLIGHT = 2
PACKS_AT_ONCE = 2
MAX_GAP_BYTES = 256 * KIB
"""Fetching this many unwanted bytes between two objects costs about as much as a request does."""
MIN_RUN_OBJECTS = 3

Outcome = tuple[OpenedObject, bytes | DecastoreError]


def read_small(
    session: Session, objects: AsyncIterable[OpenedObject], *, jobs: int = DEFAULT_JOBS
) -> AsyncGenerator[Outcome, None]:
    """Yields each object with its checked bytes, decrypted if need be, in no set order."""
    runs = batches(objects, lambda each: [each.manifest.size_bytes], [MAX_PACK_BYTES])
    return outcomes_of(runs, partial(_read_plaintext, session, jobs=jobs), BATCHES_IN_FLIGHT)


async def _read_plaintext(
    session: Session, objects: Sequence[OpenedObject], *, jobs: int
) -> list[Outcome]:
    stored = await read_batch(session, objects, jobs=jobs)
    manifests = [each.manifest for each, data in stored if isinstance(data, bytes)]
    keys = await unwrap_data_keys(session, manifests)
    outcomes: list[Outcome] = []
    for each, data in stored:
        if isinstance(data, bytes) and each.manifest.encryption:
            try:
                data = await decrypt_whole(each.manifest, keys[each.manifest.version], data)
            except DecastoreError as error:
                data = error
        outcomes.append((each, data))
    return outcomes


async def read_batch(
    session: Session, objects: Sequence[OpenedObject], *, jobs: int = DEFAULT_JOBS
) -> list[Outcome]:
    """Returns the bytes as they are stored, which needs no key."""
    outcomes: list[Outcome] = []
    runs, singles = _into_runs(objects)

    async def read_run(run: list[OpenedObject]) -> None:
        start, data = _extent(run[0]).offset, await _read_covering(session, run)
        for each in run:
            extent = _extent(each)
            piece = data[extent.offset - start : extent.offset - start + extent.size_bytes]
            if extent_checksum(piece) == extent.checksum:
                outcomes.append((each, piece))
            else:  # Its own read follows a rewrite, needs fewer chunks, and names it in an error.
                singles.append(each)

    await for_each(runs, read_run, min(jobs, PACKS_AT_ONCE))
    return outcomes + await one_by_one(singles, partial(_read_one, session), jobs)


def _into_runs(
    objects: Sequence[OpenedObject],
) -> tuple[list[list[OpenedObject]], list[OpenedObject]]:
    """Returns the runs of neighbours within packs, and the objects that are in no run."""
    packs: dict[str, list[OpenedObject]] = defaultdict(list)
    for each in objects:
        if each.manifest.packed:
            packs[_extent(each).blob].append(each)
    runs: list[list[OpenedObject]] = []
    for members in packs.values():
        end = -MAX_GAP_BYTES - 1
        for each in sorted(members, key=lambda each: _extent(each).offset):
            if _extent(each).offset - end > MAX_GAP_BYTES:
                runs.append([])
            runs[-1].append(each)
            end = max(end, _extent(each).offset + _extent(each).size_bytes)
    singles = [each for each in objects if not each.manifest.packed]
    singles += [each for run in runs if len(run) < MIN_RUN_OBJECTS for each in run]
    return [run for run in runs if len(run) >= MIN_RUN_OBJECTS], singles


async def _read_covering(session: Session, run: list[OpenedObject]) -> bytes:
    """The pack's bytes from the first object of the run to the last. Short after a failure."""
    first, pieces = _extent(run[0]), list[bytes]()
    end = max(extent.offset + extent.size_bytes for extent in map(_extent, run))
    pack = Extent.whole(first.blob, first.part)
    reader = ExtentReader(session, run[0].manifest.key, [pack], run[0].profiles)
    with suppress(NotFound, DataUnavailable):
        async with aclosing(reader.views(range(first.offset, end))) as views:
            async for view in views:
                pieces.append(bytes(view))
    return b"".join(pieces)


async def _read_one(session: Session, opened: OpenedObject) -> bytes:
    reader = ObjectReader(session, opened)
    async with aclosing(reader.stored_views(range(opened.manifest.content_bytes))) as views:
        return b"".join([bytes(view) async for view in views])


def _extent(opened: OpenedObject) -> Extent:
    return opened.manifest.extents[0]
