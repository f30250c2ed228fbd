"""The calls that a coordinator answers for nodes, readers and writers. Each needs a token.

Every call is safe to repeat, so a caller that got no reply asks again.
"""

import enum
from typing import Annotated

from msgspec import Meta, field

from decastore_protocol.api.reports import ObjectSummary, StatusV1, Survival
from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.encryption import DataKey, Salts
from decastore_protocol.formats.records import (
    Charter,
    Id,
    Index,
    Label,
    Manifest,
    ManifestV1,
    Part,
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
    """See the dashboard, which shows the names and sizes of objects but none of their bytes."""
    METRICS = enum.auto()


class Heartbeat(Record, frozen=True):
    store: Id | None
    """None from a new node, which learns the store's id from the answer and is not yet a member."""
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
    """The answer to a heartbeat: the store's charter (its fixed parameters) and the coordinator's
    time.
    """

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
    """A placement together with its profile and its nodes' addresses: all that a client needs."""

    profile: Profile
    placement: Placement
    nodes: tuple[NodeAddress, ...]


class Location(Record, frozen=True):
    """Where a segment is stored, and the grant (a signed permission for the nodes) to read it."""

    segment: Segment
    layout: Layout = field(name="site")
    grant: str


class BeginUpload(Record, frozen=True):
    bucket: str
    key: str
    existing_bucket: bool = False
    """If true, a missing bucket is an error. Otherwise the put creates it."""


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
    """Where the segment should go. A position moves only if its cluster has another node for it."""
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
    """The names of the nodes that lack their seal or some of their chunks.

    A repair fills those in.
    """


class OfferUpload(Record, frozen=True):
    commit: CommitUpload
    require_full: bool
    """Refuse it unless every chunk is on a node that is up."""
    can_recode: bool
    """The writer is willing to read parts back and store them again, if it is asked to."""
    data_key: DataKey | None = None
    """For an encrypted put. A multipart upload has had its key since it began."""
    salts: Salts = b""
    """Those of the parts, in order, if they are encrypted."""


class CommitOutcome(Record, frozen=True):
    committed: Committed | None
    """None if there are parts to recode. The upload then stays open, with all segments recorded."""
    survives: Survival | None
    recode: tuple[Part, ...] = ()
    """The parts that have lost a cluster since they began, and would be safer if stored now."""
    profiles: dict[str, Profile] = {}
    """The profiles of those parts, by id."""
    layouts: dict[str, Layout] = {}
    """Where to begin storing each part again, by the id of its present profile."""
    version_id: str | None = None
    """The version's name in S3, if its bucket has versioning enabled or suspended."""


class AbortUpload(Record, frozen=True):
    version: Id


class OpenObject(Record, frozen=True):
    bucket: str
    key: str
    offset: Size | None = None
    """If given, the segment that holds this byte is located too, which saves a round trip."""


class OpenedObject(Record, frozen=True):
    manifest: Manifest
    profiles: dict[str, Profile]
    location: Location | None
    data_key: DataKey | None = None
    """May come with the location of an encrypted version, which saves another round trip."""


class OpenedObjectV1(Record, frozen=True):
    manifest: ManifestV1
    profiles: dict[str, Profile]
    location: Location | None


class ListObjects(Record, frozen=True):
    bucket: str
    prefix: str = ""
    after: str = ""
    limit: PageSize = MAX_PAGE_ITEMS
    delimiter: str = ""
    """Keys that contain it after the prefix are rolled up into one folder, which ends with it."""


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
    """A random id, by which a retry of this call is told apart from another client's delete."""


class Damage(Record, frozen=True):
    """Chunks of one stripe that a reader or a scrub found missing or corrupt on their nodes."""

    segment: SegmentName
    placement: Id
    stripe: Index
    """The index of the stripe, counted from the start of the segment."""
    positions: Positions


class GetStatus(Record, frozen=True):
    probe: bool = True
    """Ask every node now, instead of going by heartbeats that may be seconds old."""


class Ticket(Record, frozen=True):
    """A credential that opens the dashboard for a while, and nothing else."""

    token: str
    expires_at: int


HEARTBEAT = Call("/v1/nodes/heartbeat", Heartbeat, Welcome, Permission.HEARTBEAT)
"""Registers a node or keeps it marked as up, and returns the store's charter and the time.

Nodes use REPORT_NODE instead where the coordinator has it.
"""
PING = Call("/v1/ping", Nothing, Nothing, Permission.READ)
"""Does nothing, but succeeds only on a coordinator that can read its catalog."""

BEGIN_UPLOAD = Call("/v1/uploads/begin", BeginUpload, Upload, Permission.WRITE)
"""Starts a put.

Returns a new version id, a lease, a grant to write shards, and the layouts for coded and for small
objects.
"""
EXTEND_UPLOAD = Call("/v1/uploads/extend", ExtendUpload, Upload, Permission.WRITE)
"""Renews an upload's lease and grant, and records a finished segment if one is given.

Fails with LeaseExpired if the lease has run out.
"""
COMMIT_UPLOAD = Call("/v1/uploads/commit", CommitUpload, Committed, Permission.WRITE)
"""Makes an upload the current version of its key, atomically.

Fails with WriteRefused if a stripe would not decode from the nodes that are up or would survive
less than the write margin, and with PreconditionFailed if the condition does not hold.
"""
OFFER_UPLOAD = Call("/v2/uploads/commit", OfferUpload, CommitOutcome, Permission.WRITE)
"""Commits like COMMIT_UPLOAD, and says what the version survives.

If an outage has overtaken the upload, it may instead name the parts to store again.
"""
FIND_DETOUR = Call("/v2/uploads/detour", FindDetour, Detour, Permission.WRITE)
"""Returns a segment's placement with other nodes of the same clusters in place of those that the
writer names and those that do not answer.
"""
ABORT_UPLOAD = Call("/v1/uploads/abort", AbortUpload, Nothing, Permission.WRITE)
"""Gives up an upload, whose shards become garbage. One that was committed stays committed."""
DELETE_OBJECT = Call("/v1/objects/delete", DeleteObject, Nothing, Permission.WRITE)
"""Deletes an object if its current version is the one given, and otherwise fails with Conflict.

A retry must carry the same `request` id. In a bucket with versioning it adds a delete marker.
"""

OPEN_OBJECT = Call("/v1/objects/open", OpenObject, OpenedObjectV1, Permission.READ)
"""Returns the manifest and profiles of an object's current version, or fails with NotFound.

A version that has been rewritten is shown as one part, which LOCATE finds in its new blob.
"""
OPEN_EXTENTS = Call("/v2/objects/open", OpenObject, OpenedObject, Permission.READ, OPEN_OBJECT)
"""Does what OPEN_OBJECT does, and shows the manifest as it is, with its extents."""
LIST_OBJECTS = Call("/v1/objects/list", ListObjects, ObjectPage, Permission.READ)
"""Lists a page of a bucket's objects in the order of their keys."""
LOCATE = Call("/v1/segments/locate", SegmentName, Location, Permission.READ)
"""Returns a segment's record, the nodes that hold it, and a grant to read from them."""
REPORT_DAMAGE = Call("/v1/segments/damage", Damage, Nothing, Permission.READ)
"""Reports chunks that were found missing or corrupt, so that a repair rebuilds them."""
STATUS = Call("/v1/status", GetStatus, StatusV1, Permission.READ)
"""Returns the store's status in the form of the first release. FULL_STATUS has more."""
GET_TICKET = Call("/v1/dashboard/ticket", Nothing, Ticket, Permission.READ)
"""Returns a short-lived credential that opens the dashboard and nothing else."""
