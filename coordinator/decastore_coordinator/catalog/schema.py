"""Every table of the catalog, and the records that only coordinators see.

Each table is a range of keys, `table/name`, in one ordered key-value store. The tables are listed
at the end of this module, each with the form of its names. A table that holds a single record uses
the empty name. Records are stored by their field names, so a field must never be renamed.

An object is found in four steps. OBJECTS maps its bucket and key to the current version. MANIFESTS
lists that version's parts. SEGMENTS gives the placement and the checksums for each run of stripes
in a part. PLACEMENTS says which node holds each position of those stripes.

A key that has had a version with an id or a delete marker also has records in HISTORIES and
VERSIONS. See `versions.history`.

A version is in exactly one of UPLOADS, MANIFESTS and ENDED, and only ever moves forward through
them: an upload is committed or given up, and a committed version is deleted or overwritten. Code
that reads these tables outside a transaction relies on that order.

In format 2 a version's bytes can move to another blob. `objects.blobs` describes the tables that
follow a blob from then on, and `packs.queues` those by which packing finds its work.
"""

from typing import Any, Literal

from decastore_coordinator.catalog.tables import Table
from decastore_protocol.api.buckets import Multipart
from decastore_protocol.api.encryption import SaltedPart
from decastore_protocol.api.reports import Minimize, RebuildReport, RepairReportV1, Role
from decastore_protocol.formats.bucket_rules import BucketRules
from decastore_protocol.formats.descriptor import Descriptor
from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.encryption import Encryption
from decastore_protocol.formats.records import (
    Charter,
    Manifest,
    Placement,
    Profile,
    Segment,
    SegmentName,
)
from decastore_protocol.formats.registry import ClockReading, MemberEntry

CATALOG_FORMAT = 2
NOTHING_FOUND = RebuildReport(0, 0, 0, 0, 0, (), 0)
"""The report of a rebuild that has not found anything yet."""

Phase = Literal["serving", "lost", "restoring", "replacing"]
"""Whether the catalog can be used. Objects are served only in `serving`.

- `lost`: the catalog is empty or old, and must first catch up with what the nodes hold.
- `restoring`: a backup is being written into the catalog.
- `replacing`: the same, but over a catalog that was in use, whose credentials are kept.
"""


class Format(Record, frozen=True):
    """The version of the catalog's format.

    It is a record of its own and never gains a field, so that any release can read it and refuse a
    catalog that is too new.
    """

    version: int


class Store(Record, frozen=True):
    """Which store this catalog belongs to, and whether it can be used."""

    charter: Charter
    """The store's id and the profiles that it was created with. It never changes."""
    epoch: str
    """A random id, new whenever the catalog is replaced. Coordinators then drop their caches."""
    phase: Phase
    format: int = 1
    """Repeats FORMAT. A running coordinator of the first release reads this record every second,
    and stops serving when it meets the field.
    """

    def is_same(self, other: "Store | None") -> bool:
        """Whether this is still the same catalog, in the same phase. An upgrade changes neither."""
        return other is not None and (self.epoch, self.phase) == (other.epoch, other.phase)


class Member(Record, frozen=True):
    """A node that has joined the store. Whether it is up is known only in memory."""

    id: str
    """The identity that is kept in the node's data folder."""
    name: str
    """The operator's name for the node. A replacement takes it over, with a new id."""
    cluster: str
    url: str
    """Where the store's own servers reach the node."""
    external_url: str
    """Where clients outside the store's network reach it."""
    role: Literal["active", "draining", "drained"] = "active"
    """A draining node is being emptied and takes no new data. A drained one has been emptied."""
    replaced: bool = False
    """Another node has taken this one's name, or an operator has retired it."""
    out: bool = False
    """A repair has given the node up for dead. New data avoids it until it is heard from again."""


class NameOwner(Record, frozen=True):
    """The id of the node that now has a name. It keeps two live nodes from sharing one."""

    node: str


