"""Stores one part of an upload: encodes its stripes in a bounded pipeline, segment by segment.

The upload's lease is renewed in the background. Each full segment is recorded in the catalog when
it is finished, and the last one is left for the caller to send with its commit.
"""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import count

from decastore._data.buffers import STRIPES_IN_FLIGHT
from decastore._data.detours import Route
from decastore._data.read_back import ReadBack
from decastore._data.sources import Source
from decastore._data.stripe_writer import SegmentWriter, encode_stripe
from decastore._results import Progress
from decastore._session import Session
from decastore_protocol.api import coordinator as api
from decastore_protocol.errors import DecastoreError, LeaseExpired
from decastore_protocol.formats.encryption import HIDDEN_BUCKET
from decastore_protocol.formats.records import Part, Profile, Segment, SegmentName
from decastore_protocol.formats.shard import StripeHeader, StripeName, table_digest
from decastore_protocol.limits import GRANT_LIFETIME_S, SEGMENT_STRIPES
from decastore_protocol.runtime.tasks import in_order, repeating

RENEWALS_PER_LEASE = 4
ABORT_TIMEOUT_S = 2.0


@dataclass(frozen=True)
class _Filled:
    name: StripeName
    buffer: memoryview
    data_bytes: int
    release: Callable[[], None]


@asynccontextmanager
async def aborted_on_failure(session: Session, version: str) -> AsyncIterator[None]:
    try:
        yield
    except BaseException:
        await abort(session, version)
        raise


async def abort(session: Session, version: str) -> None:
    with suppress(DecastoreError, TimeoutError):  # If this fails, the lease runs out instead.
        async with asyncio.timeout(ABORT_TIMEOUT_S):
            await session.coordinators.call(api.ABORT_UPLOAD, api.AbortUpload(version))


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
        verify: bool = False,
        hide_name: bool = False,
    ) -> None:
        """With `verify`, the nodes read each segment back from disk before it is recorded.

        With `hide_name`, the shards do not say whose they are.
        """
        self._shown = api.BeginUpload(HIDDEN_BUCKET, "") if hide_name else name
        self._read_back = ReadBack(session, lambda: self._upload.grant) if verify else None
        self._session = session
        self._name = name
        self._upload = upload
        self._require_full = require_full
        self._progress = progress
        self._expired: LeaseExpired | None = None
        self._size_bytes = 0
        self.stored_bytes = 0
        self.missing_nodes: set[str] = set()

    def keeping_lease(self) -> AbstractAsyncContextManager[None]:
        renew_s = min(self._upload.lease_s, GRANT_LIFETIME_S) / RENEWALS_PER_LEASE
        return repeating(self._renew, renew_s)

    async def write(
        self, number: int, source: Source, first_layout: api.Layout | None = None
    ) -> tuple[Part, Segment | None]:
        """Returns the part, and its last segment unless that has been recorded already.

        `first_layout` replaces the upload's own. Later segments get a layout of the same profile.
        """
        async with self.keeping_lease():
            small = await source.shorter_than(self._upload.small_below_bytes)
            # An empty object is stored as one zero byte, in a part whose size is 0.
            if empty := await source.shorter_than(1):
                source, self._progress = Source(b"\0"), None
            for index in count():
                layout = self._upload.small if small else self._upload.coded
                if first_layout and index == 0:
                    layout = first_layout
                name = SegmentName(self._upload.version, number, index)
                try:
                    segment = await self._write_segment(name, layout, source)
                finally:
                    if self._read_back:
                        await self._read_back.close()
                if segment is None or segment.size_bytes < layout.profile.segment_data_bytes:
                    break
                await self._extend(segment)
        return Part(number, 0 if empty else self._size_bytes, layout.profile.id), segment

    async def _write_segment(
        self, name: SegmentName, layout: api.Layout, source: Source
    ) -> Segment | None:
        route = Route(self._session, name.version, layout)
        writer = SegmentWriter(
            self._session, self._name.key, name, route, require_full=self._require_full
        )
        filled = self._fill(name, layout.profile, source)
        write = partial(self._write_stripe, writer, route)
        async with aclosing(in_order(filled, write, STRIPES_IN_FLIGHT)) as writes:
            async for data_bytes in writes:
                self._size_bytes += data_bytes
                if self._progress:
                    self._progress(self._size_bytes, source.expected_bytes)
        segment = await writer.finish(probe=self._read_back is None)
        if segment and self._read_back:
            await self._read_back.require_intact(segment, route.layout, moved=route.changed)
        self.stored_bytes += writer.stored_bytes
        self.missing_nodes |= writer.missing_nodes()
        return segment

    async def _fill(
        self, segment: SegmentName, profile: Profile, source: Source
    ) -> AsyncIterator[_Filled]:
        first = segment.index * SEGMENT_STRIPES
        for number in range(first, first + SEGMENT_STRIPES):
            room_bytes, release = await source.admit(profile.stripe_data_bytes)
            buffer = self._session.buffers.take(profile, room_bytes)
            data_bytes = await source.fill(buffer[:room_bytes])
            if self._expired:
                raise self._expired
            if data_bytes == 0:
                self._session.buffers.give_back(buffer)
                release()
                return
            name = StripeName(segment.version, segment.part, number)
            yield _Filled(name, buffer, data_bytes, release)

    async def _write_stripe(self, writer: SegmentWriter, route: Route, stripe: _Filled) -> int:
        """Returns how many of the object's bytes the stripe has."""
        profile = route.layout.profile
        chunks, checksums = await encode_stripe(
            profile, stripe.name, stripe.buffer, stripe.data_bytes
        )
        header = StripeHeader(
            store=self._upload.store,
            bucket=self._shown.bucket,
            key=self._shown.key,
            name=stripe.name,
            profile=profile,
            data_bytes=stripe.data_bytes,
            checksums=checksums,
        )
        try:
            await writer.store(header, chunks, self._upload.grant)
        finally:  # An error is seen only with the next stripe, which may be long in coming.
            stripe.release()
        self._session.buffers.give_back(stripe.buffer)
        if self._read_back:
            self._read_back.begin(stripe.name, table_digest(checksums), route.layout)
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
