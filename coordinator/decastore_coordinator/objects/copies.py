"""Copies and moves. A copy is a new manifest that points at its source's blob, so no byte moves.

The transaction that writes it depends on the source's manifest. The blob therefore has a user
throughout, and gc cannot have begun to free it.

A move also deletes the source in that transaction. The copy's seals are sent before the source's
tombstones, so a catalog that is lost in between comes back with both objects, and never with none.
In a bucket with versioning the source stays, behind a delete marker.
"""

from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.steps import Step, run_steps
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.encryption import policy
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects import commit_check, publishing, unsealed
from decastore_coordinator.objects.committed import object_key, profiles_of
from decastore_coordinator.objects.deletes import Deleted, Deleter, require_a_node
from decastore_coordinator.objects.publishing import Published
from decastore_coordinator.packs import queues
from decastore_coordinator.shapes.changes import require_current_nodes
from decastore_coordinator.state import State
from decastore_protocol.api import batches as api
from decastore_protocol.api.reports import Survival
from decastore_protocol.errors import Conflict, DecastoreError, InvalidRequest, NeedsUpgrade
from decastore_protocol.formats.records import ACL, Manifest
from decastore_protocol.limits import check_bucket, check_metadata
from decastore_protocol.phrases import quoted


@dataclass(frozen=True)
class _Done:
    committed_at: float
    published: Published | None
    """None for a repeat whose copy has ended since."""
    moved: Deleted
    survives: Survival | None = None


async def copy(state: State, request: api.CopyObjects) -> api.ObjectsCopied:
    if state.descriptor.format == 1:
        raise NeedsUpgrade.to("copy an object without moving its bytes")
    require_current_nodes(state, await state.membership.node_map())
    await state.registry.require_vouched_for()
    await require_a_node(state)
    if not request.move:
        await state.catalog.engine.require_room()
    copier, steps = _Copier(state, request), list[Step[_Done]]()
    versions = [
        publishing.version_in_batch(f"copy/{request.request}", index)
        for index in range(len(request.orders))
    ]
    for order, version in zip(request.orders, versions, strict=True):
        reads = publishing.likely_reads(order.bucket, order.key, version)
        reads.append(schema.MANIFESTS.key(order.source))
        steps.append(Step(partial(copier.copy, order, version), reads))
    outcomes = await run_steps(state.catalog, steps)
    done = [each for each in outcomes if isinstance(each, _Done)]
    published = [each.published for each in done if each.published]
    await publishing.announce(state, published, request.request)
    moved = [each.moved for each in done]
    await copier.deleter.announce(moved)
    await unsealed.unmark(state, [each.version for each in moved if isinstance(each, Manifest)])
    profiles = await profiles_of(state, (each.manifest for each in published))
    return api.ObjectsCopied(tuple(map(_reported, versions, outcomes)), profiles)


class _Copier:
    def __init__(self, state: State, request: api.CopyObjects) -> None:
        self._state = state
        self._request = request
        self.deleter = Deleter(state)
        self._verdicts: dict[str, commit_check.Verdict] = {}

    async def copy(self, order: api.CopyOrder, version: str, transaction: Transaction) -> _Done:
        check_bucket(order.bucket)
        name, move = object_key(order.bucket, order.key), self._request.move
        if earlier := await self._earlier(order, version, transaction):
            return earlier
        if (source := await transaction.get(schema.MANIFESTS, order.source)) is None:
            raise Conflict("The source has just been overwritten or deleted. Nothing was changed.")
        if source.marker:
            raise InvalidRequest("A delete marker cannot be copied.")
        if move and name == object_key(source.bucket, source.key):
            raise InvalidRequest(f"{quoted(order.key)} cannot be moved onto itself.")
        await publishing.require_conditions(
            transaction,
            order.bucket,
            order.key,
            order.condition,
            bucket_exists=order.existing_bucket,
        )
        await policy.require_shareable(self._state, transaction, source, order.bucket, order.key)
        verdict = await self._judge(source)
        # A move to a free key risks nothing, so it works however much of the source is down.
        if not move or await transaction.get(schema.OBJECTS, name):
            verdict.require_safe(order.key, self._state.write_margin, require_full=False)
        was_loose = await transaction.get(schema.LOOSE, queues.loose_name(source))
        moved = None
        if move:
            deletion = api.Deletion(source.bucket, source.key, source.version, version)
            moved = await self.deleter.delete(deletion, transaction)
        if isinstance(moved, Manifest):
            unsealed.mark_replaced(transaction, source.version, version)
        draft = _draft(source, order, version, move)
        published = await publishing.publish_new(
            self._state, transaction, draft, self._request.request
        )
        if was_loose:
            queues.enqueue(transaction, published.manifest)
        return _Done(published.manifest.committed_at, published, moved, verdict.survives)

    async def _earlier(
        self, order: api.CopyOrder, version: str, transaction: Transaction
    ) -> _Done | None:
        """What an earlier attempt at this request has done, whose records may be unsent."""
        manifest = await transaction.get(schema.MANIFESTS, version)
        found = manifest or await transaction.get(schema.ENDED, version)
        if found is None:
            return None
        _, moved = await self.deleter.earlier(order.source, version, transaction)
        published = await publishing.published_before(transaction, manifest) if manifest else None
        return _Done(found.committed_at or 0.0, published, moved)

    async def _judge(self, source: Manifest) -> commit_check.Verdict:
        if (blob := source.blobs[0]) not in self._verdicts:
            parts = [extent.part for extent in source.content]
            self._verdicts[blob] = await commit_check.judge_stored(self._state, blob, parts)
        return self._verdicts[blob]


def _draft(source: Manifest, order: api.CopyOrder, version: str, move: bool) -> Manifest:
    inherited = {name: value for name, value in source.attributes.items() if move or name != ACL}
    draft = replace(
        source,
        bucket=order.bucket,
        key=order.key,
        version=version,
        metadata=source.metadata if order.metadata is None else order.metadata,
        attributes=inherited if order.attributes is None else order.attributes,
        generation=0,
        origin=source.version if source.in_own_blob else source.origin,
    )
    check_metadata(draft.metadata)
    check_metadata(draft.attributes)
    return draft


def _reported(version: str, outcome: _Done | DecastoreError) -> api.Copied:
    if isinstance(outcome, DecastoreError):
        return api.Copied(version, refusal=api.Refusal.of(outcome))
    copied = api.Copied(version, outcome.committed_at, outcome.survives)
    if published := outcome.published:
        return replace(copied, manifest=published.manifest, version_id=published.version_id)
    return copied


ENDPOINTS: Endpoints = (Endpoint(api.COPY_OBJECTS, copy),)
