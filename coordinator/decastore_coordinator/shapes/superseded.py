"""Lets go of the blob that a version has left, once no keeper's seal names it any more."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from decastore_coordinator.catalog.schema import MANIFESTS, SUPERSEDED
from decastore_coordinator.catalog.steps import Step, run_steps
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.objects import blobs, commit_records
from decastore_coordinator.objects.committed import tidy_after
from decastore_coordinator.state import State
from decastore_protocol.errors import NoSpace
from decastore_protocol.formats.records import Manifest
from decastore_protocol.limits import MAX_BATCH_OBJECTS

Left = tuple[str, str, Manifest | None]
"""A blob, a version that has left it, and the manifest whose seal every keeper has.

That is None if the version has ended.
"""


async def release_all(state: State) -> None:
    """For gc: finishes the rewrites whose coordinator died, or could not reach every keeper."""
    catalog, after = state.catalog, ""
    while page := await catalog.page(SUPERSEDED, MAX_BATCH_OBJECTS, after=after):
        names, after = [name.split("/") for name, _ in page], page[-1][0]
        manifests = await catalog.get_many(MANIFESTS, [version for _, version in names])
        resealed = await commit_records.reseal(state, list(filter(None, manifests)))
        sealed = {manifest.version for manifest in resealed}
        left = [
            (blob, version, manifest)
            for (blob, version), manifest in zip(names, manifests, strict=True)
            if manifest is None or version in sealed
        ]
        with suppress(NoSpace):  # With the catalog full, gc must still be able to make room.
            await release(state, left)
        await tidy_after(state, (blob for blob, _, _ in left))


async def release(state: State, left: Iterable[Left]) -> None:
    async def one(
        blob: str, version: str, sealed: Manifest | None, transaction: Transaction
    ) -> None:
        unchanged = await transaction.get(MANIFESTS, version) == sealed
        if unchanged and await transaction.get(SUPERSEDED, f"{blob}/{version}"):
            transaction.delete(SUPERSEDED, f"{blob}/{version}")
            blobs.release(transaction, blob)

    steps = [
        Step(
            partial(one, blob, version, sealed),
            [MANIFESTS.key(version), SUPERSEDED.key(f"{blob}/{version}")],
        )
        for blob, version, sealed in left
    ]
    await run_steps(state.catalog, steps)
