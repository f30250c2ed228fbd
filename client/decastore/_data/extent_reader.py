"""Reads a byte range of a list of extents, stripe by stripe, in bounded memory."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Mapping, Sequence
from contextlib import aclosing
from dataclasses import dataclass

from decastore._data.buffers import STRIPES_IN_FLIGHT, chunks_in
from decastore._data.slice_reader import read_slices
from decastore._data.stagger import Stagger
from decastore._data.stored_stripe import StoredStripe
from decastore._data.stripe_reader import StripeFetch
from decastore._session import Session
from decastore_protocol.api import coordinator as api
from decastore_protocol.errors import DataUnavailable
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import Extent, Profile, SegmentName, extent_checksum
from decastore_protocol.limits import SEGMENT_STRIPES
from decastore_protocol.runtime.tasks import in_order

LOCATION_LIFETIME_S = 60.0


@dataclass(frozen=True)
class _Span:
    """The bytes from `start` up to `stop` of one stripe's data."""

    stripe: StoredStripe
    start: int
    stop: int


class ExtentReader:
    def __init__(
        self,
        session: Session,
        key: str,
        extents: Sequence[Extent],
        profiles: Mapping[str, Profile],
        location: api.Location | None = None,
    ) -> None:
        """`key` is for error messages. The `location` of the first segment saves a call."""
        self._session = session
        self._key = key
        self._extents = extents
        self._profiles = profiles
        self._clock = asyncio.get_running_loop().time
        self._location = location
        self._located_at = self._clock()

    async def views(self, selected: range) -> AsyncGenerator[memoryview, None]:
        """Yields the verified bytes in order. A view is valid only until the next is asked for."""
        if (whole := await self._read_packed(selected)) is not None:
            yield memoryview(whole)[selected.start : selected.stop]
            return
        stagger = Stagger()

        async def load(span: _Span) -> memoryview:
            async with stagger.turn(span.stop - span.start):
                return await self._load(span)

        # The extra stripe is the one that the caller is using.
        loads = in_order(self._spans(selected), load, STRIPES_IN_FLIGHT + 1)
        async with aclosing(loads):
            async for view in loads:
                yield view
                self._session.buffers.give_back(view)

    def stripe_stop(self, offset: int) -> int:
        """The offset just past the last byte that is in the same stripe as this one."""
        extent_start = 0
        for extent in self._extents:
            if offset < (extent_stop := extent_start + extent.size_bytes):
                stripe_bytes = self._profiles[extent.part.profile].stripe_data_bytes
                in_stripe = (extent.offset + offset - extent_start) % stripe_bytes
                return min(extent_stop, offset + stripe_bytes - in_stripe)
            extent_start = extent_stop
        return extent_start

    async def _read_packed(self, selected: range) -> bytes | None:
        """All of a packed object, checked. None if that fails, or if chunks are less to fetch."""
        extent = self._extents[0]
        if not selected or extent.checksum is None or len(self._extents) > 1:
            return None
        if extent.size_bytes > len(selected) + self._profiles[extent.part.profile].chunk_bytes:
            return None
        pieces: list[bytes] = []
        async for span in self._spans(range(extent.size_bytes)):
            if (
                piece := await read_slices(self._session, span.stripe, span.start, span.stop)
            ) is None:
                return None
            pieces.append(piece)
        whole = b"".join(pieces)
        return whole if extent_checksum(whole) == extent.checksum else None

    async def _spans(self, selected: range) -> AsyncIterator[_Span]:
        extent_start = 0
        for extent in self._extents:
            part = extent.part
            stripe_bytes = self._profiles[part.profile].stripe_data_bytes
            offset = extent.offset + max(selected.start - extent_start, 0)
            end = extent.offset + min(selected.stop - extent_start, extent.size_bytes)
            extent_start += extent.size_bytes
            while offset < end:
                number, start = divmod(offset, stripe_bytes)
                stop = min(stripe_bytes, start + end - offset)
                segment, index = divmod(number, SEGMENT_STRIPES)
                location = await self._locate(SegmentName(extent.blob, part.number, segment))
                yield _Span(StoredStripe(location, index), start, stop)
                offset += stop - start

    async def _locate(self, name: SegmentName, *, afresh: bool = False) -> api.Location:
        stale = afresh or self._clock() - self._located_at > LOCATION_LIFETIME_S
        if stale or self._location is None or self._location.segment.name != name:
            self._location = await self._session.coordinators.call(api.LOCATE, name)
            self._located_at = self._clock()
        return self._location

    async def _load(self, span: _Span) -> memoryview:
        stripe, size = span.stripe, span.stripe.chunk_bytes
        data_positions = code_of(stripe.profile).data_positions
        wanted = frozenset(data_positions[span.start // size : -(-span.stop // size)])
        buffer = self._session.buffers.take(stripe.profile, stripe.data_bytes)
        chunks = chunks_in(buffer, stripe.profile, stripe.data_bytes)
        try:
            await StripeFetch(self._session, self._key, stripe, chunks).run(wanted)
        except DataUnavailable:
            # The chunks may have moved since they were located.
            location = await self._locate(stripe.location.segment.name, afresh=True)
            if _addresses(location) == _addresses(stripe.location):
                raise
            stripe = StoredStripe(location, stripe.index)
            await StripeFetch(self._session, self._key, stripe, chunks).run(wanted)
        return buffer[span.start : span.stop]


def _addresses(location: api.Location) -> object:
    return location.segment.placement, [node.url for node in location.layout.nodes]
