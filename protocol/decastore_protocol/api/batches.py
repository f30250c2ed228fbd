"""The calls that describe, copy and delete many objects at once. They are under `/v2`.

A batch is not atomic. Each object in it succeeds or is refused by itself, in the order given, and
the reply has one outcome for each.
"""

from typing import Annotated

from msgspec import Meta

from decastore_protocol.api.coordinator import Condition, ListObjects, Permission
from decastore_protocol.api.reports import Survival
from decastore_protocol.errors import DecastoreError, error_class
from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.records import Id, Manifest, Profile, Size
from decastore_protocol.limits import MAX_BATCH_OBJECTS
from decastore_protocol.net.transport import Call

BATCH = Meta(min_length=1, max_length=MAX_BATCH_OBJECTS)


class Refusal(Record, frozen=True):
    """An error that concerns one object of a batch."""

    error: str
    message: str

    @classmethod
    def of(cls, error: DecastoreError) -> "Refusal":
        return cls(error.code, str(error))

    def as_error(self) -> DecastoreError:
        return error_class(self.error)(self.message)


class ManifestPage(Record, frozen=True):
    manifests: tuple[Manifest, ...]
    profiles: dict[str, Profile]
    next: str | None
    """The `after` of the next page. A page can be empty without being the last."""


class CopyOrder(Record, frozen=True):
    source: Id
    """The version to copy. If it has ended, the outcome is a Conflict."""
    bucket: str
    key: str
    metadata: dict[str, str] | None = None
    """None keeps the source's."""
    attributes: dict[str, str] | None = None
    """None keeps the source's, except that a copy does not inherit the ACL."""
    condition: Condition = Condition()
    existing_bucket: bool = False


class CopyObjects(Record, frozen=True):
    request: Id
    """A random id, from which the new versions get theirs. A retry must carry the same."""
    orders: Annotated[tuple[CopyOrder, ...], BATCH]
    move: bool = False
    """Delete each source, in the same transaction that creates its copy."""


class Copied(Record, frozen=True):
    version: Id
    committed_at: float = 0.0
    survives: Survival | None = None
    refusal: Refusal | None = None
    manifest: Manifest | None = None
    """None if it was refused, or if this is a retry and the copy has ended since."""
    version_id: str | None = None
    """The copy's name in S3, if its bucket has versioning enabled or suspended."""


class ObjectsCopied(Record, frozen=True):
    outcomes: tuple[Copied, ...]
    profiles: dict[str, Profile]


class Deletion(Record, frozen=True):
    """Delete a key, or one of its versions. If it is not as stated, the outcome is a Conflict."""

    bucket: str
    key: str
    version: Id | None
    """The version that must be current. With None, a bucket with versioning gets a delete marker
    whatever the key has, and any other is left as it is.
    """
    request: Id
    """A random id, by which a retry is told apart from another client's delete."""
    permanent: bool = False
    """Remove `version` itself, whether or not it is current, and add no marker."""
    unchanged: Annotated[dict[Id, Size], Meta(max_length=4)] = {}
    """Versions that must still exist, each at this generation."""


class DeleteObjects(Record, frozen=True):
    objects: Annotated[tuple[Deletion, ...], BATCH]


class ObjectsDeleted(Record, frozen=True):
    refusals: tuple[Refusal | None, ...]
    markers: tuple[str | None, ...]
    """For each delete that added a marker, the marker's id or `null`."""


LIST_MANIFESTS = Call("/v2/objects/manifests", ListObjects, ManifestPage, Permission.READ)
"""Lists a page of a bucket's objects in the order of their keys, each with its whole manifest."""
COPY_OBJECTS = Call("/v2/objects/copy", CopyObjects, ObjectsCopied, Permission.WRITE)
"""Makes new versions that share the bytes of existing ones. Needs format 2.

A source that does not meet the write margin is refused with WriteRefused, unless it is moved to a
free key. The caller can then read it and put it.
"""
DELETE_OBJECTS = Call("/v2/objects/delete", DeleteObjects, ObjectsDeleted, Permission.WRITE)
"""Deletes objects or versions, and sends their tombstones and markers together.

A locked version is refused with ObjectLocked.
"""
DELETE_GOVERNED = Call(
    "/v2/objects/delete-governed", DeleteObjects, ObjectsDeleted, Permission.ADMIN
)
"""Like DELETE_OBJECTS, but a retention in governance mode does not stop it."""
