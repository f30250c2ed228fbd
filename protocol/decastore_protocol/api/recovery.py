"""The calls that start a recovery of the catalog, follow it, and retire a node that it awaits."""

from typing import Literal

from decastore_protocol.api.coordinator import Permission
from decastore_protocol.api.reports import BackupInfo, RebuildReport
from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.records import Label
from decastore_protocol.net.transport import Call, Nothing


class RecoveryProgress(Record, frozen=True):
    """How far the catalog has got in catching up with the nodes, after a loss or a restore."""

    stage: Literal["not started", "reading", "waiting"]
    """`not started` needs a rebuild or a restore; `waiting` is for the `awaited` nodes."""
    fraction_done: float
    """Of the present pass over the nodes, from 0 to 1."""
    awaited: tuple[str, ...]
    """The names of the members that have not been read yet, and are not answering."""
    serving: bool
    """Whether enough has been read for objects to be served meanwhile."""
    note: str
    """All of this in words, with what to do about it."""


class RecoveryState(Record, frozen=True):
    progress: RecoveryProgress | None
    """None if the catalog is whole and up to date."""


class RetireNode(Record, frozen=True):
    node: Label


class RebuildResult(RebuildReport, frozen=True):
    """What a rebuild found, and whom the catalog still waits for."""

    awaited: tuple[str, ...] = ()
    """The names of the members that could not be read. Each is read by itself when it returns."""


class RestoreResult(BackupInfo, frozen=True):
    """The backup that was restored, and whom the catalog still waits for."""

    awaited: tuple[str, ...] = ()
    """The names of the members that could not be read. Each is read by itself when it returns."""


GET_RECOVERY = Call("/v2/catalog/recovery", Nothing, RecoveryState, Permission.READ)
RETIRE_NODE = Call("/v2/nodes/retire", RetireNode, Nothing, Permission.ADMIN)
