"""The calls through which a repairer gets its work from a coordinator, and accounts for it."""

from typing import Annotated

from msgspec import Meta

from decastore_protocol.api.coordinator import (
    GetStatus,
    Layout,
    Location,
    PageSize,
    Permission,
    PerStripe,
)
from decastore_protocol.api.reports import RepairReport
from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.records import Id, Positions, Profile, SegmentName
from decastore_protocol.limits import MAX_PAGE_ITEMS
from decastore_protocol.net.transport import Call, Nothing

MAX_CLAIMED_SEGMENTS = 16
ENDLESS_GRACE_S = 1e12
"""For work that gives up no node just because it is down."""


class Scope(Record, frozen=True):
    """Which losses a repair is for. With no names, all of them."""

    nodes: tuple[str, ...] = ()
    clusters: tuple[str, ...] = ()
    grace_s: Annotated[float, Meta(ge=0)] = 0.0
    """A node that has been down for less than this keeps its chunks."""
    avoid: tuple[str, ...] = ()
    """Ids of nodes that have failed to take chunks in this repair."""
    dry_run: bool = False
    balance: bool = False
    """Also even out placements that are crowded onto too few nodes."""
    skip_hopeless: bool = False
    """Pass over stripes with too many nodes down to decode, instead of naming their objects."""


class Holding(Record, frozen=True):
    """Names all the segments that have a stripe on this placement with these chunks missing."""

    placement: Id
    missing: Positions


class Survey(Record, frozen=True):
    store: Id
    holdings: tuple[Holding, ...]
    """Those that need work, the nearest to loss first."""
    stripes: int
    """How many stripes those have. The count stops early in a very large repair."""
    left_undone: tuple[str, ...]
    profile: Profile
    """The one that the store encodes with."""
    now: float


class NodePresence(Record, frozen=True):
    id: str
    cluster: str
    up: bool
    failing: bool = False
    """It is up, but its disk takes no writes."""


class NodeList(Record, frozen=True):
    nodes: tuple[NodePresence, ...]
    """Those in service: neither replaced, nor draining, nor drained."""


class Shift(Record, frozen=True):
    """Hand all that one node has of these segments to a node that has nothing of them."""

    source: str
    target: str
    segments: Annotated[tuple[SegmentName, ...], Meta(max_length=MAX_CLAIMED_SEGMENTS)]


class ClaimWork(Record, frozen=True):
    scope: Scope
    holding: Holding
    after: SegmentName | None = None
    shift: Shift | None = None


class RepairTask(Record, frozen=True):
    """Store `wanted` at `target`. The segment is leased to the caller meanwhile."""

    bucket: str
    key: str
    source: Location
    target: Layout
    wanted: PerStripe


class Work(Record, frozen=True):
    lease: Id
    lease_s: float
    tasks: tuple[RepairTask, ...]
    busy: int
    """Segments passed over because another repairer holds them."""
    next: SegmentName | None


class RenewWork(Record, frozen=True):
    lease: Id
    segments: Annotated[tuple[SegmentName, ...], Meta(max_length=MAX_CLAIMED_SEGMENTS)]


class Renewed(Record, frozen=True):
    grants: dict[str, str]
    """A fresh grant for each version that is still leased."""


class FinishTask(Record, frozen=True):
    """End a task and give up its lease."""

    lease: Id
    segment: SegmentName
    stored: PerStripe
    """For each stripe, the positions that the target nodes have read back intact."""


class Finished(Record, frozen=True):
    changed: bool


class ListRepairs(Record, frozen=True):
    limit: PageSize = MAX_PAGE_ITEMS


class Repairs(Record, frozen=True):
    repairs: tuple[RepairReport, ...]
    """The latest first."""


SURVEY = Call("/v1/work/survey", Scope, Survey, Permission.ADMIN)
LIST_NODES = Call("/v2/work/nodes", GetStatus, NodeList, Permission.ADMIN)
CLAIM = Call("/v1/work/claim", ClaimWork, Work, Permission.ADMIN)
RENEW = Call("/v1/work/renew", RenewWork, Renewed, Permission.ADMIN)
FINISH = Call("/v1/work/finish", FinishTask, Finished, Permission.ADMIN)
RECORD_REPAIR = Call("/v1/repairs/record", RepairReport, Nothing, Permission.ADMIN)
LIST_REPAIRS = Call("/v1/repairs/list", ListRepairs, Repairs, Permission.READ)
