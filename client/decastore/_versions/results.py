"""The results of calls on versions and on the settings of buckets."""

from dataclasses import dataclass

from decastore_protocol.formats.bucket_rules import DefaultRetention, Versioning
from decastore_protocol.formats.lifecycle import LifecycleRule
from decastore_protocol.formats.locks import Retention


@dataclass(frozen=True, kw_only=True)
class VersionSummary:
    """A version or a delete marker, as a listing shows it."""

    key: str
    """The object's name within its bucket."""
    version: str
    """The id by which it is read or deleted."""
    size: int
    """Its length in bytes."""
    modified: float
    """When it was committed, in seconds since the epoch."""
    latest: bool
    """Whether it is the newest of its key."""
    marker: bool
    """Whether it is a delete marker."""
    null: bool
    """Whether it was made while versioning was not enabled. S3 then calls it `null`."""
    retention: Retention | None
    """Until when it cannot be deleted, if it has been given such a time."""
    legal_hold: bool
    """Whether it cannot be deleted until an admin lifts the hold."""


@dataclass(frozen=True, kw_only=True)
class BucketConfig:
    """How a bucket keeps, locks, expires and encrypts its objects."""

    name: str
    """The bucket's name."""
    versioning: Versioning | None
    """`enabled`, `suspended`, or None if it has never been set."""
    lock: bool
    """Whether its versions can be locked."""
    retention: DefaultRetention | None
    """The retention that each new version gets."""
    lifecycle: tuple[LifecycleRule, ...]
    """The rules by which the worker expires its versions."""
    encrypt: bool
    """Whether each new object is encrypted."""


@dataclass(frozen=True, kw_only=True)
class ExpiryReport:
    """What the lifecycle rules have done, or in a dry run would have done."""

    objects_expired: int
    """The current versions that were deleted, or hidden behind a marker."""
    versions_removed: int
    """The noncurrent versions and the delete markers that were removed."""
    uploads_aborted: int
    """The multipart uploads that were given up."""
    locked: int
    """The versions that are due, and stay because they are locked."""
    left_undone: tuple[str, ...]
    """Why something else that is due was left, with the first 100 reasons."""
