"""What the client tells about one object. The fields are also the `--json` output."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from decastore_protocol.formats.profiles import code_of
from decastore_protocol.formats.records import Manifest, Profile

Progress = Callable[[int, int | None], None]
"""Called with the bytes done so far, and the total if it is known."""


@dataclass(frozen=True, kw_only=True)
class ObjectInfo:
    bucket: str
    key: str
    size: int
    version: str
    modified: float
    """When the version was committed, in seconds since the epoch."""
    metadata: Mapping[str, str]
    profile: str
    """The code that the object is stored with: `12,10x12,10` or `4 copies`."""
    stored_bytes: int
    """Data, parity and padding with every chunk in place. Shard headers come on top."""


@dataclass(frozen=True, kw_only=True)
class PutResult:
    bucket: str
    """The bucket that the object is in."""
    key: str
    """The object's name within its bucket."""
    size: int
    """The object's length in bytes."""
    version: str
    """The id of the version that this put made."""
    stored_bytes: int
    """What the nodes acknowledged, shard headers included."""
    degraded: bool
    """Some chunks found no node in their cluster, or were on one that was lost before the commit.

    The object decodes, and repair fills them in. A put that went around a node and stored every
    chunk on the others is not degraded.
    """
    missing_nodes: tuple[str, ...]
    """The names of the nodes that lack their part of a degraded put."""


def describe(manifest: Manifest, profiles: Mapping[str, Profile]) -> ObjectInfo:
    used = [(profiles[part.profile], part.coded_bytes) for part in manifest.parts]
    return ObjectInfo(
        bucket=manifest.bucket,
        key=manifest.key,
        size=manifest.size_bytes,
        version=manifest.version,
        modified=manifest.committed_at,
        metadata=manifest.metadata,
        profile=" and ".join(dict.fromkeys(str(code_of(p)) for p, _ in used)),
        stored_bytes=sum(profile.stored_bytes(size_bytes) for profile, size_bytes in used),
    )
