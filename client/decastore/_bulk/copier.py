"""Copies and moves objects. The coordinator does that without moving a byte.

Where it cannot, the object is read and put again: on a store of format 1, when a plain source must
be encrypted, and when so much of the source is down that a copy would not meet the write margin.
"""

from collections.abc import AsyncGenerator, AsyncIterable, Mapping
from contextlib import aclosing, suppress
from dataclasses import dataclass, replace
from functools import partial

from decastore._bulk.batching import FATAL, batches, one_by_one, outcomes_of
from decastore._bulk.deleter import BATCH_OBJECTS, delete_version
from decastore._data.object_reader import ObjectReader
from decastore._data.object_writer import put_object
from decastore._data.sources import Source
from decastore._results import ObjectInfo, describe
from decastore._session import Session
from decastore_protocol.api import batches as api
from decastore_protocol.api.coordinator import BeginUpload
from decastore_protocol.errors import (
    Conflict,
    DecastoreError,
    InvalidRequest,
    NeedsUpgrade,
    NotFound,
    UnknownRoute,
    WriteRefused,
)
from decastore_protocol.formats.encoding import encode
from decastore_protocol.formats.records import ACL, Manifest
from decastore_protocol.limits import (
    MAX_BATCH_BYTES,
    MAX_PARTS,
    check_bucket,
    check_key,
    check_metadata,
)
from decastore_protocol.phrases import quoted
from decastore_protocol.runtime import ids

READ_AND_PUT_AT_ONCE = 4


@dataclass(frozen=True, eq=False)
class Copy:
    source: Manifest
    bucket: str
    key: str
    metadata: Mapping[str, str] | None = None
    """None keeps the source's."""
    restores: bool = False
    """The source is an earlier version of the same key, which comes back with its ACL."""

    def order(self) -> api.CopyOrder:
        """Raises InvalidRequest for a bad bucket, key or metadata."""
        check_bucket(self.bucket)
        check_key(self.key)
        check_metadata(self.metadata or {})
        metadata = None if self.metadata is None else dict(self.metadata)
        attributes = self.source.attributes if self.restores else None
        return api.CopyOrder(self.source.version, self.bucket, self.key, metadata, attributes)


Outcome = tuple[Copy, ObjectInfo | DecastoreError]


def copy_objects(
    session: Session, copies: AsyncIterable[Copy], *, move: bool = False
) -> AsyncGenerator[Outcome, None]:
    """Yields each with the new object, or with a Conflict if its source has ended."""
    runs = batches(copies, _weights, (BATCH_OBJECTS, MAX_BATCH_BYTES, MAX_PARTS))
    return outcomes_of(runs, partial(_copy_batch, session, move), ahead=1)


async def _copy_batch(session: Session, move: bool, batch: list[Copy]) -> list[Outcome]:
    outcomes: list[Outcome] = []
    orders: dict[Copy, api.CopyOrder] = {}
    for each in batch:
        try:
            orders[each] = each.order()
        except InvalidRequest as error:
            outcomes.append((each, error))
    by_reading = list(orders)
    with suppress(NeedsUpgrade, UnknownRoute):
        if orders:
            request = api.CopyObjects(ids.random_hex(16), tuple(orders.values()), move)
            reply, by_reading = await session.coordinators.call(api.COPY_OBJECTS, request), []
            for each, copied in zip(orders, reply.outcomes, strict=True):
                if copied.refusal is None:
                    outcomes.append((each, _described(each, copied, reply)))
                elif isinstance(refusal := copied.refusal.as_error(), WriteRefused):
                    by_reading.append(each)
                elif isinstance(refusal, FATAL):
                    raise refusal
                else:
                    outcomes.append((each, refusal))
    read_and_put = partial(_read_and_put, session, move)
    return outcomes + await one_by_one(by_reading, read_and_put, READ_AND_PUT_AT_ONCE)


def _described(copy: Copy, copied: api.Copied, reply: api.ObjectsCopied) -> ObjectInfo:
    if copied.manifest:
        return describe(copied.manifest, reply.profiles)
    return ObjectInfo(  # The reply was to a retry, and the copy has been replaced since.
        bucket=copy.bucket,
        key=copy.key,
        size=copy.source.size_bytes,
        version=copied.version,
        modified=copied.committed_at,
        metadata=copy.source.metadata if copy.metadata is None else copy.metadata,
        profile="",
        stored_bytes=0,
        encrypted=copy.source.encryption is not None,
    )


async def _read_and_put(session: Session, move: bool, copy: Copy) -> ObjectInfo:
    bucket, key = copy.source.bucket, copy.source.key
    if move and (bucket, key) == (copy.bucket, copy.key):
        raise InvalidRequest(f"{quoted(key)} cannot be moved onto itself.")
    named = copy.source.version if copy.restores else None
    reader = await ObjectReader.open(session, bucket, key, 0, named)
    if (source := reader.manifest).version != copy.source.version:
        raise Conflict(f"{quoted(key)} has just been overwritten. Nothing was changed.")
    metadata = source.metadata if copy.metadata is None else copy.metadata
    keeps_acl = move or copy.restores
    attributes = {n: value for n, value in source.attributes.items() if keeps_acl or n != ACL}
    async with aclosing(reader.views(range(source.size_bytes))) as data:
        stored = await put_object(
            session,
            BeginUpload(copy.bucket, copy.key),
            Source(data, source.size_bytes),
            metadata,
            require_full=False,
            progress=None,
            attributes=lambda: attributes,
            encrypt=source.encryption is not None,
        )
    if move:
        with suppress(Conflict):  # A later put has replaced the source, and that stays.
            await delete_version(session, (bucket, key, source.version))
    with suppress(NotFound):
        if (
            info := (await ObjectReader.open(session, copy.bucket, copy.key)).info
        ).version == stored.version:
            return info
    return replace(reader.info, bucket=copy.bucket, key=copy.key, version=stored.version)


def _weights(copy: Copy) -> tuple[int, int, int]:
    with suppress(InvalidRequest):  # It is refused with its batch, and never sent.
        return 1, len(encode(copy.order())), len(copy.source.parts)
    return 1, 0, 0
