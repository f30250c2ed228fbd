"""Lets go of the blob that a version has left, once no keeper's seal names it any more."""

from contextlib import suppress

from decastore_coordinator.catalog.schema import MANIFESTS, SEGMENTS, SUPERSEDED
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.objects import blobs, commit_records
from decastore_coordinator.objects.committed import tidy_after
from decastore_coordinator.repair.holdings import segment_key
from decastore_coordinator.state import State
from decastore_protocol.errors import NoSpace
from decastore_protocol.formats.records import Manifest


async def release_all(state: State) -> None:
    """For gc: finishes the rewrites whose coordinator died, or could not reach every keeper."""
    async for name, _ in state.catalog.walk(SUPERSEDED):
        version, _slash, blob = name.partition("/")
        manifest = await state.catalog.get(MANIFESTS, version)
        if manifest is None or await _reseal(state, manifest):
            with suppress(NoSpace):  # With the catalog full, gc must still be able to make room.
                await release(state, version, blob, sealed=manifest)
            if not await blobs.owner_of(state.catalog, blob):
                await tidy_after(state, [blob])


async def release(state: State, version: str, blob: str, *, sealed: Manifest | None) -> None:
    """`sealed` is the manifest whose seal every keeper has, or None if the version has ended."""

    async def attempt(transaction: Transaction) -> None:
        unchanged = await transaction.get(MANIFESTS, version) == sealed
        if unchanged and await transaction.get(SUPERSEDED, f"{version}/{blob}"):
            transaction.delete(SUPERSEDED, f"{version}/{blob}")
            blobs.release(transaction, blob)

    await state.catalog.transact(attempt)


async def _reseal(state: State, manifest: Manifest) -> bool:
    segment = await state.catalog.get(SEGMENTS, segment_key(manifest.first_segment))
    return segment is not None and await commit_records.reseal(state, manifest, segment)