class Bucket(Record, frozen=True):
    """A bucket. Its objects are the entries of OBJECTS that begin with its name."""

    created_at: float
    location: str = ""
    """The location that an S3 client gave when it created the bucket."""
    ended_settings: Manifest | None = None
    """Settings that a delete of the bucket has ended, whose tombstone may not have been sent."""
    closing: bool = False
    """A delete is checking that the bucket is empty. A commit clears this, failing the delete."""


class CurrentVersion(Record, frozen=True):
    """The version that a key points to, with enough of its manifest to answer a listing."""

    version: str
    size_bytes: int
    committed_at: float
    etag: str | None = None
    rules: BucketRules | None = None
    """Only for a bucket's settings, so that a put finds them with one read."""
    has_history: bool = False
    """The version is in VERSIONS too."""


class History(Record, frozen=True):
    """The head of a key's versions. Every change to them writes it."""

    newest: str
    """The version with the highest sequence number, which may be a delete marker."""
    sequence: int
    null: str | None = None
    """The key's null version, if it has one."""


class VersionEntry(Record, frozen=True):
    """One version in the history of a key."""

    version: str
    size_bytes: int


class OpenUpload(Record, frozen=True):
    """An upload in progress. This record is its lease, and keeps gc away from its shards."""

    bucket: str
    key: str
    expires_at: float
    """When the lease runs out, unless the client renews it. A later commit is refused."""
    existing_bucket: bool = False
    """The commit fails if the bucket does not exist, instead of creating it."""
    attempts: int | None = None
    """For a multipart upload, how many parts have been begun. None for an ordinary upload."""
    rewrites: str | None = None
    """If this is the new blob of a version that exists already, that version.

    For a new pack of such versions, the first of them.
    """
    generation: int = 0
    """The generation of that version's manifest when the rewrite began."""


class OpenMultipart(Multipart, frozen=True):
    """A multipart upload in progress. One that is not encrypted is stored as a plain Multipart."""

    encryption: Encryption | None = None


class Rewriting(Record, frozen=True):
    """Keeps other clients from rewriting a version, while the upload of this blob is alive."""

    blob: str


class Mark(Record, frozen=True):
    """The record of a table in which the name says everything."""


class Reference(Record, frozen=True):
    """The record that a version uses a blob. For a pack, it says which bytes."""

    offset: int = 0
    size_bytes: int = 0


class Loose(Record, frozen=True):
    """The record that a version would take less room in a new pack."""

    blob: str
    size_bytes: int
    committed_at: float


class Audit(Record, frozen=True):
    """The latest gc that listed the files of the nodes."""

    horizon: float
    """What became garbage after this time was not yet due."""
    ended_at: float
    shards: int
    """How many it listed."""
    all_swept: bool


class Moved(Record, frozen=True):
    """When a repair last moved chunks, leaving surplus copies that only an audit finds."""

    moved_at: float


class Released(Record, frozen=True):
    """The record that a version has let go of a blob, which is garbage unless another uses it."""

    ended_at: float
    """When it was let go. The grace time for readers in flight is counted from here."""
    collected: bool = False
    """gc has dropped its segments. The record stays until every node has been swept."""


class DeleteReceipt(Record, frozen=True):
    """Lets a delete whose reply was lost be repeated safely."""

    request: str
    """The id that the client gave its request, by which a repeat is recognised."""
    manifest: Manifest
    """The deleted version's manifest, from which the repeat makes the tombstones again."""


class Ended(Record, frozen=True):
    """The record that a version is garbage: deleted, overwritten or never committed.

    gc frees a version only if it has this record. Being absent from the catalog is not enough.
    """

    ended_at: float
    """When it ended. The grace time for readers in flight is counted from here."""
    committed_at: float | None = None
    """When it was committed, or None for an upload that was given up."""
    deletion: DeleteReceipt | None = None
    """Set if a delete ended the version."""
    collected: bool = False
    """gc has dropped its segments and parts. The record stays until every node has been swept."""


