"""Lists all the segments of a store, a page at a time."""

from collections.abc import AsyncIterator

from decastore._session import Session
from decastore_protocol.api.maintenance import LIST_SEGMENTS, ListSegments, SegmentPage
from decastore_protocol.formats.records import SegmentName


async def segment_pages(
    session: Session, after: SegmentName | None = None
) -> AsyncIterator[SegmentPage]:
    while True:
        page = await session.coordinators.call(LIST_SEGMENTS, ListSegments(after))
        yield page
        if (after := page.next) is None:
            return
