"""The calls through which a repairer gets its work from a coordinator, and reports the results.

A repairer first asks for a survey, which is a scan for the groups of segments (holdings) that need
work. It then claims (leases) a few segments at a time, stores their chunks, and finishes each.
"""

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
from decastore_protocol.api.reports import RepairReport, RepairReportV1
from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.encryption import HIDDEN_BUCKET
from decastore_protocol.formats.records import Id, Positions, Profile, SegmentName
from decastore_protocol.limits import MAX_PAGE_ITEMS
from decastore_protocol.net.transport import Call, Nothing

MAX_CLAIMED_SEGMENTS = 16
ENDLESS_GRACE_S = 1e12
"""A grace time for work that must not move chunks off a node merely because the node is down."""


class Scope(Record, frozen=True):
    """Which losses a repair is for. If it names no nodes and no clusters, it is for all of them."""

    nodes: tuple[str, ...] = ()
    clusters: tuple[str, ...] = ()
    grace_s: Annotated[float, Meta(ge=0)] = 0.0
    """The chunks of a node that has been down for less than this are not rebuilt elsewhere."""
    avoid: tuple[str, ...] = ()
    """Ids of nodes that have failed to take chunks in this repair."""
    dry_run: bool = False
    balance: bool = False
    """Also even out placements that are crowded onto too few nodes."""
    skip_hopeless: bool = False
    """Skip stripes that have too many nodes down to decode, instead of reporting their objects."""


class Holding(Record, frozen=True):
    """A loss pattern: all segments that have a stripe on this placement with these chunks
    missing.
    """

    placement: Id
    missing: Positions


class Survey(Record, frozen=True):
    """The result of a scan for repair work."""

    store: Id
    holdings: tuple[Holding, ...]
    """The holdings that need work, with those closest to losing data first."""
    stripes: int
    """The number of stripes in those holdings. The count stops early in a very large repair."""
    left_undone: tuple[str, ...]
    profile: Profile
    """The profile that the store encodes objects with."""
    now: float


class FullSurvey(Survey, frozen=True):
    clusters: tuple[tuple[str, ...], ...] = ()
    """For each holding, the clusters that are to receive chunks."""


class NodePresence(Record, frozen=True):
    id: str
    cluster: str
    up: bool
    failing: bool = False
    """It is up, but its disk takes no writes."""


class NodeList(Record, frozen=True):
    nodes: tuple[NodePresence, ...]
    """The nodes in service: neither replaced, nor draining, nor drained."""


class Shift(Record, frozen=True):
    """Moves all of `source`'s chunks of these segments to `target`, which has none of them yet."""

    source: str
    target: str
    segments: Annotated[tuple[SegmentName, ...], Meta(max_length=MAX_CLAIMED_SEGMENTS)]


class ClaimWork(Record, frozen=True):
    scope: Scope
    holding: Holding
    after: SegmentName | None = None
    shift: Shift | None = None


class RepairTaskV1(Record, frozen=True):
    """An order to store the positions `wanted` at `target`, while the segment is leased to the
    caller.
    """

    bucket: str
    key: str
    source: Location
    target: Layout
    wanted: PerStripe


class RepairTask(RepairTaskV1, frozen=True):
    hide_name: bool = False
    """The bucket and the key are only for reports, and must not reach a node."""

    @property
    def shard_name(self) -> tuple[str, str]:
        """The bucket and the key for the headers of its shards."""
        return (HIDDEN_BUCKET, "") if self.hide_name else (self.bucket, self.key)


class WorkV1(Record, frozen=True):
    lease: Id
    lease_s: float
    tasks: tuple[RepairTaskV1, ...]
    busy: int
    next: SegmentName | None


class Work(Record, frozen=True):
    lease: Id
    lease_s: float
    tasks: tuple[RepairTask, ...]
    busy: int
    """The number of segments that were skipped because another repairer holds their lease."""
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


class RepairsV1(Record, frozen=True):
    repairs: tuple[RepairReportV1, ...]


SURVEY = Call("/v1/work/survey", Scope, Survey, Permission.ADMIN)
"""Finds the groups of segments that need repair within a scope, the most endangered first.

It leases nothing. Where the store colors single chunks, the answer has a stand-in for its profile,
since a repairer of the first release cannot read such a coloring.
"""
FULL_SURVEY = Call("/v2/work/survey", Scope, FullSurvey, Permission.ADMIN, SURVEY)
"""Does what SURVEY does, with the store's own profile and each holding's clusters."""
LIST_NODES = Call("/v2/work/nodes", GetStatus, NodeList, Permission.ADMIN)
"""Lists the nodes in service and whether each is up. It costs far less than a status."""
CLAIM_V1 = Call("/v1/work/claim", ClaimWork, WorkV1, Permission.ADMIN)
"""Does what CLAIM does. An encrypted object is called by its blob's id, and not by its name."""
CLAIM = Call("/v2/work/claim", ClaimWork, Work, Permission.ADMIN, CLAIM_V1)
"""Leases a batch of segments to the caller, and says which chunks to store where.

Segments that another repairer holds are skipped, and a dry run leases nothing.
"""
RENEW = Call("/v1/work/renew", RenewWork, Renewed, Permission.ADMIN)
"""Extends the lease on claimed segments, and returns fresh grants for those that are still held."""
FINISH = Call("/v1/work/finish", FinishTask, Finished, Permission.ADMIN)
"""Records the chunks that a repair stored and verified for one segment, and releases its lease.

Fails with LeaseExpired, changing nothing, if the lease has run out.
"""
RECORD_REPAIR_V1 = Call("/v1/repairs/record", RepairReportV1, Nothing, Permission.ADMIN)
"""Does what RECORD_REPAIR does, for a report that does not say what crossed between clusters."""
RECORD_REPAIR = Call("/v2/repairs/record", RepairReport, Nothing, Permission.ADMIN)
"""Saves the report of a running or finished repair in the store's history."""
LIST_REPAIRS_V1 = Call("/v1/repairs/list", ListRepairs, RepairsV1, Permission.READ)
"""Does what LIST_REPAIRS does, and leaves out what crossed between clusters."""
LIST_REPAIRS = Call("/v2/repairs/list", ListRepairs, Repairs, Permission.READ, LIST_REPAIRS_V1)
"""Lists the reports of recent repairs, the latest first."""
