"""Walks all the segments of a store."""

from collections.abc import AsyncIterator

from decastore._session import Session
from decastore_protocol.records import SegmentName
from decastore_protocol.upkeep_api import LIST_SEGMENTS, ListSegments, SegmentPage


async def segment_pages(
    session: Session, after: SegmentName | None = None
) -> AsyncIterator[SegmentPage]:
    while True:
        page = await session.coordinators.call(LIST_SEGMENTS, ListSegments(after))
        yield page
        if (after := page.next) is None:
            return
