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
    """`not started` until someone runs a rebuild or a restore, `reading` while the nodes are being
    read, and `waiting` when only the `awaited` nodes are left.
    """
    fraction_done: float
    """How much of the current pass over the nodes is done, from 0 to 1."""
    awaited: tuple[str, ...]
    """The names of the nodes that have not been read yet and are not answering."""
    serving: bool
    """Whether enough has been read for the store to serve objects while the recovery goes on."""
    note: str
    """The same in words, with what the operator should do."""


class RecoveryState(Record, frozen=True):
    """The answer of GET_RECOVERY."""

    progress: RecoveryProgress | None
    """None if the catalog is complete and up to date."""


class RetireNode(Record, frozen=True):
    """The request of RETIRE_NODE."""

    node: Label
    """The name of the node to give up."""


class RebuildResult(RebuildReport, frozen=True):
    """What a rebuild found, and which nodes the catalog still waits for."""

    awaited: tuple[str, ...] = ()
    """The names of the nodes that could not be read. Each is read automatically when it returns."""


class RestoreResult(BackupInfo, frozen=True):
    """The backup that was restored, and which nodes the catalog still waits for."""

    awaited: tuple[str, ...] = ()
    """The names of the nodes that could not be read. Each is read automatically when it returns."""


GET_RECOVERY = Call("/v2/catalog/recovery", Nothing, RecoveryState, Permission.READ)
"""Reports how far the recovery of the catalog has got, if there is one."""
RETIRE_NODE = Call("/v2/nodes/retire", RetireNode, Nothing, Permission.ADMIN)
"""Gives up a node that is gone for good, so that a recovery stops waiting for it.

Fails with Conflict if the node is running.
"""
