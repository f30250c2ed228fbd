"""The calls behind status, scrub, gc, drain, tokens and the workers. Most need an admin's token.

A sweep is one run of garbage collection. A seal is a commit record on a node, and to bury one is to
turn it into a tombstone. A chore is a periodic job that one worker at a time runs.
"""

from typing import Annotated, Literal

from msgspec import Meta, field

from decastore_protocol.api.coordinator import GetStatus, Layout, NodeAddress, Permission
from decastore_protocol.api.node import DeleteChunks, SealName, ShardEntry
from decastore_protocol.api.reports import Finding, Role, TokenInfo
from decastore_protocol.api.status import Status
from decastore_protocol.formats.encoding import Record
from decastore_protocol.formats.records import Id, Label, Positions, Segment, SegmentName
from decastore_protocol.limits import MAX_PAGE_ITEMS
from decastore_protocol.net.transport import Call, Nothing

WORKER_HEARTBEAT_S = 5.0

ChoreName = Literal["scrub", "gc"]
Seconds = Annotated[float, Meta(ge=0)]


class ListSegments(Record, frozen=True):
    after: SegmentName | None = None


class ListedSegment(Record, frozen=True):
    bucket: str
    key: str
    segment: Segment
    grant: str
    """Allows the caller to have the nodes check this segment's shards."""


class SegmentPage(Record, frozen=True):
    """Segments of committed objects only, so a page can be empty without being the last."""

    segments: tuple[ListedSegment, ...]
    layouts: dict[str, Layout] = field(name="sites")
    next: SegmentName | None


class CheckSeals(Record, frozen=True):
    versions: Annotated[tuple[Id, ...], Meta(max_length=MAX_PAGE_ITEMS)]
    """Each is given by the id of its blob, as in the names of its segments."""
    mend: bool
    """Whether to write the seals that are missing or corrupt again."""


class SealFindings(Record, frozen=True):
    findings: tuple[Finding, ...]


class Sweep(Record, frozen=True):
    """One run of gc."""

    began_at: Seconds
    """In seconds since the epoch, by the coordinator's clock."""
    grace_s: Seconds
    dry_run: bool

    @property
    def horizon(self) -> float:
        """The cut-off time.

        Data that became garbage after it may still have readers, and is kept.
        """
        return self.began_at - self.grace_s


class BeginSweep(Record, frozen=True):
    grace_s: Seconds
    dry_run: bool


class SweepBegun(Record, frozen=True):
    sweep: Sweep
    nodes: tuple[NodeAddress, ...]
    grant: str
    """Allows the caller to list the nodes' files. Each page of verdicts brings a fresh one."""


class JudgeShards(Record, frozen=True):
    sweep: Sweep
    node: str
    shards: Annotated[tuple[ShardEntry, ...], Meta(max_length=MAX_PAGE_ITEMS)]


class Witness(Record, frozen=True):
    """A node that should hold the surviving copies of chunks that are about to be deleted
    elsewhere.
    """

    node: NodeAddress
    positions: Positions


class ShardDeletion(Record, frozen=True):
    """A deletion to carry out only if each witness reads its positions back intact, and its
    stripe's checksum table matches `digest`.
    """

    order: DeleteChunks
    size_bytes: int
    grant: str
    witnesses: tuple[Witness, ...] = ()
    digest: bytes = b""


class ShardVerdicts(Record, frozen=True):
    deletions: tuple[ShardDeletion, ...]
    bytes_waiting: int
    shards_unknown: int
    bytes_unknown: int
    grant: str


class JudgeSeals(Record, frozen=True):
    sweep: Sweep
    node: str
    seals: Annotated[tuple[SealName, ...], Meta(max_length=MAX_PAGE_ITEMS)]
    all_swept: bool
    """Whether this sweep has already buried the seals and judged the shards of every node."""


class SealOrder(Record, frozen=True):
    name: SealName
    action: Literal["bury", "drop"]
    grant: str


