"""The calls that upgrade a store, change its shape, and rewrite objects to give them that shape.

An object is *stale* if it lacks the store's shape, because it is older than the last reshape or was
put during an outage. A rewrite stores its bytes in a new blob, and switches its manifest to that.
"""

from typing import Annotated

from msgspec import Meta

from decastore_protocol.api.coordinator import OpenedObject, Permission, Upload
from decastore_protocol.api.packs import PackPlan
from decastore_protocol.api.reports import ShapeInfo, Tolerance
from decastore_protocol.formats.descriptor import Descriptor, Shape
from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import Id, Label, Part, Segment, Size
from decastore_protocol.limits import MAX_PAGE_ITEMS
from decastore_protocol.net.transport import Call, Nothing

Cursor = Annotated[str, Meta(max_length=1200)]


def shape_info(shape: Shape) -> ShapeInfo:
    code = code_of(shape.coded)
    return ShapeInfo(shape.clusters, str(code), code.overhead, shape.survive, shape.spread)


class StoreShape(Record, frozen=True):
    descriptor: Descriptor
    nodes: dict[str, int]
    """For each cluster that has some, in the shape or not, how many nodes can be given data."""


class MeasureStale(Record, frozen=True):
    shape: Shape
    after: Cursor = ""


class Workload(Record, frozen=True):
    """What it takes to give some objects a shape."""

    objects: Size = 0
    size_bytes: Size = 0
    largest_bytes: Size = 0
    written: dict[Label, Size] = {}
    """The bytes of new chunks, by cluster."""
    freed: dict[Label, Size] = {}
    """The bytes of old chunks, by cluster."""

    def plus(self, other: "Workload") -> "Workload":
        def added(first: dict[str, int], second: dict[str, int]) -> dict[str, int]:
            return {name: first.get(name, 0) + second.get(name, 0) for name in first | second}

        return Workload(
            self.objects + other.objects,
            self.size_bytes + other.size_bytes,
            max(self.largest_bytes, other.largest_bytes),
            added(self.written, other.written),
            added(self.freed, other.freed),
        )


class WorkloadPage(Record, frozen=True):
    workload: Workload
    next: str | None


class ChangeShape(Record, frozen=True):
    shape: Shape
    epoch: Size
    """The epoch of the descriptor that the shape was designed from."""
    workload: Workload
    rate: Annotated[int, Meta(gt=0)] | None
    dry_run: bool


class ShapeChange(Record, frozen=True):
    tolerates_before: Tolerance
    tolerates_after: Tolerance
    space_needed: dict[str, int]


class ListStale(Record, frozen=True):
    after: Cursor = ""


class StaleVersion(Record, frozen=True):
    version: Id
    size_bytes: Size


class StalePage(Record, frozen=True):
    versions: tuple[StaleVersion, ...]
    """It can be empty without being the last page, and a version can be on several."""
    next: str | None
    rate: int | None
    """The caller's share of the reshape's rate, in bytes a second."""
    reshaping: bool
    packs: tuple[PackPlan, ...] = ()
    """The stale versions that are packed. They move together, through BEGIN_REPACK."""


class BeginRewrite(Record, frozen=True):
    version: Id
    blob: Id
    """A random id for the new blob."""


class RewriteTask(Record, frozen=True):
    source: OpenedObject
    upload: Upload
    """The lease and the layouts for the new blob, whose id stands in the field `version`."""


class RewriteBegun(Record, frozen=True):
    task: RewriteTask | None
    """None if the version has ended, is no longer stale, or is busy."""
    busy: bool = False
    """Another client holds the lease on rewriting it."""


class SwitchRewrite(Record, frozen=True):
    version: Id
    blob: Id
    part: Part
    last_segment: Segment | None


class Switched(Record, frozen=True):
    switched: bool
    """False if the version was deleted, overwritten or rewritten meanwhile, which harms nothing."""
    to_free: tuple[Id, ...] = ()
    """The old blobs that may be freed at once. gc frees any others."""


class FreeBlobs(Record, frozen=True):
    blobs: Annotated[tuple[Id, ...], Meta(max_length=MAX_PAGE_ITEMS)]


class BlobsFreed(Record, frozen=True):
    size_bytes: int
    more: bool


class ReshapeEnded(Record, frozen=True):
    finished: bool
    """False if some object is still stale."""


_ADMIN = Permission.ADMIN

UPGRADE = Call("/v2/store/upgrade", Nothing, StoreShape, _ADMIN)
"""Turns format 2 on, and does nothing if it is on already.

Fails with Conflict while a node or a coordinator of the first release is running.
"""
GET_SHAPE = Call("/v2/store/shape", Nothing, StoreShape, Permission.READ)
"""Returns the store's descriptor, and how many nodes each cluster has."""
MEASURE_STALE = Call("/v2/store/measure", MeasureStale, WorkloadPage, _ADMIN)
"""Adds up, for a page of objects, what it would take to give them a shape."""
CHANGE_SHAPE = Call("/v2/store/reshape", ChangeShape, ShapeChange, _ADMIN)
"""Checks a shape against the nodes and their free space, and makes it the store's. Moves no data.

Fails with Conflict if it does not fit, or if the store's shape has changed since `epoch`.
"""
END_RESHAPE = Call("/v2/store/end-reshape", Nothing, ReshapeEnded, _ADMIN)
"""Ends a reshape if no object is stale, and takes the clusters that it has left out of service."""

LIST_STALE = Call("/v2/rewrites/list", ListStale, StalePage, _ADMIN)
"""Lists a page of the versions that lack the store's shape. Go on until `next` is None.

It lists none while a cluster of that shape can take no data.
"""
BEGIN_REWRITE = Call("/v2/rewrites/begin", BeginRewrite, RewriteBegun, _ADMIN)
"""Leases a stale version to the caller, and opens an upload for its new blob.

That is renewed, rerouted and aborted like any upload. Fails with WriteRefused if the new blob would
be less safe than the old.
"""
SWITCH_REWRITE = Call("/v2/rewrites/switch", SwitchRewrite, Switched, _ADMIN)
"""Points a version at its new blob, which the caller has had read back, and renews its seals."""
FREE_BLOBS = Call("/v2/rewrites/free", FreeBlobs, BlobsFreed, _ADMIN)
"""Has the nodes delete some shards of blobs that are garbage. Repeat it while `more` is true."""
