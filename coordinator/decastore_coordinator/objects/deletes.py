"""Deletes objects: the catalog first, then the tombstones, and only then the answer."""

from collections.abc import Sequence
from functools import partial

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.steps import Step, run_steps
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import commit_records
from decastore_coordinator.objects.committed import (
    current_manifest,
    end_committed,
    object_key,
    tidy_after,
)
from decastore_coordinator.state import State
from decastore_protocol.api.batches import DELETE_OBJECTS, DeleteObjects, ObjectsDeleted, Refusal
from decastore_protocol.api.coordinator import DELETE_OBJECT, DeleteObject
from decastore_protocol.errors import Conflict, DecastoreError, Unreachable
from decastore_protocol.formats.records import Manifest
from decastore_protocol.net.transport import Nothing
from decastore_protocol.phrases import quoted


async def delete_one(state: State, request: DeleteObject) -> Nothing:
    [outcome] = await _delete(state, [request])
    if isinstance(outcome, DecastoreError):
        raise outcome
    return Nothing()


async def delete_many(state: State, request: DeleteObjects) -> ObjectsDeleted:
    outcomes = await _delete(state, request.objects)
    return ObjectsDeleted(
        tuple(None if isinstance(each, Manifest) else Refusal.of(each) for each in outcomes)
    )


async def require_a_node(state: State) -> None:
    if not any(node.up for node in await state.membership.node_map()):
        raise Unreachable("No node is up to keep a record of the delete. Start the nodes.")


async def _delete(
    state: State, requests: Sequence[DeleteObject]
) -> list[Manifest | DecastoreError]:
    """Deletes each version that is still current. It is safe to repeat."""
    await require_a_node(state)
    steps = [Step(partial(end_object, r), [schema.MANIFESTS.key(r.version)]) for r in requests]
    outcomes = await run_steps(state.catalog, steps)
    deleted = [each for each in outcomes if isinstance(each, Manifest)]
    await commit_records.announce_deletes(state, deleted)
    await tidy_after(state, (blob for manifest in deleted for blob in manifest.blobs))
    return outcomes


async def end_object(request: DeleteObject, transaction: Transaction) -> Manifest:
    """Returns the manifest of the version that it has deleted, now or in an earlier attempt."""
    key = object_key(request.bucket, request.key)
    manifest = await current_manifest(transaction, key)
    if manifest and manifest.version == request.version:
        transaction.delete(schema.OBJECTS, key)
        end_committed(transaction, manifest, schema.DeleteReceipt(request.request, manifest))
        return manifest
    ended = await transaction.get(schema.ENDED, request.version)
    if not (ended and ended.deletion and ended.deletion.request == request.request):
        raise Conflict(f"{quoted(request.key)} has changed, and was not deleted.")
    return ended.deletion.manifest


ENDPOINTS: Endpoints = (Endpoint(DELETE_OBJECT, delete_one), Endpoint(DELETE_OBJECTS, delete_many))
