"""The results of calls on one object. Their fields are also the command's `--json` output."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from decastore_protocol.api.reports import Survival
from decastore_protocol.formats.locks import Retention
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import Manifest, Profile

Progress = Callable[[int, int | None], None]
"""Called with the bytes done so far, and the total if it is known."""


@dataclass(frozen=True, kw_only=True)
class ObjectInfo:
    """Describes one version of an object. `stat` and `get_file` return it."""

    bucket: str
    """The bucket that the object is in."""
    key: str
    """The object's name within its bucket."""
    size: int
    """The object's length in bytes."""
    version: str
    """The id of this version. Every put makes a new one, and the ids have no order."""
    modified: float
    """When the version was committed, in seconds since the epoch."""
    metadata: Mapping[str, str]
    """The names and values that the put gave as `metadata`."""
    profile: str
    """The code that the object is stored with, such as `12,10x12,10` or `4 copies`.

    If its parts use different codes, they are joined with ` and `.
    """
    stored_bytes: int
    """The bytes of data, parity and padding when no chunk is missing, without shard headers."""
    packed: bool = False
    """Whether it shares its stripes with other small objects."""
    encrypted: bool = False
    """Whether its bytes, name and metadata are encrypted on the nodes."""
    retention: Retention | None = None
    """Until when it cannot be deleted, if it has been given such a time."""
    legal_hold: bool = False
    """Whether it cannot be deleted until an admin lifts the hold."""


@dataclass(frozen=True, kw_only=True)
class PutResult:
    """Describes the version that a put has committed, and how completely it was stored."""

    bucket: str
    """The bucket that the object is in."""
    key: str
    """The object's name within its bucket."""
    size: int
    """The object's length in bytes."""
    version: str
    """The id of the version that this put made."""
    stored_bytes: int
    """The bytes that the nodes acknowledged, with parity, padding and shard headers.

    For an object in a pack, this is its share of the pack's.
    """
    degraded: bool
    """True if some chunks found no node in their cluster, or their node was lost before the commit.

    The object can still be read, and a repair fills in those chunks. A put that avoided a failed
    node and stored every chunk on the others is not degraded.
    """
    missing_nodes: tuple[str, ...]
    """The names of the nodes that lack their part of a degraded put."""
    survives: Survival | None = None
    """The largest further loss that the version survives, given the nodes that were up.

    It is `nothing`, `node`, `cluster`, `cluster+node` or `2-clusters`. None if the coordinator did
    not say, as one of the first release does not.
    """
    encrypted: bool = False
    """Whether it was encrypted, because the put asked for that or the store or the bucket does."""
    version_id: str | None = None
    """The version's name in S3: `version` if its bucket has versioning enabled, `null` if that is
    suspended, and None otherwise.
    """


def describe(manifest: Manifest, profiles: Mapping[str, Profile]) -> ObjectInfo:
    used = [(profiles[each.part.profile], max(1, each.size_bytes)) for each in manifest.content]
    return ObjectInfo(
        bucket=manifest.bucket,
        key=manifest.key,
        size=manifest.size_bytes,
        version=manifest.version,
        modified=manifest.committed_at,
        metadata=manifest.metadata,
        profile=" and ".join(dict.fromkeys(str(code_of(p)) for p, _ in used)),
        stored_bytes=sum(profile.stored_bytes(size_bytes) for profile, size_bytes in used),
        packed=manifest.packed,
        encrypted=manifest.encryption is not None,
        retention=manifest.retention,
        legal_hold=bool(manifest.legal_hold),
    )
