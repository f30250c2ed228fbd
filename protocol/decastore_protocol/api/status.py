"""The full status of a store. These records are public: their fields are the `--json` output.

`reports.Status` is the answer of `/v1/status`, which can never gain a field. The `Status` here has
all of its fields and more. What a coordinator of the first release cannot tell is None.
"""

from typing import Literal

from msgspec.structs import asdict, replace

from decastore_protocol.api import reports
from decastore_protocol.api.recovery import RecoveryProgress
from decastore_protocol.api.reports import Health, ProfileStatus, Tolerance
from decastore_protocol.formats.encoding import Record

NodeState = Literal["up", "slow", "failing", "down", "draining", "drained"]
WorkerState = Literal["running", "silent", "unknown"]

_SICK = ("failing", "slow")


class NodeStatus(Record, frozen=True):
    name: str
    cluster: str
    state: NodeState
    """A `failing` node answers but cannot store anything. A `slow` one lags behind the others."""
    url: str
    id: str
    free_bytes: int
    total_bytes: int
    """The size of its disk; 0 until the node has reported."""


class CoordinatorStatus(Record, frozen=True):
    name: str
    """The name of its data folder if that names a cluster, and otherwise its address."""
    url: str
    """As the nodes reach it; empty if no node has said."""
    cluster: str | None
    """None if it cannot be told from its host or its name."""
    state: Literal["up", "down"]
    """It is up only if it answers and can read the catalog."""


class EtcdMemberStatus(Record, frozen=True):
    name: str
    url: str
    cluster: str | None
    """None if it cannot be told from its host or its name."""
    state: Literal["up", "down"]
    """It is up only if it answers and is in touch with a leader."""
    version: str
    """Empty if it did not say."""


class WorkerStatus(Record, frozen=True):
    id: str
    """New each time that a worker starts."""
    host: str
    state: WorkerState
    """`unknown` if it was not heard, but may report to a coordinator that could not be asked."""
    started_at: float
    """In seconds since the epoch."""
    silent_s: float | None
    """How long ago it was heard; None if no coordinator has heard it since that one started."""


class LastRun(Record, frozen=True):
    """The latest scrub or gc that ran to its end, by a worker or by hand. Dry runs do not count."""

    finished_at: float
    """In seconds since the epoch."""
    age_s: float | None
    """None if that time lies in the future, because the clock has been set back since."""


class Status(Record, frozen=True):
    store: str
    """The store's id."""
    health: Health
    tolerates: Tolerance
    """What can be lost now, with the data still readable and the catalog still served."""
    clusters: tuple[str, ...]
    nodes: tuple[NodeStatus, ...]
    profiles: tuple[ProfileStatus, ...]
    """Their `tolerates` is that of the data alone."""
    notes: tuple[str, ...]
    """Everything that needs attention, and what to do about it, a sentence or two each."""
    objects: int | None = None
    """Current objects in all buckets. None until they have been counted, and in a recovery."""
    used_bytes: int | None = None
    """The sum of their sizes, without parity, garbage or unfinished uploads."""
    counted_s_ago: float | None = None
    """The age of those two figures. It is 0 for a small store, which is counted every time."""
    usable_bytes: int | None = None
    """How many more bytes of objects fit, with their parity, before the fullest cluster is full."""
    shared_disk: bool | None = None
    """Whether several nodes are on one disk. Its free space is counted only once."""
    coordinators: tuple[CoordinatorStatus, ...] | None = None
    etcd_members: tuple[EtcdMemberStatus, ...] | None = None
    """Empty if the catalog is in SQLite."""
    catalog: str | None = None
    """In words, where the catalog is and what it survives."""
    workers: tuple[WorkerStatus, ...] | None = None
    """Workers of the first release do not announce themselves, and are left out."""
    last_scrub: LastRun | None = None
    """None if there has been none."""
    last_gc: LastRun | None = None
    """None if there has been none."""
    recovery: RecoveryProgress | None = None
    """None unless the catalog is catching up with the nodes, or has yet to."""

    @property
    def needs_attention(self) -> bool:
        return self.health != "healthy" or bool(self.notes)


def from_v1(status: reports.Status) -> Status:
    nodes = tuple(NodeStatus(**asdict(node)) for node in status.nodes)
    return replace(Status(**asdict(status)), nodes=nodes)


def to_v1(status: Status) -> reports.Status:
    """A failing or slow node is `up` there. The notes say what is wrong with it."""
    nodes = tuple(
        reports.NodeStatus(**asdict(replace(node, state="up") if node.state in _SICK else node))
        for node in status.nodes
    )
    return reports.Status(
        store=status.store,
        health=status.health,
        tolerates=status.tolerates,
        clusters=status.clusters,
        nodes=nodes,
        profiles=status.profiles,
        notes=status.notes,
    )