class Claim(Record, frozen=True):
    """A repairer's lease on a segment. Only its holder can change the segment's placement."""

    lease: str
    """A random id, which the holder presents to renew or to finish the claim."""
    expires_at: float
    target: str
    """The id of the placement that the segment switches to when its chunks are in place."""


class Share(Record, frozen=True):
    """An entry of the holdings index: how many of a segment's stripes fall under one holding."""

    stripes: int


class RepairTotals(Record, frozen=True):
    """The traffic of all repairs so far, for the metrics. It includes reports since dropped."""

    bytes_read: dict[str, dict[str, int]] = {}
    """Bytes by the cluster that they were read from, then by the cluster being repaired."""
    bytes_written: int = 0
    chunks_read: int = 0
    chunks_rebuilt: int = 0


class Crossing(Record, frozen=True):
    """The fields of a repair's report that the first release could not read in REPAIRS."""

    minimize: Minimize = "reads"
    bytes_crossing: int | None = None
    crossing_bound: int | None = None
    fallback_stripes: int = 0
    fallback_reasons: tuple[str, ...] = ()


class CrossingTotals(Record, frozen=True):
    """What all repairs so far have sent between clusters, for the metrics."""

    bytes_crossing: int = 0
    crossing_bound: int = 0
    """The sum of the bounds that were known."""
    fallback_stripes: int = 0


class Clock(Record, frozen=True):
    """A sequence number: the last one issued in CLOCKS, or the highest one found in LATEST."""

    sequence: int


class Token(Record, frozen=True):
    """A token that an admin has created. The token itself is never stored."""

    digest: bytes
    """The SHA-256 of the token."""
    role: Role
    created_at: float


class AccessKey(Record, frozen=True):
    """An S3 access key. Its secret is derived from the node secret, and is not stored."""

    read_only: bool
    bucket: str | None
    """The only bucket that the key may use, or None if it may use all."""
    created_at: float


class Chore(Record, frozen=True):
    """The schedule of a periodic job, and the lease of the worker that is doing it."""

    done_at: float = 0.0
    """When a worker last finished it, or 0 if none has."""
    worker: str = ""
    """The id of the worker that is doing it, or empty if none is."""
    expires_at: float = 0.0
    """When that worker's lease runs out."""
    reached: SegmentName | None = None
    """How far the current run has got, so that another worker can carry on from there."""


class ManualRun(Record, frozen=True):
    """When a scrub or a gc was last run by hand. It does not postpone the workers' next run."""

    done_at: float


class Worker(Record, frozen=True):
    """A worker that has sent a heartbeat, and has not said that it is stopping."""

    host: str
    started_at: float


class Hint(Record, frozen=True):
    """A note for hinted handoff: the data on a detour should return to its usual placement."""

    home: str | None = None
    """The id of that placement. None means that the hint is closed, and the data stays put."""


class UnsealedOverwrite(Record, frozen=True):
    """Marks an overwritten version until the seals of the one that replaced it have been sent."""

    successor: str


class Revocations(Record, frozen=True):
    """The tokens and access keys that were revoked, so that a restore cannot bring them back."""

    fingerprints: dict[str, int] = {}
    """For the fingerprint of each, a number that is higher for later revocations."""


class Checkpoint(Record, frozen=True):
    """A counter that shows whether the catalog is an old copy.

    It is always raised here before any node hears of it. A node that knows a higher number
    therefore proves that the catalog has been set back.
    """

    number: int = 0


