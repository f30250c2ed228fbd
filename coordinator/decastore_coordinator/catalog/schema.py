"""Every table of the catalog, and the records that only coordinators see.

A version of an object is in exactly one of UPLOADS, MANIFESTS and ENDED, and only ever moves
forward through them.
"""

from typing import Any, Literal

from decastore_coordinator.catalog.tables import Table
from decastore_protocol.api.buckets import Multipart, StoredPart
from decastore_protocol.api.reports import RebuildReport, RepairReport, Role
from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.records import (
    Charter,
    Manifest,
    Placement,
    Profile,
    Segment,
    SegmentName,
)
from decastore_protocol.formats.registry import MemberEntry

CATALOG_FORMAT = 1
NOTHING_FOUND = RebuildReport(0, 0, 0, 0, 0, (), 0)

Phase = Literal["serving", "lost", "restoring", "replacing"]
"""In `lost` the catalog is empty or old, and serves nothing until it has caught up with the nodes.

`replacing` is a restore over a catalog in use, which keeps the credentials as they are.
"""


class Format(Record, frozen=True):
    """Kept apart from the rest, and never extended, so that any release can read it."""

    version: int


class Store(Record, frozen=True):
    charter: Charter
    epoch: str
    """New whenever the catalog is replaced as a whole."""
    phase: Phase


class Member(Record, frozen=True):
    id: str
    name: str
    cluster: str
    url: str
    external_url: str
    role: Literal["active", "draining", "drained"] = "active"
    replaced: bool = False
    """Another node has taken this one's name."""
    out: bool = False
    """A repair has given it up for dead. New data avoids it until it is heard from."""


class NameOwner(Record, frozen=True):
    node: str


class Bucket(Record, frozen=True):
    created_at: float
    location: str = ""
    closing: bool = False
    """A delete is checking that it is empty. A commit clears this, which fails the delete."""


class CurrentVersion(Record, frozen=True):
    """What a key points to, with enough of the manifest for a listing."""

    version: str
    size_bytes: int
    committed_at: float
    etag: str | None = None


class OpenUpload(Record, frozen=True):
    bucket: str
    key: str
    expires_at: float
    existing_bucket: bool = False
    attempts: int | None = None
    """For a multipart upload, how many parts have been begun."""


class DeleteReceipt(Record, frozen=True):
    """What a repeat of a delete needs, to be recognised and to finish the job."""

    request: str
    manifest: Manifest


class Ended(Record, frozen=True):
    """The catalog's word that a version is garbage. Without it, no shard is deleted."""

    ended_at: float
    committed_at: float | None = None
    """None for an upload that was given up."""
    deletion: DeleteReceipt | None = None
    collected: bool = False
    """Its segments have been dropped."""


class Claim(Record, frozen=True):
    """A repairer's lease on a segment. Only its holder can change the segment's placement."""

    lease: str
    expires_at: float
    target: str


class Share(Record, frozen=True):
    """How much of a segment falls under one holding."""

    stripes: int


class RepairTotals(Record, frozen=True):
    """The sum of all repairs, which outlives their reports."""

    bytes_read: dict[str, dict[str, int]] = {}
    """By source cluster, then by target cluster."""
    bytes_written: int = 0
    chunks_read: int = 0
    chunks_rebuilt: int = 0


class Clock(Record, frozen=True):
    """The last sequence number given to any key that hashes here."""

    sequence: int


class Token(Record, frozen=True):
    digest: bytes
    role: Role
    created_at: float


class AccessKey(Record, frozen=True):
    read_only: bool
    bucket: str | None
    created_at: float


class Chore(Record, frozen=True):
    done_at: float = 0.0
    worker: str = ""
    expires_at: float = 0.0
    reached: SegmentName | None = None


class ManualRun(Record, frozen=True):
    """A scrub or a gc that was run by hand, and so puts off no worker's turn."""

    done_at: float


class Worker(Record, frozen=True):
    host: str
    started_at: float


