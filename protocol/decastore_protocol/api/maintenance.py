"""The calls behind status, scrub, gc, drain, tokens and the workers. Most are an admin's."""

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
    """To check its shards."""


class SegmentPage(Record, frozen=True):
    """Of committed objects only, so a page can be empty and not the last."""

    segments: tuple[ListedSegment, ...]
    layouts: dict[str, Layout] = field(name="sites")
    next: SegmentName | None


class CheckSeals(Record, frozen=True):
    versions: Annotated[tuple[Id, ...], Meta(max_length=MAX_PAGE_ITEMS)]
    mend: bool


class SealFindings(Record, frozen=True):
    findings: tuple[Finding, ...]


class Sweep(Record, frozen=True):
    """One run of gc."""

    began_at: Seconds
    """By the coordinator's clock."""
    grace_s: Seconds
    dry_run: bool

    @property
    def horizon(self) -> float:
        """What became garbage after this may still have readers."""
        return self.began_at - self.grace_s


class BeginSweep(Record, frozen=True):
    grace_s: Seconds
    dry_run: bool


class SweepBegun(Record, frozen=True):
    sweep: Sweep
    nodes: tuple[NodeAddress, ...]
    grant: str
    """To list. Each verdict brings a fresh one."""


class JudgeShards(Record, frozen=True):
    sweep: Sweep
    node: str
    shards: Annotated[tuple[ShardEntry, ...], Meta(max_length=MAX_PAGE_ITEMS)]


class Witness(Record, frozen=True):
    node: NodeAddress
    positions: Positions


class ShardDeletion(Record, frozen=True):
    """To be carried out only if each witness reads its positions back intact, under `digest`."""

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
    """Every node has had its seals buried and its shards judged in this sweep."""


class SealOrder(Record, frozen=True):
    name: SealName
    action: Literal["bury", "drop"]
    grant: str


class SealVerdicts(Record, frozen=True):
    orders: tuple[SealOrder, ...]
    tombstones_left: int
    """Those that can go once all nodes are swept."""
    grant: str


class EndSweep(Record, frozen=True):
    sweep: Sweep
    all_swept: bool
    after: Annotated[str, Meta(max_length=32)] = ""


class Cursor(Record, frozen=True):
    next: str | None


class SetRole(Record, frozen=True):
    node: Label
    role: Literal["active", "draining", "drained"]


class TakeChore(Record, frozen=True):
    """Ask for a chore that is due, or keep it, or with `done` give it back."""

    name: ChoreName
    worker: Id
    every_s: Seconds
    reached: SegmentName | None = None
    done: bool = False


class ChoreTurn(Record, frozen=True):
    yours: bool
    reached: SegmentName | None = None
    """How far the worker before got."""


class ChoreFinished(Record, frozen=True):
    """A scrub or a gc that was run by hand has ended. The workers' schedule is left as it is."""

    name: ChoreName


class WorkerHeartbeat(Record, frozen=True):
    worker: Id
    host: Label
    running_s: Seconds
    """How long ago the worker started."""
    stopping: bool = False
    """It is being stopped on purpose, and is not to be missed."""


class HeardWorker(Record, frozen=True):
    """A worker as one coordinator knows it. Ages, unlike times, hold when a clock jumps."""

    worker: Id
    silent_s: Seconds
    started_s_ago: Seconds


class CoordinatorReport(Record, frozen=True):
    """What a coordinator tells the others. To answer at all, it has read the catalog."""

    incarnation: Id
    """Tells one coordinator that has two URLs from two coordinators."""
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
CHECK_SEALS = Call("/v1/seals/check", CheckSeals, SealFindings, _ADMIN)

BEGIN_SWEEP = Call("/v1/gc/begin", BeginSweep, SweepBegun, _ADMIN)
JUDGE_SHARDS = Call("/v1/gc/shards", JudgeShards, ShardVerdicts, _ADMIN)
JUDGE_SEALS = Call("/v1/gc/seals", JudgeSeals, SealVerdicts, _ADMIN)
END_SWEEP = Call("/v1/gc/end", EndSweep, Cursor, _ADMIN)

SET_ROLE = Call("/v1/nodes/role", SetRole, Nothing, _ADMIN)
TAKE_CHORE = Call("/v1/chores/take", TakeChore, ChoreTurn, _ADMIN)

FULL_STATUS = Call("/v2/status", GetStatus, Status, Permission.READ)
PROBE_COORDINATOR = Call("/v2/coordinators/probe", Nothing, CoordinatorReport, Permission.VIEW)
WORKER_HEARTBEAT = Call("/v2/workers/heartbeat", WorkerHeartbeat, Nothing, _ADMIN)
CHORE_FINISHED = Call("/v2/chores/finished", ChoreFinished, Nothing, _ADMIN)

CREATE_TOKEN = Call("/v1/tokens/create", CreateToken, Nothing, _ADMIN)
REVOKE_TOKEN = Call("/v1/tokens/revoke", TokenName, Nothing, _ADMIN)
LIST_TOKENS = Call("/v1/tokens/list", Nothing, TokenList, _ADMIN)
