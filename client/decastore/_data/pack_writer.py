"""Puts many small objects as one pack: one lease, one shard for each node, and one commit."""

import asyncio
from collections.abc import Callable, Container, Iterable, Sequence

from decastore._data.part_writer import PartWriter, abort, aborted_on_failure
from decastore._data.small_objects import SmallObject
from decastore._data.sources import Source
from decastore._encryption.data_keys import NewKey
from decastore._encryption.frames import PartCipher
from decastore._results import PutResult
from decastore._session import Session
from decastore_protocol.api import packs as api
from decastore_protocol.api.batches import Refusal
from decastore_protocol.api.coordinator import BeginUpload, Layout, Upload
from decastore_protocol.errors import DecastoreError, UnknownRoute
from decastore_protocol.formats.records import extent_checksum
from decastore_protocol.phrases import counted

MAX_RECODINGS = 2
COPIED_PACK_OBJECTS = 4
ASK_AGAIN_AFTER_S = 30.0
"""How long a client remembers that the store takes no packs."""

Outcome = tuple[SmallObject, PutResult | DecastoreError]


def may_pack(session: Session) -> bool:
    return asyncio.get_running_loop().time() >= session.no_packs_until


def lay_out(contents: Iterable[bytes]) -> tuple[bytes, list[api.Slot]]:
    """Returns a pack's bytes, and where each of the contents lies in them."""
    pieces, slots, offset = list(contents), [], 0
    for data in pieces:
        slots.append(api.Slot(offset, len(data), extent_checksum(data)))
        offset += len(data)
    return b"".join(pieces), slots


def pack_name(objects: int) -> BeginUpload:
    """What error messages and shard headers call a pack."""
    return BeginUpload(api.PACKS_BUCKET, f"a pack of {counted(objects, 'small object')}")


async def put_pack(
    session: Session,
    objects: Sequence[SmallObject],
    *,
    require_full: bool = False,
    is_wanted: Callable[[SmallObject], bool] = lambda _: True,
) -> list[Outcome] | None:
    """Returns None if the store takes no packs. Raises an error that concerns the whole pack.

    An object that is no longer wanted when the pack has been stored is left out of the commit.
    """
    layout: Layout | None = None
    for recodings_left in reversed(range(MAX_RECODINGS + 1)):
        begun = await _begin(session, objects)
        if (upload := begun.upload) is None:
            return None
        keys = {
            each: NewKey.make(each.encrypt)
            for each in objects
            if each.encrypt or each.bucket in begun.encrypted_buckets
        }
        data, slots = lay_out(_as_stored(each, keys.get(each)) for each in objects)
        writer = PartWriter(session, pack_name(len(objects)), upload, require_full=require_full)
        async with aborted_on_failure(session, upload.version):
            part, last = await writer.write(0, Source(data), layout or _layout(upload, len(data)))
            wanted = [(o, slot) for o, slot in zip(objects, slots, strict=True) if is_wanted(o)]
            pack = api.WrittenPack(upload.version, part, last)
            new = (each.at(slot, keys.get(each)) for each, slot in wanted)
            request = api.CommitPack(pack, tuple(new), require_full, can_recode=recodings_left > 0)
            done = await session.coordinators.call(api.COMMIT_PACK, request) if wanted else None
        if done and not done.recode:
            return _outcomes([each for each, _ in wanted], keys.keys(), done, writer, len(data))
        await abort(session, upload.version)
        if done is None:
            break
        layout = done.recode
    return []


def _as_stored(small: SmallObject, key: NewKey | None) -> bytes:
    return PartCipher(key.secret, key.salt).encrypt_whole(small.data) if key else small.data


async def _begin(session: Session, objects: Sequence[SmallObject]) -> api.PackBegun:
    buckets = tuple(dict.fromkeys(each.bucket for each in objects))
    request = api.BeginPack(buckets, encrypt=any(each.encrypt for each in objects))
    try:
        begun = await session.coordinators.call(api.BEGIN_PACK, request)
    except UnknownRoute:  # A coordinator of the first release.
        begun = api.PackBegun(None)
    if begun.upload is None:
        session.no_packs_until = asyncio.get_running_loop().time() + ASK_AGAIN_AFTER_S
    return begun


def _layout(upload: Upload, size_bytes: int) -> Layout:
    """A pack as large as a few small objects gets their plain copies, which take fewer requests."""
    is_small = size_bytes < COPIED_PACK_OBJECTS * upload.small_below_bytes
    return upload.small if is_small else upload.coded


def _outcomes(
    objects: list[SmallObject],
    encrypted: Container[SmallObject],
    done: api.PackCommitted,
    writer: PartWriter,
    pack_bytes: int,
) -> list[Outcome]:
    missing_nodes = tuple(sorted(writer.missing_nodes.union(done.lacking_nodes)))

    def result(each: SmallObject, version: str) -> PutResult:
        return PutResult(
            bucket=each.bucket,
            key=each.key,
            size=len(each.data),
            version=version,
            stored_bytes=writer.stored_bytes * len(each.data) // max(1, pack_bytes),
            degraded=bool(missing_nodes),
            missing_nodes=missing_nodes,
            survives=done.survives,
            encrypted=each in encrypted,
            version_id=done.version_ids.get(version),
        )

    return [
        (each, outcome.as_error() if isinstance(outcome, Refusal) else result(each, outcome))
        for each, outcome in zip(objects, done.outcomes, strict=True)
    ]
