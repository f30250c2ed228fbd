"""Deletes a stream of versions, in batches."""

from collections.abc import AsyncGenerator, AsyncIterable
from functools import partial
from typing import TypeVar

from decastore._bulk.batching import DEFAULT_JOBS, batches, one_by_one, outcomes_of
from decastore._session import Session
from decastore_protocol.api.batches import DELETE_GOVERNED, DELETE_OBJECTS, DeleteObjects, Deletion
from decastore_protocol.api.coordinator import DELETE_OBJECT, DeleteObject
from decastore_protocol.errors import DecastoreError, UnknownRoute
from decastore_protocol.runtime import ids

T = TypeVar("T")

BATCH_OBJECTS = 250
"""Loose objects each need tombstones of their own, and a batch must end well within its timeout."""

Version = tuple[str, str, str]
"""A bucket, a key, and the version that the key must still have."""
Outcome = tuple[Version, DecastoreError | None]


def delete_objects(
    session: Session, objects: AsyncIterable[Version]
) -> AsyncGenerator[Outcome, None]:
    """Yields each with None, or with a Conflict if its key no longer has that version."""
    runs = batches(objects, lambda _: [1], [BATCH_OBJECTS])
    return outcomes_of(runs, partial(_delete_batch, session), ahead=1)


def send_deletions(
    session: Session, deletions: AsyncIterable[tuple[T, Deletion]], *, bypass_governance: bool
) -> AsyncGenerator[tuple[T, DecastoreError | None], None]:
    """Makes the deletions in order, and yields the label of each with its refusal, if any."""
    runs = batches(deletions, lambda _: [1], [BATCH_OBJECTS])
    return outcomes_of(runs, partial(_send_batch, session, bypass_governance), ahead=1)


async def delete_version(session: Session, version: Version) -> None:
    await session.coordinators.call(DELETE_OBJECT, DeleteObject(*version, ids.random_hex(16)))


async def _delete_batch(session: Session, batch: list[Version]) -> list[Outcome]:
    deletions = [(each, Deletion(*each, ids.random_hex(16))) for each in batch]
    try:
        return await _send_batch(session, False, deletions)
    except UnknownRoute:  # A coordinator of the first release.
        return await one_by_one(batch, partial(delete_version, session), DEFAULT_JOBS)


async def _send_batch(
    session: Session, bypass_governance: bool, batch: list[tuple[T, Deletion]]
) -> list[tuple[T, DecastoreError | None]]:
    call = DELETE_GOVERNED if bypass_governance else DELETE_OBJECTS
    request = DeleteObjects(tuple(deletion for _, deletion in batch))
    refusals = (await session.coordinators.call(call, request)).refusals
    errors = (refusal.as_error() if refusal else None for refusal in refusals)
    return list(zip((label for label, _ in batch), errors, strict=True))
