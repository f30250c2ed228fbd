"""The calls that start a recovery of the catalog, follow it, and retire a node that it awaits."""

from typing import Literal

from decastore_protocol.encoding import Record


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
