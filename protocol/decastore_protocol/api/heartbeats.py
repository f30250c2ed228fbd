"""The heartbeat that also reports the condition of a node's disk.

A coordinator of the first release lacks this route, and is sent the plain heartbeat instead.
"""

from typing import Annotated

from msgspec import Meta

from decastore_protocol.api.coordinator import Heartbeat, Permission, Url, Welcome
from decastore_protocol.formats.encoding import Record
from decastore_protocol.net.transport import Call

MAX_FAULT_CHARACTERS = 300
MAX_COORDINATORS = 64

Seconds = Annotated[float, Meta(ge=0, le=1e10)]


class NodeCondition(Record, frozen=True):
    """What a node knows about itself beyond its identity and its free space."""

    disk_fault: Annotated[str, Meta(max_length=MAX_FAULT_CHARACTERS)] = ""
    """Why its disk takes no writes; empty while the disk works, and when it is only full."""
    failing_s: Seconds = 0.0
    """For how long the disk has failed, summed over faults that followed each other closely."""
    write_s: Seconds = 0.0
    """How long a small synced write takes."""
    coordinators: Annotated[tuple[Url, ...], Meta(max_length=MAX_COORDINATORS)] = ()
    """The URLs that it sends heartbeats to."""


class NodeReport(Record, frozen=True):
    beat: Heartbeat
    condition: NodeCondition


REPORT_NODE = Call("/v2/nodes/heartbeat", NodeReport, Welcome, Permission.HEARTBEAT)
"""Does what HEARTBEAT does, and also reports the condition of the node's disk and which
coordinators the node knows.
"""