class Hint(Record, frozen=True):
    home: str | None = None
    """The id of the placement that the data should return to; None if the hint is closed."""


class Revocations(Record, frozen=True):
    fingerprints: dict[str, int] = {}
    """As in the registry."""


class Checkpoint(Record, frozen=True):
    """The latest checkpoint. It is always written here before any node hears of it."""

    number: int = 0


class Scan(Record, frozen=True):
    """One pass over what the nodes hold, with all that is needed to resume it."""

    discard_unsealed: bool = False
    stage: Literal["due", "seals", "versions"] = "due"
    after: str = ""
    """The stage is done up to and including this version."""
    witnesses: tuple[str, ...] = ()
    """The ids of the nodes that have answered throughout."""
    dropped: tuple[str, ...] = ()
    """The ids of those that were asked too, and failed."""
    blank: tuple[str, ...] = ()
    """The ids of witnesses that have replaced another node and hold nothing."""
    began_at: float = 0.0
    files_read: int = 0
    found: RebuildReport = NOTHING_FOUND
    runner: str = ""
    """Names the coordinator at work on it."""
    saves: int = 0
    """Grows every few seconds while that coordinator lives."""


class Recovery(Record, frozen=True):
    """The state of the latest rebuild, or of the catching up after a restore."""

    catching_up: bool = False
    """The catalog was lost or set back, and some member has not been read since."""
    read: tuple[str, ...] = ()
    """The ids of the members that have been."""
    credentials_current: bool = True
    """False while the catalog may hold tokens and keys that have been revoked."""
    scan: Scan | None = None
    found: RebuildReport = NOTHING_FOUND
    discarded: bool = False
    """The latest scan was to discard what is unsealed, and could."""


FORMAT = Table("format", Format)
STORE = Table("store", Store)
PROFILES = Table("profile", Profile)  # by id
PLACEMENTS = Table("placement", Placement)  # by id
MEMBERS = Table("member", Member)  # by node id
NAMES = Table("name", NameOwner)  # by node name
BUCKETS = Table("bucket", Bucket)  # by name
OBJECTS = Table("object", CurrentVersion)  # by bucket/key
UPLOADS = Table("upload", OpenUpload)  # by version
MANIFESTS = Table("manifest", Manifest)  # by version
ENDED = Table("ended", Ended)  # by version
SEGMENTS = Table("segment", Segment)  # by version/part/index
HOLDINGS = Table("holding", Share)  # by placement/missing/version/part/index
CLAIMS = Table("claim", Claim)  # by version/part/index
REPAIRS = Table("repair", RepairReport)  # by time, the latest first
REPAIR_TOTALS = Table("repair-totals", RepairTotals)
CLOCKS = Table("clock", Clock)  # by a hash of bucket/key
TOKENS = Table("token", Token)  # by name
CHORES = Table("chore", Chore)  # by name
LATEST = Table("latest", Clock)  # by bucket/key, and only during a rebuild
MULTIPARTS = Table("multipart", Multipart)  # by bucket/key, a zero byte and version
PARTS = Table("part", StoredPart)  # by version/number
ACCESS_KEYS = Table("access-key", AccessKey)  # by id
HINTS = Table("hint", Hint)  # by the id of a detour
WORKERS = Table("worker", Worker)  # by the worker's id
MANUAL_RUNS = Table("manual-run", ManualRun)  # by the chore's name
MEMBER_ENTRIES = Table("member-entry", MemberEntry)  # by node id
REVOCATIONS = Table("revocations", Revocations)
CHECKPOINT = Table("checkpoint", Checkpoint)
RECOVERY = Table("recovery", Recovery)

STAGES: tuple[Table[Any], ...] = (UPLOADS, MANIFESTS, ENDED)
FLEETING = (UPLOADS, MULTIPARTS, PARTS, CLAIMS, LATEST, RECOVERY, WORKERS)
CREDENTIALS = (TOKENS, ACCESS_KEYS, REVOCATIONS)
