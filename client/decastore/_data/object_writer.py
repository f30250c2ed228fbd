"""Puts an object: takes a lease, stores stripes in a bounded pipeline, and commits.

The coordinator gives the upload a version id, its layouts and a lease, which is renewed in the
background. Each full segment is recorded in the catalog when it is finished, and the last one is
sent with the commit. Readers see the version only after the commit, so a put that fails earlier
leaves the old version in place, and only garbage for gc.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import aclosing, suppress
from dataclasses import dataclass
from functools import partial
from itertools import count

from decastore._data.buffers import STRIPES_IN_FLIGHT
from decastore._data.detours import Route
from decastore._data.sources import Source
from decastore._data.stripe_writer import SegmentWriter, encode_stripe
from decastore._results import Progress, PutResult
from decastore._session import Session
from decastore_protocol.api import coordinator as api
from decastore_protocol.errors import DecastoreError, LeaseExpired, UnknownRoute
from decastore_protocol.formats.records import Part, Profile, Segment, SegmentName
from decastore_protocol.formats.shard import StripeHeader, StripeName
from decastore_protocol.limits import (
    GRANT_LIFETIME_S,
    SEGMENT_STRIPES,
    check_bucket,
    check_key,
    check_metadata,
)
from decastore_protocol.runtime.tasks import in_order, repeating

RENEWALS_PER_LEASE = 4
ABORT_TIMEOUT_S = 2.0


@dataclass(frozen=True)
class _Filled:
    name: StripeName
    buffer: memoryview
    data_bytes: int


async def put_object(
    session: Session,
    name: api.BeginUpload,
    source: Source,
    metadata: Mapping[str, str],
    *,
    require_full: bool,
    progress: Progress | None,
    attributes: Callable[[], dict[str, str]] = dict,
    condition: api.Condition | None = None,
) -> PutResult:
    """Stores `source` as a new version of the key, and aborts the upload if anything fails.

    `attributes` is called after all of `source` has been read, so it can return its checksums.
    """
    check_bucket(name.bucket)
    check_key(name.key)
    check_metadata(metadata)
    upload = await session.coordinators.call(api.BEGIN_UPLOAD, name)
    writer = PartWriter(session, name, upload, require_full=require_full, progress=progress)
    try:
        part, last_segment = await writer.write(0, source)
        commit = api.CommitUpload(
            upload.version,
            (part,),
            last_segment,
            dict(metadata),
            attributes(),
            condition or api.Condition(),
        )
        committed = await _commit(session, commit, require_full=require_full)
    except BaseException:
        with suppress(DecastoreError, TimeoutError):  # If this fails, the lease runs out instead.
            async with asyncio.timeout(ABORT_TIMEOUT_S):
                await session.coordinators.call(api.ABORT_UPLOAD, api.AbortUpload(upload.version))
        raise
    missing_nodes = writer.missing_nodes.union(committed.unsealed)
    return PutResult(
        bucket=name.bucket,
        key=name.key,
        size=part.size_bytes,
        version=upload.version,
        stored_bytes=writer.stored_bytes,
        degraded=bool(missing_nodes),
        missing_nodes=tuple(sorted(missing_nodes)),
    )


async def _commit(
    session: Session, commit: api.CommitUpload, *, require_full: bool
) -> api.Committed:
    if require_full:
        with suppress(UnknownRoute):  # A coordinator of the first release has only the plain one.
            return await session.coordinators.call(api.COMMIT_FULL_UPLOAD, commit)
    return await session.coordinators.call(api.COMMIT_UPLOAD, commit)


class PartWriter:
    """Stores one part of an upload, and keeps the upload's lease alive meanwhile."""

    def __init__(
        self,
        session: Session,
        name: api.BeginUpload,
        upload: api.Upload,
        *,
        require_full: bool = False,
        progress: Progress | None = None,
    ) -> None:
        self._session = session
        self._name = name
        self._upload = upload
        self._require_full = require_full
        self._progress = progress
        self._expired: LeaseExpired | None = None
        self._size_bytes = 0
        self.stored_bytes = 0
        self.missing_nodes: set[str] = set()

    async def write(self, number: int, source: Source) -> tuple[Part, Segment | None]:
        """Returns the part, and its last segment unless that has been recorded already."""
        renew_s = min(self._upload.lease_s, GRANT_LIFETIME_S) / RENEWALS_PER_LEASE
        async with repeating(self._renew, renew_s):
            small = await source.shorter_than(self._upload.small_below_bytes)
            # An empty object is stored as one zero byte, in a part whose size is 0.
            if empty := await source.shorter_than(1):
                source, self._progress = Source(b"\0"), None
            for index in count():
                layout = self._upload.small if small else self._upload.coded
                name = SegmentName(self._upload.version, number, index)
                segment = await self._write_segment(name, layout, source)
                if segment is None or segment.size_bytes < layout.profile.segment_data_bytes:
                    break
                await self._extend(segment)
        return Part(number, 0 if empty else self._size_bytes, layout.profile.id), segment

    async def _write_segment(
        self, name: SegmentName, layout: api.Layout, source: Source
    ) -> Segment | None:
        route = Route(self._session, name.version, layout)
        writer = SegmentWriter(self._session, name, route, require_full=self._require_full)
        filled = self._fill(name, layout.profile, source)
        write = partial(self._write_stripe, writer, layout.profile)
        async with aclosing(in_order(filled, write, STRIPES_IN_FLIGHT)) as writes:
            async for data_bytes in writes:
                self._size_bytes += data_bytes
                if self._progress:
                    self._progress(self._size_bytes, source.expected_bytes)
        segment = await writer.finish()
        self.stored_bytes += writer.stored_bytes
        self.missing_nodes |= writer.missing_nodes()
        return segment

    async def _fill(
        self, segment: SegmentName, profile: Profile, source: Source
    ) -> AsyncIterator[_Filled]:
        first = segment.index * SEGMENT_STRIPES
        for number in range(first, first + SEGMENT_STRIPES):
            room_bytes = source.at_most(profile.stripe_data_bytes)
            buffer = self._session.buffers.take(profile, room_bytes)
            data_bytes = await source.fill(buffer[:room_bytes])
            if self._expired:
                raise self._expired
            if data_bytes == 0:
                self._session.buffers.give_back(buffer)
                return
            yield _Filled(StripeName(segment.version, segment.part, number), buffer, data_bytes)

    async def _write_stripe(self, writer: SegmentWriter, profile: Profile, stripe: _Filled) -> int:
        """Returns how many of the object's bytes the stripe has."""
        chunks, checksums = await encode_stripe(
            profile, stripe.name, stripe.buffer, stripe.data_bytes
        )
        header = StripeHeader(
            store=self._upload.store,
            bucket=self._name.bucket,
            key=self._name.key,
            name=stripe.name,
            profile=profile,
            data_bytes=stripe.data_bytes,
            checksums=checksums,
        )
        await writer.store(header, chunks, self._upload.grant)
        self._session.buffers.give_back(stripe.buffer)
        return stripe.data_bytes

    async def _extend(self, segment: Segment | None) -> None:
        request = api.ExtendUpload(self._upload.version, segment)
        self._upload = await self._session.coordinators.call(api.EXTEND_UPLOAD, request)

    async def _renew(self) -> None:
        try:
            await self._extend(None)
        except LeaseExpired as error:
            self._expired = error
        except DecastoreError:
            pass  # Later renewals may succeed, and the commit fails if the lease has expired.