class Scan(Record, frozen=True):
    """One pass of a recovery over what the nodes hold, with all that is needed to resume it."""

    discard_unsealed: bool = False
    """The operator has asked for versions that have shards but no seal to be treated as garbage."""
    stage: Literal["due", "seals", "versions"] = "due"
    """`due` until it starts. It then reads the seals, and after that settles each version."""
    after: str = ""
    """The stage is done up to and including this version."""
    witnesses: tuple[str, ...] = ()
    """The ids of the nodes that have answered throughout the scan."""
    dropped: tuple[str, ...] = ()
    """The ids of the nodes that were asked too, but failed at some point."""
    blank: tuple[str, ...] = ()
    """The ids of witnesses that have replaced another node, and were not yet refilled."""
    doubtful: bool = False
    """Some versions were settled while too few nodes had been read to be certain of them."""
    began_at: float = 0.0
    files_read: int = 0
    found: RebuildReport = NOTHING_FOUND
    runner: str = ""
    """Identifies the coordinator that is running the scan."""
    saves: int = 0
    """Grows every few seconds while that coordinator lives. If it stops, another takes over."""


class Recovery(Record, frozen=True):
    """The state of the latest rebuild, or of the catching up after a restore."""

    catching_up: bool = False
    """The catalog was lost or set back, and some member has not been scanned since."""
    read: tuple[str, ...] = ()
    """The ids of the members that have been scanned since."""
    credentials_current: bool = True
    """False while the catalog may hold tokens and keys that have been revoked."""
    scan: Scan | None = None
    """The scan that is due or running, if there is one."""
    found: RebuildReport = NOTHING_FOUND
    """The report of the latest scan that finished."""
    discarded: bool = False
    """The latest scan was asked to discard versions without a seal, and was able to."""
    ended_at: float = 0.0
    """When the latest scan ended. A gc sweep that began before then has seen only part of it."""
    failure: str = ""
    """Why the latest scan was abandoned, if it was."""


