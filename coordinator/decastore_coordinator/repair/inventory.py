"""Every segment of every object, page by page, for scrub and rebalance to walk."""

from decastore_coordinator.catalog.schema import SEGMENTS
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects.blobs import manifest_using
from decastore_coordinator.repair.holdings import segment_key
from decastore_coordinator.state import State
from decastore_protocol.api.maintenance import (
    LIST_SEGMENTS,
    ListedSegment,
    ListSegments,
    SegmentPage,
)
from decastore_protocol.grants import Operation

PAGE_SEGMENTS = 64


async def list_segments(state: State, request: ListSegments) -> SegmentPage:
    after = segment_key(request.after) if request.after else ""
    page = [
        segment for _, segment in await state.catalog.page(SEGMENTS, PAGE_SEGMENTS, after=after)
    ]
    blobs = dict.fromkeys(segment.name.version for segment in page)
    manifests = {blob: await manifest_using(state.catalog, blob) for blob in blobs}
    listed = tuple(
        ListedSegment(
            manifest.bucket,
            manifest.key,
            segment,
            state.signer.grant(Operation.CHECK, segment.name.version),
        )
        for segment in page
        if (manifest := manifests[segment.name.version])
    )
    node_map = await state.membership.node_map()
    layouts = {
        placement: await state.layouts.describe(await state.layouts.placement(placement), node_map)
        for placement in dict.fromkeys(each.segment.placement for each in listed)
    }
    return SegmentPage(listed, layouts, page[-1].name if len(page) == PAGE_SEGMENTS else None)


ENDPOINTS: Endpoints = (Endpoint(LIST_SEGMENTS, list_segments),)