class SealVerdicts(Record, frozen=True):
    orders: tuple[SealOrder, ...]
    tombstones_left: int
    """The number of tombstones that can be removed once all nodes have been swept."""
    grant: str


class EndSweep(Record, frozen=True):
    sweep: Sweep
    all_swept: bool
    after: Annotated[str, Meta(max_length=32)] = ""


class Cursor(Record, frozen=True):
    next: str | None


class CollectPage(Record, frozen=True):
    sweep: Sweep
    after: Annotated[str, Meta(max_length=32)] = ""
    skip: Annotated[tuple[str, ...], Meta(max_length=MAX_PAGE_ITEMS)] = ()
    """The names of the nodes that were silent earlier in this sweep, and are not asked again."""


class Collected(Record, frozen=True):
    next: str | None
    shards_freed: int = 0
    bytes_freed: int = 0
    bytes_waiting: int = 0
    silent: tuple[str, ...] = ()
    """The names of the nodes that are down, were skipped, or did not answer."""
    refused: tuple[str, ...] = ()
    """The names of those that answered, but did not do all that they were asked to."""


class SweepPlan(Record, frozen=True):
    from_catalog: bool
    """Whether the sweep can work from the catalog. In format 1 it has to list the nodes."""
    audit_due: bool


class FinishSweep(Record, frozen=True):
    sweep: Sweep
    audited_shards: int | None
    """How many shards the sweep has listed, or None if it made no audit."""
    all_swept: bool


class SetRole(Record, frozen=True):
    node: Label
    role: Literal["active", "draining", "drained"]


class TakeChore(Record, frozen=True):
    """Asks for a chore that is due, renews the lease on it, or with `done` releases it."""

    name: ChoreName
    worker: Id
    every_s: Seconds
    reached: SegmentName | None = None
    done: bool = False


class TakePacking(Record, frozen=True):
    """Like TakeChore, for a chore that `/v1` does not know."""

    worker: Id
    every_s: Seconds
    done: bool = False


class ChoreTurn(Record, frozen=True):
    yours: bool
    """Whether the caller now holds the chore."""
    reached: SegmentName | None = None
    """The last segment that was reported done, from which a new holder resumes."""


class ChoreFinished(Record, frozen=True):
    """A scrub or a gc that was run by hand has ended. The workers' schedule is left as it is."""

    name: ChoreName


class WorkerHeartbeat(Record, frozen=True):
    worker: Id
    host: Label
    running_s: Seconds
    """How long ago the worker started."""
    stopping: bool = False
    """True if the worker is being stopped on purpose, so that its silence raises no warning."""


class HeardWorker(Record, frozen=True):
    """A worker as one coordinator knows it.

    It has ages, not times, so clock jumps do not matter.
    """

    worker: Id
    silent_s: Seconds
    started_s_ago: Seconds


class CoordinatorReport(Record, frozen=True):
    """What a coordinator tells the others. It answers only if it can read the catalog."""

    incarnation: Id
    """A random id of the process, which shows whether two URLs lead to the same coordinator."""
    folder: str
    """The name of its data folder."""
    listening_s: Seconds
    """For how long it has kept track of workers."""
    workers: tuple[HeardWorker, ...]


class CreateToken(Record, frozen=True):
    """The caller makes the token, and the coordinator learns only its SHA-256."""

    name: Label
    role: Role
    digest: Annotated[bytes, Meta(min_length=32, max_length=32)]


class TokenName(Record, frozen=True):
    name: Label


class TokenList(Record, frozen=True):
    tokens: tuple[TokenInfo, ...]


_ADMIN = Permission.ADMIN

LIST_SEGMENTS = Call("/v1/segments/list", ListSegments, SegmentPage, _ADMIN)
"""Lists a page of the segments of committed objects, with grants to check them, for a scrub.

Go on until `next` is None, even past an empty page.
"""
CHECK_SEALS = Call("/v1/seals/check", CheckSeals, SealFindings, _ADMIN)
"""Checks that the nodes that should keep the seals of these versions have them intact.

With `mend`, it writes the bad ones again.
"""

