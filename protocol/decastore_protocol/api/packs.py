"""The calls that put small objects into packs: new objects, and those that are stored already.

A pack is a blob of one part, in which objects lie one after another. It is written under a lease,
and renewed, rerouted and aborted like any upload. An object with a blob to itself is *loose*, and a
pack that has lost some of its objects is *thinned*.
"""

from typing import Annotated

from msgspec import Meta

from decastore_protocol.api.batches import BATCH, Refusal
from decastore_protocol.api.coordinator import Condition, Layout, Permission, Upload
from decastore_protocol.api.maintenance import Seconds
from decastore_protocol.api.reports import Survival
from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.encryption import DataKey, Salts
from decastore_protocol.formats.records import Checksum, Id, Manifest, Part, Profile, Segment, Size
from decastore_protocol.limits import MAX_BATCH_OBJECTS
from decastore_protocol.net.transport import Call

PACKS_BUCKET = "_packs"
"""Stands for the bucket in a pack's lease and shard headers. It holds no object."""


class Slot(Record, frozen=True):
    """Where an object lies in a pack."""

    offset: Size
    size_bytes: Size
    checksum: Checksum


class WrittenPack(Record, frozen=True):
    blob: Id
    part: Part
    last_segment: Segment | None


class BeginPack(Record, frozen=True):
    buckets: Annotated[tuple[str, ...], Meta(max_length=MAX_BATCH_OBJECTS)] = ()
    """Those of the pack's objects."""
    encrypt: bool = False
    """The writer means to encrypt some of them, whatever their buckets' defaults."""


class PackBegun(Record, frozen=True):
    upload: Upload | None
    """None if the store is of format 1 or has packing turned off."""
    encrypted_buckets: tuple[str, ...] = ()
    """The writer must encrypt the objects of these buckets."""


class NewObject(Record, frozen=True):
    bucket: str
    key: str
    slot: Slot
    metadata: dict[str, str] = {}
    attributes: dict[str, str] = {}
    condition: Condition = Condition()
    existing_bucket: bool = False
    data_key: DataKey | None = None
    salt: Salts = b""


class CommitPack(Record, frozen=True):
    pack: WrittenPack
    objects: Annotated[tuple[NewObject, ...], BATCH]
    require_full: bool
    can_recode: bool
    """The writer is willing to store the pack again, if it is asked to."""


class PackCommitted(Record, frozen=True):
    outcomes: tuple[Id | Refusal, ...]
    """For each object, its version or why it has none."""
    survives: Survival | None = None
    lacking_nodes: tuple[str, ...] = ()
    """The names of the nodes that lack their seals or some of their chunks."""
    recode: Layout | None = None
    """If given, an outage has overtaken the pack and nothing was committed. Store it here."""
    version_ids: dict[Id, str] = {}
    """The names in S3 of those versions whose buckets have versioning enabled or suspended."""


class FindPackable(Record, frozen=True):
    settled_s: Seconds
    """A loose object is left alone until it is this old, since it may soon be replaced."""
    compact_after_s: Seconds
    """A thinned pack is compacted this long after its first loss, or sooner if it is sparse."""
    dry_run: bool
    after: Annotated[str, Meta(max_length=1200)] = ""


class PackPlan(Record, frozen=True):
    """Versions that should move into one new pack."""

    versions: Annotated[tuple[Id, ...], BATCH]
    size_bytes: Size
    freed_bytes: int = 0
    """About how much less room the nodes will need."""


class PackPlans(Record, frozen=True):
    plans: tuple[PackPlan, ...]
    next: str | None


class BeginRepack(Record, frozen=True):
    blob: Id
    """A random id for the new pack."""
    versions: Annotated[tuple[Id, ...], BATCH]


class RepackBegun(Record, frozen=True):
    upload: Upload | None
    """None if none of the versions is left to move, or if they are busy."""
    manifests: tuple[Manifest, ...] = ()
    profiles: dict[str, Profile] = {}
    busy: bool = False
    """Another client holds the lease on moving them."""


class MovedObject(Record, frozen=True):
    version: Id
    source: Id
    """The blob that its bytes were read from. If it has left that, it is not switched."""
    slot: Slot


class SwitchPack(Record, frozen=True):
    pack: WrittenPack
    objects: Annotated[tuple[MovedObject, ...], BATCH]


class PackSwitched(Record, frozen=True):
    objects: int
    """How many were switched. The others were deleted, overwritten or rewritten meanwhile."""
    to_free: tuple[Id, ...] = ()
    """The old blobs that may be freed at once. gc frees any others."""


BEGIN_PACK = Call("/v2/packs/begin", BeginPack, PackBegun, Permission.WRITE)
"""Opens an upload for a pack of new objects."""
COMMIT_PACK = Call("/v2/packs/commit", CommitPack, PackCommitted, Permission.WRITE)
"""Makes each object in a pack the current version of its key, and sends their seals together.

The pack is judged as OFFER_UPLOAD judges any upload.
"""
FIND_PACKABLE = Call("/v2/packs/find", FindPackable, PackPlans, Permission.ADMIN)
"""Plans packs for a page of the thinned packs and loose objects. Go on until `next` is None.

Fails with NeedsUpgrade on a store of format 1.
"""
BEGIN_REPACK = Call("/v2/packs/repack", BeginRepack, RepackBegun, Permission.ADMIN)
"""Opens an upload for a pack of versions that are stored already, and returns their manifests.

Fails with WriteRefused if the pack would be less safe than they are.
"""
SWITCH_PACK = Call("/v2/packs/switch", SwitchPack, PackSwitched, Permission.ADMIN)
"""Points versions at their new pack, which the caller has had read back, and renews their seals."""
