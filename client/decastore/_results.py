"""What the client tells about one object. The fields are also the `--json` output."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from decastore_protocol.profiles import code_of
from decastore_protocol.records import Manifest, Profile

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
    key: str
    size: int
    version: str
    stored_bytes: int
    """What the nodes acknowledged, shard headers included."""
    degraded: bool
    """Some chunks could not be stored. The object decodes, and repair fills them in."""
    missing_nodes: tuple[str, ...]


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