BEGIN_SWEEP = Call("/v1/gc/begin", BeginSweep, SweepBegun, _ADMIN)
"""Starts a garbage collection, and returns the nodes to sweep.

Unless it is a dry run, it also clears away expired uploads and abandoned repair leases.
"""
JUDGE_SHARDS = Call("/v1/gc/shards", JudgeShards, ShardVerdicts, _ADMIN)
"""Decides which chunks in a page of one node's shards are garbage.

The caller carries out the deletions, each only after checking its witnesses.
"""
JUDGE_SEALS = Call("/v1/gc/seals", JudgeSeals, SealVerdicts, _ADMIN)
"""Decides which of a page of one node's seals to turn into tombstones or to remove.

The caller carries out the orders.
"""
END_SWEEP = Call("/v1/gc/end", EndSweep, Cursor, _ADMIN)
"""Removes the catalog's records for a page of ended (deleted, overwritten or aborted) versions.

Repeat it with `next` as `after` until that is None.
"""

PLAN_SWEEP = Call("/v2/gc/plan", Sweep, SweepPlan, _ADMIN)
"""Says whether a sweep should make an audit, which is to list and judge every file of each node."""
COLLECT = Call("/v2/gc/collect", CollectPage, Collected, _ADMIN)
"""Has all nodes bury the seals and free the shards of a page of the catalog's garbage.

Repeat it with `next` as `after` until that is None.
"""
COLLECT_TOMBSTONES = Call("/v2/gc/tombstones", CollectPage, Collected, _ADMIN)
"""Has all nodes drop the tombstones of a page of the ended versions.

Call it only after COLLECT has gone through every page and no node was silent or refused.
"""
FINISH_SWEEP = Call("/v2/gc/finish", FinishSweep, Nothing, _ADMIN)
"""Has the nodes remove their empty folders, and records the audit if there was one."""

SET_ROLE = Call("/v1/nodes/role", SetRole, Nothing, _ADMIN)
"""Marks a node as active, draining or drained, and moves no data.

Draining is refused if its chunks have nowhere to go, and drained if it still has some.
"""
TAKE_CHORE = Call("/v1/chores/take", TakeChore, ChoreTurn, _ADMIN)
"""Leases a scrub or a gc to one worker when it is due.

The holder repeats the call to renew the lease and save its progress, and sends `done` at the end.
"""
TAKE_PACKING = Call("/v2/chores/pack", TakePacking, ChoreTurn, _ADMIN)
"""Does what TAKE_CHORE does, for packing. Fails with NeedsUpgrade on a store of format 1."""

FULL_STATUS = Call("/v2/status", GetStatus, Status, Permission.READ)
"""Returns the store's full status.

With `probe`, the nodes are asked now instead of being judged by their heartbeats.
"""
PROBE_COORDINATOR = Call("/v2/coordinators/probe", Nothing, CoordinatorReport, Permission.VIEW)
"""Lets one coordinator check that another can read the catalog, and learn which workers that one
has heard from.
"""
WORKER_HEARTBEAT = Call("/v2/workers/heartbeat", WorkerHeartbeat, Nothing, _ADMIN)
"""Tells a coordinator that a worker is running, or is stopping on purpose."""
CHORE_FINISHED = Call("/v2/chores/finished", ChoreFinished, Nothing, _ADMIN)
"""Records, for the status, that a scrub or a gc that was run by hand has ended."""

CREATE_TOKEN = Call("/v1/tokens/create", CreateToken, Nothing, _ADMIN)
"""Registers a named token by its SHA-256. Fails with Conflict if another token has the name."""
REVOKE_TOKEN = Call("/v1/tokens/revoke", TokenName, Nothing, _ADMIN)
"""Revokes a named token. The nodes are told too, so that an old backup cannot bring it back."""
LIST_TOKENS = Call("/v1/tokens/list", Nothing, TokenList, _ADMIN)
"""Lists the names and roles of the tokens that were made with CREATE_TOKEN."""
