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
    """Identifies one restore, so that an abandoned restore cannot write into a later one."""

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
    """What this step found. The caller adds up the steps."""
    next: RebuildStep | None
    """The request to send next, or None when the rebuild is over."""


BACKUP_PATH = "/v1/catalog/backup"
"""Streams a backup of the catalog: a BackupHeader and then BackupPages, each in an envelope, ending
with an empty page. Takes an empty POST, and needs the admin permission.
"""

BEGIN_RESTORE = Call("/v1/catalog/restore/begin", BeginRestore, Restore, Permission.ADMIN)
"""Starts a restore, which stops the catalog from serving, and returns the epoch that the later
steps quote. Fails with Conflict if the catalog is in use and `replace` is false.
"""
CLEAR = Call("/v1/catalog/restore/clear", Restore, Cleared, Permission.ADMIN)
"""Deletes a batch of the old catalog's entries during a restore. Repeat it while `more` is true."""
RESTORE_PAGE = Call("/v1/catalog/restore/page", RestorePage, Nothing, Permission.ADMIN)
"""Writes one page of a backup into the cleared catalog."""
END_RESTORE = Call("/v1/catalog/restore/end", Restore, Nothing, Permission.ADMIN)
"""Ends a restore. The catalog then catches up with the nodes before it serves objects."""
REBUILD = Call("/v1/catalog/rebuild", RebuildStep, RebuildProgress, Permission.ADMIN)
"""Rebuilds the catalog from the seals and shards on the nodes, or joins a rebuild that is running.

Send each answer's `next` as the next request until it is None.
"""
