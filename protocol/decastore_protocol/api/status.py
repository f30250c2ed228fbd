"""The full status of a store. These records are public: their fields are the `--json` output.

`StatusV1` and `NodeStatusV1` in `reports` are the wire forms of `/v1/status`, which can never gain
a field. The ones here have all of those fields and more. A field that a coordinator of the first
release does not report is None.
"""

from typing import Literal

from msgspec.structs import asdict, replace

from decastore_protocol.api import reports
from decastore_protocol.api.recovery import RecoveryProgress
from decastore_protocol.api.reports import Health, ProfileStatus, ShapeInfo, Tolerance
from decastore_protocol.formats.encoding import Record, convert

NodeState = Literal["up", "slow", "failing", "down", "draining", "drained", "standby"]
WorkerState = Literal["running", "silent", "unknown"]

_IN_V1 = {"failing": "up", "slow": "up", "standby": "drained"}


class NodeStatus(Record, frozen=True):
    """One storage node."""

    name: str
    """The name that the operator gave the node."""
    cluster: str
    """The name of its cluster."""
    state: NodeState
    """`up`; `slow` if it lags behind the others; `failing` if it answers but cannot store anything;
    `down`; `draining` while its chunks are being moved off it; `drained` once they have been; or
    `standby` if it is up and its cluster is not part of the store's shape.
    """
    url: str
    """Its address inside the store's network."""
    id: str
    """The random id in its data folder. A blank node that takes over a name has a new id."""
    free_bytes: int
    """The free space on its disk, in bytes, as it last reported."""
    total_bytes: int
    """The size of its disk, in bytes; 0 until the node has reported."""


class CoordinatorStatus(Record, frozen=True):
    """One coordinator."""

    name: str
    """The name of its data folder if that names a cluster, and otherwise its address."""
    url: str
    """The address at which the nodes reach it; empty if no node has reported one."""
    cluster: str | None
    """The cluster that it runs in, or None if neither its host nor its name shows that."""
    state: Literal["up", "down"]
    """`up` if it answers and can read the catalog, and otherwise `down`."""


class EtcdMemberStatus(Record, frozen=True):
    """One member of the etcd cluster that holds the catalog."""

    name: str
    """The member's name."""
    url: str
    """The address at which it serves clients."""
    cluster: str | None
    """The cluster that it runs in, or None if neither its host nor its name shows that."""
    state: Literal["up", "down"]
    """`up` if it answers and is in touch with a leader, and otherwise `down`."""
    version: str
    """The release of etcd that it runs; empty if it did not say."""


class WorkerStatus(Record, frozen=True):
    """One worker, which is a process that repairs, scrubs and collects garbage in the
    background.
    """

    id: str
    """A random id, which is new each time that the worker starts."""
    host: str
    """The name of the machine that it runs on."""
    state: WorkerState
    """`running` if it was heard from recently, and otherwise `silent`.

    It is `unknown` if it was not heard from, but a coordinator could not be asked or has only just
    started.
    """
    started_at: float
    """When it started, in seconds since the epoch."""
    silent_s: float | None
    """The seconds since its last heartbeat; None if no running coordinator has received one."""


class LastRun(Record, frozen=True):
    """The latest scrub or gc that ran to its end, by a worker or by hand. Dry runs do not count."""

    finished_at: float
    """When it ended, in seconds since the epoch."""
    age_s: float | None
    """The seconds since it ended; None if the clock has since been set back to before that time."""


class Status(Record, frozen=True):
    """The state of a whole store: its health, its servers, its capacity and what needs
    attention.
    """

    store: str
    """The store's id."""
    health: Health
    """`unavailable` if some data cannot be decoded, too few nodes answer for a put, or a catalog
    recovery is not serving yet. Otherwise `degraded` if chunks are missing, a server is down, a
    disk is failing, puts are refused or a recovery is under way. Otherwise `healthy`.
    """
    tolerates: Tolerance
    """The further failures after which the data is still readable and the catalog still served."""
    clusters: tuple[str, ...]
    """The names of the clusters in the order of their colors, then any that are being left."""
    nodes: tuple[NodeStatus, ...]
    """The store's nodes."""
    profiles: tuple[ProfileStatus, ...]
    """The profiles that objects are stored with. Their `tolerates` leaves the catalog aside."""
    notes: tuple[str, ...]
    """Everything that needs attention and what to do about it, in a sentence or two for each."""
    objects: int | None = None
    """The number of current objects in all buckets. None until counted, and during a recovery."""
    used_bytes: int | None = None
    """The sum of their sizes, in bytes, without parity, garbage or unfinished uploads."""
    counted_s_ago: float | None = None
    """The age of `objects` and `used_bytes`, in seconds.

    It is 0 for a small store, which is counted on every request.
    """
    usable_bytes: int | None = None
    """How many more bytes of objects fit, with their parity, before the fullest cluster is full."""
    shared_disk: bool | None = None
    """Whether several nodes are on one disk, whose free space is then counted only once."""
    coordinators: tuple[CoordinatorStatus, ...] | None = None
    """The store's coordinators."""
    etcd_members: tuple[EtcdMemberStatus, ...] | None = None
    """The members of the catalog's etcd cluster; empty unless the catalog is in etcd."""
    catalog: str | None = None
    """A description of where the catalog is kept and which failures it survives."""
    workers: tuple[WorkerStatus, ...] | None = None
    """The known workers. Those of the first release send no heartbeats, and are left out."""
    last_scrub: LastRun | None = None
    """The last complete scrub, or None if there has been none."""
    last_gc: LastRun | None = None
    """The last complete garbage collection, or None if there has been none."""
    recovery: RecoveryProgress | None = None
    """The progress of the catalog's recovery, or None if it needs none."""
    format: int | None = None
    """The store's format: 2, or 1 for a store of the first release until it is upgraded."""
    shape: ShapeInfo | None = None
    """The shape that new objects get."""
    reshaping: bool | None = None
    """Whether a reshape has begun and not finished."""
    write_margin: Literal["none", "node", "cluster"] | None = None
    """The least that a put must survive in order to be accepted."""

    @property
    def needs_attention(self) -> bool:
        """Whether the store is less than healthy, or has any notes."""
        return self.health != "healthy" or bool(self.notes)


def from_v1(status: reports.StatusV1) -> Status:
    """Converts the answer of `/v1/status` to a full status, whose other fields are None."""
    return convert(status, Status)


def to_v1(status: Status) -> reports.StatusV1:
    """Converts to the answer of `/v1/status`.

    A failing or slow node becomes `up`; the notes still say what is wrong with it.
    """
    nodes = tuple(
        reports.NodeStatusV1(**asdict(replace(node, state=_IN_V1.get(node.state, node.state))))
        for node in status.nodes
    )
    return reports.StatusV1(
        store=status.store,
        health=status.health,
        tolerates=reports.ToleranceV1(status.tolerates.clusters, status.tolerates.nodes),
        clusters=tuple(dict.fromkeys([*status.clusters, *(node.cluster for node in nodes)])),
        nodes=nodes,
        profiles=tuple(map(_profile_v1, status.profiles)),
        notes=status.notes,
    )


def _profile_v1(profile: ProfileStatus) -> reports.ProfileStatusV1:
    tolerates = replace(profile.tolerates, nodes_after_cluster=None)
    return convert(replace(profile, tolerates=tolerates), reports.ProfileStatusV1)
