"""Backup, restore and rebuild of the catalog, and the format of a backup.

A backup is a run of envelopes: a BackupHeader, then BackupPages, of which the last is empty.
"""

from typing import Annotated, Literal

from msgspec import Meta

from decastore_protocol.api.coordinator import Permission
from decastore_protocol.api.reports import RebuildReport
from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.envelope import Envelope
from decastore_protocol.formats.records import Charter
from decastore_protocol.limits import MAX_REQUEST_BYTES
from decastore_protocol.net.transport import Call, Nothing

BACKUP_FORMAT = 1
BACKUP_ENVELOPE = Envelope("backup", b"DECABKUP", BACKUP_FORMAT, MAX_REQUEST_BYTES)
MAX_PAGE_ENTRIES = 100

Entries = Annotated[tuple[tuple[bytes, bytes], ...], Meta(max_length=MAX_PAGE_ENTRIES)]


class BackupHeader(Record, frozen=True):
    catalog_format: int
    charter: Charter
    made_at: float


class BackupPage(Record, frozen=True):
    number: int
    entries: Entries


class BeginRestore(Record, frozen=True):
    header: BackupHeader
    replace: bool


class Restore(Record, frozen=True):
    """Names a restore, so that one that was given up cannot write into the next."""

    epoch: str


class Cleared(Record, frozen=True):
    more: bool


class RestorePage(Record, frozen=True):
    epoch: str
    entries: Entries


class RebuildStep(Record, frozen=True):
    stage: Literal["seals", "versions", "finish"] = "seals"
    after: Annotated[str, Meta(pattern=r"\A([0-9a-f]{32})?\Z")] = ""
    discard_unsealed: bool = False


class RebuildProgress(Record, frozen=True):
    found: RebuildReport
    """In this step alone."""
    next: RebuildStep | None


BACKUP_PATH = "/v1/catalog/backup"
"""Takes nothing, and answers with a backup. It is an admin's, as are these calls."""

BEGIN_RESTORE = Call("/v1/catalog/restore/begin", BeginRestore, Restore, Permission.ADMIN)
CLEAR = Call("/v1/catalog/restore/clear", Restore, Cleared, Permission.ADMIN)
RESTORE_PAGE = Call("/v1/catalog/restore/page", RestorePage, Nothing, Permission.ADMIN)
END_RESTORE = Call("/v1/catalog/restore/end", Restore, Nothing, Permission.ADMIN)
REBUILD = Call("/v1/catalog/rebuild", RebuildStep, RebuildProgress, Permission.ADMIN)
