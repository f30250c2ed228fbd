"""The upload of a pack, from its lease to its close. New packs and repacks share this.

A pack's objects are committed by many transactions, and each depends on the lease. So the upload
stays open until the last, and gc keeps away as from any upload. If it is cut short, gc gives it up
like any other, and the objects that were committed keep the pack alive.
"""

from collections.abc import Sequence
from functools import partial
from typing import TypeVar

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.steps import Step, run_steps
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.objects import blobs, uploads
from decastore_coordinator.objects.committed import close_upload
from decastore_coordinator.packs import queues
from decastore_coordinator.repair.holdings import segment_key
from decastore_coordinator.state import State
from decastore_protocol.api.coordinator import Upload
from decastore_protocol.api.packs import PACKS_BUCKET, Slot, WrittenPack
from decastore_protocol.errors import DecastoreError, InvalidRequest
from decastore_protocol.formats.encryption import ciphertext_bytes
from decastore_protocol.formats.records import Extent
from decastore_protocol.limits import PACK_BELOW_BYTES
from decastore_protocol.runtime import ids, wall_clock

T = TypeVar("T")


async def open_pack(state: State) -> Upload:
    """Takes the lease for a pack of new objects."""
    await state.catalog.engine.require_room()
    upload = await uploads.terms(state, blob := ids.random_hex(16))
    record = schema.OpenUpload(PACKS_BUCKET, blob, wall_clock.now() + upload.lease_s)
    # As for any upload, a write that timed out must not land later and reopen it.
    await state.catalog.create(schema.UPLOADS, blob, record, [*schema.STAGES, schema.RELEASED])
    state.fresh_uploads.add(blob)
    return upload


async def commit_objects(
    state: State, pack: WrittenPack, steps: Sequence[Step[T | None]]
) -> list[T | DecastoreError | None]:
    """Records the pack, runs a step for each of its objects, and closes its upload."""
    first: Step[T | None] = Step(partial(record_pack, state, pack))
    last: Step[T | None] = Step(partial(close_pack, pack))
    return (await run_steps(state.catalog, [first, *steps, last]))[1:-1]


async def record_pack(state: State, pack: WrittenPack, transaction: Transaction) -> None:
    """The first step: records the last segment, and renews the lease for the steps that follow."""
    _require_pack(await uploads.renew(state, transaction, pack.blob))
    await uploads.record_segment(state, transaction, pack.blob, pack.last_segment)
    queues.note_thinned(transaction, pack.blob)  # Some of its objects may never be committed.


async def require_recorded(
    state: State, pack: WrittenPack, transaction: Transaction
) -> schema.OpenUpload:
    """Makes a step depend on the lease, and on the first step having succeeded."""
    upload = _require_pack(uploads.leased(state, await transaction.get(schema.UPLOADS, pack.blob)))
    last = pack.last_segment
    if last and await transaction.get(schema.SEGMENTS, segment_key(last.name)) is None:
        raise InvalidRequest("The pack's last segment was not recorded.")
    return upload


async def close_pack(pack: WrittenPack, transaction: Transaction) -> None:
    """The last step. From here on the pack lives only as long as its objects do."""
    if upload := await transaction.get(schema.UPLOADS, pack.blob):
        close_upload(transaction, pack.blob, _require_pack(upload))
        blobs.release(transaction, pack.blob)


def extent_of(pack: WrittenPack, slot: Slot) -> Extent:
    too_large = slot.size_bytes >= ciphertext_bytes(PACK_BELOW_BYTES)
    if too_large or slot.offset + slot.size_bytes > pack.part.size_bytes:
        raise InvalidRequest("The object lies outside its pack, or is too large for one.")
    return Extent(pack.blob, pack.part, slot.offset, slot.size_bytes, slot.checksum)


def _require_pack(upload: schema.OpenUpload) -> schema.OpenUpload:
    if upload.bucket != PACKS_BUCKET:
        raise InvalidRequest("The upload is not that of a pack.")
    return upload
