"""Deletes objects: the catalog first, then the nodes' records, and only then the answer.

In a bucket with versioning, the delete of a key adds a marker. Every route comes through here, so
that holds for clients that know nothing of versions too.
"""

from collections.abc import Sequence
from functools import partial

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.steps import Step, run_steps
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import commit_records
from decastore_coordinator.objects.committed import current_manifest, object_key, tidy_after
from decastore_coordinator.objects.publishing import Published
from decastore_coordinator.objects.rules import rules_of
from decastore_coordinator.state import State
from decastore_coordinator.versions import history, locks
from decastore_coordinator.versions.markers import Markers, marker_id
from decastore_protocol.api import batches as api
from decastore_protocol.api.coordinator import DELETE_OBJECT, DeleteObject
from decastore_protocol.errors import Conflict, DecastoreError, Unreachable
from decastore_protocol.formats.records import Manifest
from decastore_protocol.limits import check_bucket
from decastore_protocol.net.transport import Nothing
from decastore_protocol.phrases import quoted

Deleted = Manifest | Published | None
"""The version that a delete has ended, or the marker that it has added, or neither."""


async def delete_one(state: State, request: DeleteObject) -> Nothing:
    deletion = api.Deletion(request.bucket, request.key, request.version, request.request)
    [outcome] = await _delete(Deleter(state), [deletion])
    if isinstance(outcome, DecastoreError):
        raise outcome
    return Nothing()


async def delete_many(
    state: State, request: api.DeleteObjects, *, bypass: bool = False
) -> api.ObjectsDeleted:
    outcomes = await _delete(Deleter(state, bypass=bypass), request.objects)
    return api.ObjectsDeleted(
        tuple(api.Refusal.of(e) if isinstance(e, DecastoreError) else None for e in outcomes),
        tuple(e.manifest.version_id if isinstance(e, Published) else None for e in outcomes),
    )


async def require_a_node(state: State) -> None:
    if not any(node.up for node in await state.membership.node_map()):
        raise Unreachable("No node is up to keep a record of the delete. Start the nodes.")


class Deleter:
    """The deletes of one request. `bypass` sets retentions in governance mode aside."""

    def __init__(self, state: State, *, bypass: bool = False) -> None:
        self.state = state
        self._bypass = bypass
        self._markers = Markers(state)

    async def delete(self, request: api.Deletion, transaction: Transaction) -> Deleted:
        """It is safe to repeat, and then returns what the first attempt did."""
        check_bucket(request.bucket)
        name = object_key(request.bucket, request.key)
        if request.permanent:
            manifest = await transaction.get(schema.MANIFESTS, request.version or "")
        else:
            manifest = await current_manifest(transaction, name)
        if manifest and (manifest.bucket, manifest.key) != (request.bucket, request.key):
            manifest = None
        if request.version is None or manifest is None or manifest.version != request.version:
            done, earlier = await self.earlier(request.version, request.request, transaction)
            if done:
                return earlier
            if request.version is not None or request.permanent:
                raise _changed(request)
        for version, generation in request.unchanged.items():
            found = await transaction.get(schema.MANIFESTS, version)
            if found is None or found.generation != generation:
                raise _changed(request)
        if not request.permanent and await _needs_marker(transaction, request, manifest):
            return await self._hide(request, transaction)
        if manifest is None or request.version is None:
            return None
        await locks.require_unlocked(self.state, manifest, bypass=self._bypass)
        await history.end(transaction, manifest, schema.DeleteReceipt(request.request, manifest))
        return manifest

    async def earlier(
        self, version: str | None, request: str, transaction: Transaction
    ) -> tuple[bool, Deleted]:
        """Whether an earlier attempt has made the delete, and the records that it had to send."""
        if marker := await transaction.get(schema.MANIFESTS, marker_id(request)):
            return True, Published(marker)
        if await transaction.get(schema.ENDED, marker_id(request)):
            return True, None
        ended = await transaction.get(schema.ENDED, version or "")
        if ended and ended.deletion and ended.deletion.request == request:
            return True, ended.deletion.manifest
        return False, None

    async def announce(self, outcomes: Sequence[Deleted | DecastoreError]) -> None:
        await self._markers.announce([each for each in outcomes if isinstance(each, Published)])
        ended = [each for each in outcomes if isinstance(each, Manifest)]
        await commit_records.announce_deletes(self.state, ended)
        await tidy_after(self.state, (blob for manifest in ended for blob in manifest.blobs))

    async def _hide(self, request: api.Deletion, transaction: Transaction) -> Deleted:
        # The version is current again if the marker of an earlier attempt has been removed.
        done, earlier = await self.earlier(request.version, request.request, transaction)
        if done:
            return earlier
        version = marker_id(request.request)
        return await self._markers.add(transaction, request.bucket, request.key, version)


async def _needs_marker(
    transaction: Transaction, request: api.Deletion, current: Manifest | None
) -> bool:
    """A version with an id is hidden even while a rebuild has yet to find its bucket's settings."""
    rules = await rules_of(transaction, request.bucket)
    return bool(rules.versioning or (current and current.versioned))


def _changed(request: api.Deletion) -> Conflict:
    return Conflict(f"{quoted(request.key)} has changed, and was not deleted.")


async def _delete(
    deleter: Deleter, requests: Sequence[api.Deletion]
) -> list[Deleted | DecastoreError]:
    state = deleter.state
    await require_a_node(state)
    await state.registry.require_vouched_for()  # An old catalog may know nothing of a lock.
    steps = [Step(partial(deleter.delete, each), _likely_reads(each)) for each in requests]
    outcomes = await run_steps(state.catalog, steps)
    await deleter.announce(outcomes)
    return outcomes


def _likely_reads(request: api.Deletion) -> list[bytes]:
    name = f"{request.bucket}/{request.key}"
    version = schema.MANIFESTS.key(request.version or "")
    return [version, schema.OBJECTS.key(name), schema.HISTORIES.key(name)]


ENDPOINTS: Endpoints = (
    Endpoint(DELETE_OBJECT, delete_one),
    Endpoint(api.DELETE_OBJECTS, delete_many),
    Endpoint(api.DELETE_GOVERNED, partial(delete_many, bypass=True)),
)
