"""Reads a byte range of one version of an object, stripe by stripe, in bounded memory."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from dataclasses import dataclass

from decastore._data.buffers import STRIPES_IN_FLIGHT, chunks_in
from decastore._data.stored_stripe import StoredStripe
from decastore._data.stripe_reader import StripeFetch
from decastore._results import ObjectInfo, describe
from decastore._session import Session
from decastore_protocol.api import coordinator as api
from decastore_protocol.errors import DataUnavailable, InvalidRange, InvalidRequest
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import SegmentName
from decastore_protocol.limits import MIB, SEGMENT_STRIPES, check_bucket, check_key
from decastore_protocol.phrases import counted, quoted
from decastore_protocol.runtime.tasks import in_order

LOCATION_LIFETIME_S = 60.0
PIECE_BYTES = 1 * MIB


@dataclass(frozen=True)
class _Span:
    """The bytes from `start` up to `stop` of one stripe's data."""

    stripe: StoredStripe
    start: int
    stop: int


class ObjectReader:
    """Reads the version that was current when it was opened, whatever happens to the key."""

    def __init__(self, session: Session, opened: api.OpenedObject) -> None:
        self._session = session
        self._opened = opened
        self._clock = asyncio.get_running_loop().time
        self._location = opened.location
        self._located_at = self._clock()
        self.manifest = opened.manifest
        self.info: ObjectInfo = describe(opened.manifest, opened.profiles)

    @classmethod
    async def open(
        cls, session: Session, bucket: str, key: str, first_byte: int | None = None
    ) -> "ObjectReader":
        check_bucket(bucket)
        check_key(key)
        hint = first_byte if first_byte is not None and 0 <= first_byte < 2**62 else None
        request = api.OpenObject(bucket, key, hint)
        return cls(session, await session.coordinators.call(api.OPEN_OBJECT, request))

    def select(self, offset: int, length: int | None) -> range:
        """Returns the offsets to read.

        A negative offset counts from the end; the length is clipped.
        """
        size = self.info.size
        if length is not None and length < 0:
            raise InvalidRequest("A length cannot be negative.")
        if offset >= size and offset > 0:
            raise InvalidRange(
                f"{quoted(self.info.key)} has {counted(size, 'byte')}, so it has no byte "
                f"{offset}. Bytes are counted from 0."
            )
        start = offset if offset >= 0 else max(0, size + offset)
        return range(start, size if length is None else min(size, start + length))

    async def views(self, selected: range) -> AsyncGenerator[memoryview, None]:
        """Yields the verified bytes in order. A view is valid only until the next is asked for."""
        # The extra stripe is the one that the caller is using.
        loads = in_order(self._spans(selected), self._load, STRIPES_IN_FLIGHT + 1)
        async with aclosing(loads):
            async for view in loads:
                yield view
                self._session.buffers.give_back(view)

    async def pieces(self, selected: range) -> AsyncGenerator[bytes, None]:
        """As `views`, but yields copies, which stay valid after the stripe's buffer is reused."""
        async with aclosing(self.views(selected)) as views:
            async for view in views:
                for start in range(0, len(view), PIECE_BYTES):
                    yield bytes(view[start : start + PIECE_BYTES])

    async def _spans(self, selected: range) -> AsyncIterator[_Span]:
        part_start = 0
        for part in self._opened.manifest.parts:
            stripe_bytes = self._opened.profiles[part.profile].stripe_data_bytes
            offset = max(selected.start - part_start, 0)
            end = min(selected.stop - part_start, part.size_bytes)
            part_start += part.size_bytes
            while offset < end:
                number, start = divmod(offset, stripe_bytes)
                stop = min(stripe_bytes, start + end - offset)
                segment, index = divmod(number, SEGMENT_STRIPES)
                location = await self._locate(SegmentName(self.info.version, part.number, segment))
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
            await StripeFetch(self._session, self.info.key, stripe, chunks).run(wanted)
        except DataUnavailable:
            # The chunks may have moved since they were located.
            location = await self._locate(stripe.location.segment.name, afresh=True)
            if _addresses(location) == _addresses(stripe.location):
                raise
            stripe = StoredStripe(location, stripe.index)
            await StripeFetch(self._session, self.info.key, stripe, chunks).run(wanted)
        return buffer[span.start : span.stop]


def _addresses(location: api.Location) -> object:
    return location.segment.placement, [node.url for node in location.layout.nodes]
