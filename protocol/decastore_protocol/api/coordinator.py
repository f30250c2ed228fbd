"""The calls that a coordinator answers for nodes, readers and writers. Each needs a token.

Every call is safe to repeat, so a caller that got no reply asks again.
"""

import enum
from typing import Annotated

from msgspec import Meta, field

from decastore_protocol.api.reports import ObjectSummary, Status
from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.records import (
    Charter,
    Id,
    Index,
    Label,
    Manifest,
    Parts,
    Placement,
    Positions,
    Profile,
    Segment,
    SegmentName,
    ShortId,
    Size,
)
from decastore_protocol.limits import MAX_PAGE_ITEMS, MAX_STRIPE_CHUNKS, SEGMENT_STRIPES
from decastore_protocol.net.transport import Call, Nothing

Url = Annotated[str, Meta(max_length=300)]
PageSize = Annotated[int, Meta(ge=1, le=MAX_PAGE_ITEMS)]
PerStripe = Annotated[tuple[Positions, ...], Meta(max_length=SEGMENT_STRIPES)]


class Permission(enum.Flag):
    READ = enum.auto()
    WRITE = enum.auto()
    ADMIN = enum.auto()
    HEARTBEAT = enum.auto()
    VIEW = enum.auto()
    """See the dashboard, which has names and sizes of objects but none of their bytes."""
    METRICS = enum.auto()


class Heartbeat(Record, frozen=True):
    store: Id | None
    """None from a new node, which is told the store's id and is not yet a member."""
    node: ShortId
    incarnation: ShortId
    name: Label
    cluster: Label
    url: Url
    external_url: Url
    free_bytes: Size
    total_bytes: Size
    charter: Charter | None


class Welcome(Record, frozen=True):
    charter: Charter
    now: float


class NodeAddress(Record, frozen=True):
    id: str
    name: str
    cluster: str
    url: str
    external_url: str
    up: bool


class Layout(Record, frozen=True):
    """A placement, with all that a client needs to use it."""

    profile: Profile
    placement: Placement
    nodes: tuple[NodeAddress, ...]


class Location(Record, frozen=True):
    """Where a segment is, and the grant to read it."""

    segment: Segment
    layout: Layout = field(name="site")
    grant: str


class BeginUpload(Record, frozen=True):
    bucket: str
    key: str
    existing_bucket: bool = False
    """Refuse if there is no such bucket, instead of making it."""


class Upload(Record, frozen=True):
    """The lease under which a new version is written, and where its next segment goes."""

    store: Id
    version: Id
    lease_s: float
    grant: str
    coded: Layout
    small: Layout
    small_below_bytes: int


class ExtendUpload(Record, frozen=True):
    """Renew the lease, and record a finished segment if there is one."""

    version: Id
    segment: Segment | None = None


class FindDetour(Record, frozen=True):
    """Ask for a segment's placement again, with other nodes in place of those that have failed."""

    version: Id
    placement: Id
    avoid: Annotated[tuple[ShortId, ...], Meta(max_length=MAX_STRIPE_CHUNKS)] = ()
    """The ids of the nodes that have failed to take a shard from this writer."""


class Detour(Record, frozen=True):
    layout: Layout
    """Where the segment should be. A position moves only if its cluster has another node for it."""
    grant: str
    """Lets the writer read back what it has stored, in order to move it."""


class Condition(Record, frozen=True):
    """Entity tags, or `*` for any, that the key must have and must not have at the commit."""

    match: tuple[str, ...] = ()
    none_match: tuple[str, ...] = ()


class CommitUpload(Record, frozen=True):
    version: Id
    parts: Parts
    last_segment: Segment | None
    metadata: dict[str, str] = {}
    attributes: dict[str, str] = {}
    condition: Condition = Condition()


class Committed(Record, frozen=True):
    committed_at: float
    unsealed: tuple[str, ...] = ()
    """The names of nodes that lack their seal or some of their chunks, which a repair fills in."""


class AbortUpload(Record, frozen=True):
    version: Id


class OpenObject(Record, frozen=True):
    bucket: str
    key: str
    offset: Size | None = None
    """If given, also locate the segment with this byte, which saves a reader a round trip."""


class OpenedObject(Record, frozen=True):
    manifest: Manifest
    profiles: dict[str, Profile]
    location: Location | None


class ListObjects(Record, frozen=True):
    bucket: str
    prefix: str = ""
    after: str = ""
    limit: PageSize = MAX_PAGE_ITEMS
    delimiter: str = ""
    """Keys that have it after the prefix are rolled up into one entry, which ends with it."""


class ObjectPage(Record, frozen=True):
    objects: tuple[ObjectSummary, ...]
    more: bool
    folders: tuple[str, ...] = ()


class DeleteObject(Record, frozen=True):
    """Delete an object if it is still at `version`; otherwise the answer is a Conflict."""

    bucket: str
    key: str
    version: Id
    request: Id
    """Tells a repeat of this call from another client's delete."""


class Damage(Record, frozen=True):
    """Chunks of one stripe that their nodes, when asked, lacked or gave wrong."""

    segment: SegmentName
    placement: Id
    stripe: Index
    """Counted from the start of the segment."""
    positions: Positions


class GetStatus(Record, frozen=True):
    probe: bool = True
    """Ask every node now, instead of going by heartbeats that may be seconds old."""


class Ticket(Record, frozen=True):
    """A credential that opens the dashboard for a while, and nothing else."""

    token: str
    expires_at: int


HEARTBEAT = Call("/v1/nodes/heartbeat", Heartbeat, Welcome, Permission.HEARTBEAT)
PING = Call("/v1/ping", Nothing, Nothing, Permission.READ)
"""Answered only by a coordinator that can reach its catalog."""

BEGIN_UPLOAD = Call("/v1/uploads/begin", BeginUpload, Upload, Permission.WRITE)
EXTEND_UPLOAD = Call("/v1/uploads/extend", ExtendUpload, Upload, Permission.WRITE)
COMMIT_UPLOAD = Call("/v1/uploads/commit", CommitUpload, Committed, Permission.WRITE)
COMMIT_FULL_UPLOAD = Call("/v2/uploads/commit-full", CommitUpload, Committed, Permission.WRITE)
"""A commit that is refused unless every chunk is on a node that is up."""
FIND_DETOUR = Call("/v2/uploads/detour", FindDetour, Detour, Permission.WRITE)
ABORT_UPLOAD = Call("/v1/uploads/abort", AbortUpload, Nothing, Permission.WRITE)
DELETE_OBJECT = Call("/v1/objects/delete", DeleteObject, Nothing, Permission.WRITE)

OPEN_OBJECT = Call("/v1/objects/open", OpenObject, OpenedObject, Permission.READ)
LIST_OBJECTS = Call("/v1/objects/list", ListObjects, ObjectPage, Permission.READ)
LOCATE = Call("/v1/segments/locate", SegmentName, Location, Permission.READ)
REPORT_DAMAGE = Call("/v1/segments/damage", Damage, Nothing, Permission.READ)
STATUS = Call("/v1/status", GetStatus, Status, Permission.READ)
GET_TICKET = Call("/v1/dashboard/ticket", Nothing, Ticket, Permission.READ)
