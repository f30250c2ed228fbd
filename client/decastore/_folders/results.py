"""The results of calls on many objects."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from decastore_protocol.api.reports import Survival

Action = Literal["put", "get", "copy", "move", "restore", "update", "delete", "skip", "fail"]


@dataclass(frozen=True, kw_only=True)
class BulkEvent:
    """What happened to one object or file, or in a dry run what would have."""

    action: Action
    """`put`, `get`, `copy`, `move`, `restore`, `delete`, `skip`, `fail`, or `update` for a mode.

    Later releases may add others.
    """
    key: str
    """The object's key, or the one that the file would have. For a copy or a move, the source."""
    size: int = 0
    """The object's length in bytes. It is 0 for a `skip` and a `fail`."""
    path: str | None = None
    """The local file, if there is one."""
    to_key: str | None = None
    """The key that a copy or a move made."""
    reason: str | None = None
    """Why it was skipped."""
    error: Exception | None = None
    """Why it failed: a DecastoreError, or an OSError for a local file."""


OnEvent = Callable[[BulkEvent], None]


@dataclass(frozen=True, kw_only=True)
class BulkReport:
    """What a call on many objects did, or in a dry run would have done."""

    count: int
    """The objects that were put, fetched, copied, moved or restored."""
    size: int
    """Their length together, in bytes."""
    unchanged: int
    """The files that a sync found to be the same on both sides."""
    updated: int
    """The files of which a sync changed only the mode."""
    deleted: int
    """The objects or files that were deleted. The sources of a move are not counted."""
    deletes_withheld: int
    """What a sync would have deleted if nothing had failed."""
    skipped: tuple[BulkEvent, ...]
    """What was passed over, such as a broken link. What was excluded is not listed."""
    failed_count: int
    """The objects and files that failed."""
    failed: tuple[BulkEvent, ...]
    """The first 1,000 of them."""
    stored_bytes: int
    """The bytes that the nodes acknowledged for the puts."""
    missing_nodes: tuple[str, ...]
    """The nodes that lack their part of some put, which is then degraded."""
    survives: Survival | None
    """The weakest `PutResult.survives` among the puts, or None if there were none."""


@dataclass(frozen=True, kw_only=True)
class Usage:
    """How much is stored under a prefix."""

    prefix: str
    """The prefix that was counted."""
    objects: int
    """The number of objects."""
    size: int
    """Their length together, in bytes and without parity. Each copy counts in full."""
    folders: tuple["Usage", ...] = ()
    """The same for each folder directly under the prefix. These list no folders of their own."""


@dataclass(frozen=True, kw_only=True)
class BucketSummary:
    """A bucket as a listing shows it."""

    name: str
    """The bucket's name."""
    created: float
    """When it was made, in seconds since the epoch."""
