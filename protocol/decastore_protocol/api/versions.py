"""The calls for a key's earlier versions, for locks, and for the clock that locks go by."""

from typing import Annotated

from msgspec import Meta

from decastore_protocol.api.buckets import Short
from decastore_protocol.api.coordinator import ListObjects, OpenedObject, Permission
from decastore_protocol.api.maintenance import ChoreTurn, TakePacking
from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.locks import Retention
from decastore_protocol.formats.records import Id, Manifest, Size
from decastore_protocol.net.transport import Call, Nothing


class OpenVersion(Record, frozen=True):
    bucket: str
    key: str
    version: Annotated[str, Meta(max_length=1024)] | None
    """A version's id, or `null`. None stands for the newest, even if that is a delete marker."""
    offset: Size | None = None


class ListVersions(Record, frozen=True):
    keys: ListObjects
    after_version: Short = ""
    """If given, the listing also has the versions of the key `keys.after` that are older.

    If that version is no longer known, it has all of that key's.
    """
    after_sequence: Size | None = None
    """The same by sequence number, which is exact whatever has been deleted since."""


class ListedVersion(Record, frozen=True):
    manifest: Manifest
    latest: bool


class VersionPage(Record, frozen=True):
    versions: tuple[ListedVersion, ...]
    """By key, and the newest of each key first."""
    folders: tuple[str, ...]
    more: bool
    """If so, the page is not empty, though it may be short."""


class SetRetention(Record, frozen=True):
    version: Id
    generation: Size
    retention: Retention | None


class HoldVersion(Record, frozen=True):
    version: Id
    generation: Size


class StoreTime(Record, frozen=True):
    """The time by which locks end and lifecycle rules act, in seconds since the epoch."""

    now: float
    """It is never ahead of the coordinator's clock, and does not follow when that jumps ahead."""
    lag_s: float
    """How far the coordinator's clock is ahead of the store's. Negative if it is behind."""


_READ, _WRITE, _ADMIN = Permission.READ, Permission.WRITE, Permission.ADMIN

OPEN_VERSION = Call("/v2/versions/open", OpenVersion, OpenedObject, _READ)
"""Does what OPEN_EXTENTS does for any version of a key, which may be a delete marker."""
LIST_VERSIONS = Call("/v2/versions/list", ListVersions, VersionPage, _READ)
"""Lists a page of a bucket's versions and delete markers, each with its manifest."""

SET_RETENTION = Call("/v2/locks/retain", SetRetention, Nothing, _WRITE)
"""Gives a version a retention, or a longer one. Fails with ObjectLocked at any other change.

Like the other changes of a lock, it fails with Conflict if the version has ended or is no longer
of that generation, and with InvalidRequest if its bucket does not have object lock.
"""
OVERRIDE_RETENTION = Call("/v2/locks/override", SetRetention, Nothing, _ADMIN)
"""Like SET_RETENTION, but can also shorten, remove or convert a retention in governance mode."""
PLACE_LEGAL_HOLD = Call("/v2/locks/hold", HoldVersion, Nothing, _WRITE)
"""Keeps a version from being deleted until the hold is lifted."""
LIFT_LEGAL_HOLD = Call("/v2/locks/lift", HoldVersion, Nothing, _ADMIN)
"""Lifts a version's legal hold."""

READ_CLOCK = Call("/v2/clock/read", Nothing, StoreTime, _READ)
"""Returns the store's time."""
ACCEPT_CLOCK = Call("/v2/clock/accept", Nothing, StoreTime, _ADMIN)
"""Sets the store's time to the coordinator's, and returns it."""
TAKE_EXPIRY = Call("/v2/chores/expire", TakePacking, ChoreTurn, _ADMIN)
"""Does what TAKE_CHORE does for the lifecycle rules. Fails with NeedsUpgrade in format 1."""