FORMAT = Table("format", Format)
"""One record: the version of the catalog's format."""
STORE = Table("store", Store)
"""One record: the store's charter, and the catalog's epoch and phase."""
DESCRIPTOR = Table("descriptor", Descriptor)
"""One record, which format 1 lacks: the store's shape."""
PROFILES = Table("profile", Profile)
"""Codes with their colorings, by id. The id is a hash of the content, so none ever changes."""
PLACEMENTS = Table("placement", Placement)
"""Tables from stripe position to node, by id. These too are named by their content."""
MEMBERS = Table("member", Member)
"""Every node that has joined, including replaced ones, by node id."""
NAMES = Table("name", NameOwner)
"""The node that has each name, by node name."""
BUCKETS = Table("bucket", Bucket)
"""The buckets, by name."""
OBJECTS = Table("object", CurrentVersion)
"""The current version of each object, by `bucket/key`. Listings are ranges of this table."""
HISTORIES = Table("history", History)
"""The keys that have entries in VERSIONS, by `bucket/key`."""
VERSIONS = Table("version", VersionEntry)
"""The versions and delete markers of those keys, by `bucket/key` and then newest first."""
STORE_CLOCK = Table("store-clock", ClockReading)
"""One record, once a lock or a lifecycle rule needs it. See `versions.store_clock`."""
UPLOADS = Table("upload", OpenUpload)
"""The versions that are being uploaded, by version."""
MANIFESTS = Table("manifest", Manifest)
"""The versions that are committed and have not ended, by version."""
ENDED = Table("ended", Ended)
"""The versions that are garbage, by version."""
REFERENCES = Table("reference", Reference)
"""An index of the MANIFESTS that use a blob other than their own, by `blob/version`."""
SUPERSEDED = Table("superseded", Mark)
"""The blobs that a version has left while its seals may still name them, by `blob/version`."""
RELEASED = Table("released", Released)
"""The blobs that a version has let go of for good, by blob."""
REWRITING = Table("rewriting", Rewriting)
"""The versions that are being rewritten, by version."""
LOOSE = Table("loose", Loose)
"""The versions that wait to be packed, by `bucket/key`, a zero byte and the version."""
LOOSE_FOUND = Table("loose-found", Mark)
"""One record, once the objects that are older than the table LOOSE have been entered in it."""
THINNED = Table("thinned", Mark)
"""The times at which packs may have lost an object, by `blob/time`."""
AUDIT = Table("audit", Audit)
"""One record: the latest audit."""
MOVED = Table("moved", Moved)
"""One record: when chunks last moved."""
SEGMENTS = Table("segment", Segment)
"""The placement, checksums and missing chunks of each segment, by `version/part/index`."""
HOLDINGS = Table("holding", Share)
"""An index of SEGMENTS, by `placement/missing/version/part/index`. See `repair.holdings`."""
CLAIMS = Table("claim", Claim)
"""The repairers' leases, by the segment's `version/part/index`. See `repair.claims`."""
REPAIRS = Table("repair", RepairReportV1)
"""The reports of recent repairs, by a starting time that is inverted to put the latest first."""
REPAIR_TOTALS = Table("repair-totals", RepairTotals)
"""One record: the sum of the traffic of all repairs."""
CROSSINGS = Table("crossing", Crossing)
"""The rest of each report in REPAIRS, by the same name."""
CROSSING_TOTALS = Table("crossing-totals", CrossingTotals)
"""One record: the sum of what all repairs have sent between clusters."""
CLOCKS = Table("clock", Clock)
"""The counters that issue sequence numbers, by a hash of `bucket/key`. See `objects.sequences`."""
TOKENS = Table("token", Token)
"""The tokens that admins have created, by name."""
CHORES = Table("chore", Chore)
"""The workers' schedule, by the chore's name."""
LATEST = Table("latest", Clock)
"""Only during a rebuild: the highest sequence number of a key's null versions, by `bucket/key`."""
REWRITTEN = Table("rewritten", Mark)
"""Only during a rebuild: each version with a seal of a later generation, and its blobs."""
SUCCESSORS = Table("successor", Mark)
"""Only during a rebuild: each version in UNSEALED's chains whose predecessor is still unburied."""
MULTIPARTS = Table("multipart", OpenMultipart)
"""The open multipart uploads, by `bucket/key`, a zero byte and the version, for listing."""
PARTS = Table("part", SaltedPart)
"""The finished parts of open multipart uploads, by `version/number`."""
ACCESS_KEYS = Table("access-key", AccessKey)
"""The S3 access keys, by id."""
HINTS = Table("hint", Hint)
"""The hints of hinted handoff, by the id of the detour. See `placement.handoff`."""
WORKERS = Table("worker", Worker)
"""The workers that are running or have gone silent, by the worker's id."""
MANUAL_RUNS = Table("manual-run", ManualRun)
"""The latest run by hand of each chore, by the chore's name."""
UNSEALED = Table("unsealed", UnsealedOverwrite)
"""The versions whose successors may have no seals yet, by version. See `objects.unsealed`."""
UNANNOUNCED = Table("unannounced", Mark)
"""The shared blobs whose new users may have no seals yet, by `blob/batch`."""
MEMBER_ENTRIES = Table("member-entry", MemberEntry)
"""Each member as it appears in the registry, which the nodes also keep, by node id."""
REVOCATIONS = Table("revocations", Revocations)
"""One record: the credentials that have been revoked."""
CHECKPOINT = Table("checkpoint", Checkpoint)
"""One record: the counter by which nodes recognise an old copy of the catalog."""
RECOVERY = Table("recovery", Recovery)
"""One record: the state of the latest recovery."""

STAGES: tuple[Table[Any], ...] = (UPLOADS, MANIFESTS, ENDED)
"""The tables that a version moves through, in order."""
FLEETING = (
    UPLOADS,
    MULTIPARTS,
    PARTS,
    CLAIMS,
    REWRITING,
    LATEST,
    REWRITTEN,
    SUCCESSORS,
    RECOVERY,
    WORKERS,
)
"""The tables of work in progress, which a backup leaves out."""
CREDENTIALS = (TOKENS, ACCESS_KEYS, REVOCATIONS)
"""The tables that a restore over a catalog in use leaves as they are."""
