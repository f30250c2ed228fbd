"""What a store tells about itself. These are public: their fields are also the `--json` output."""

from typing import Literal

from decastore_protocol.formats.encoding import Record

Health = Literal["healthy", "degraded", "unavailable"]
NodeState = Literal["up", "down", "draining", "drained"]
Flaw = Literal["corrupt", "missing"]
Role = Literal["admin", "read-write", "read-only"]


class ObjectSummary(Record, frozen=True):
    """An object as a listing shows it."""

    key: str
    size: int
    version: str
    modified: float
    """When the version was committed, in seconds since the epoch."""
    etag: str
    """As S3 shows it. An MD5 unless it has a dash."""


class Tolerance(Record, frozen=True):
    """Any `clusters` more clusters, or any `nodes` more nodes, can be lost now."""

    clusters: int
    nodes: int


class NodeStatus(Record, frozen=True):
    name: str
    cluster: str
    state: NodeState
    url: str
    id: str
    free_bytes: int
    total_bytes: int


class ProfileStatus(Record, frozen=True):
    id: str
    code: str
    """`12,10x12,10`, or `4 copies`."""
    overhead: float
    matrix: tuple[tuple[int, ...], ...]
    """The color of each super-symbol, as an index into the store's clusters."""
    eta: int
    rho_max: int
    bound: int
    tolerates: Tolerance


class Status(Record, frozen=True):
    """The answer of `/v1/status`. Clients hand out the fuller one in `status_report`."""

    store: str
    health: Health
    tolerates: Tolerance
    clusters: tuple[str, ...]
    nodes: tuple[NodeStatus, ...]
    profiles: tuple[ProfileStatus, ...]
    notes: tuple[str, ...]
    """What is wrong, and what to do about it, a sentence or two each."""


class Flow(Record, frozen=True):
    """Chunks read from one cluster for the sake of another, in one decoding iteration."""

    iteration: int
    """From 1; 0 for chunks that were copied without decoding."""
    source: str
    target: str
    chunks: int
    bytes: int


class Unrecoverable(Record, frozen=True):
    bucket: str
    key: str
    reason: str


class ReedSolomonEstimate(Record, frozen=True):
    """What a Reed-Solomon code of like overhead would have read for the same loss."""

    code: str
    bytes_read: int
    computed: Literal[True]
    """Always true: this figure is arithmetic, not a measurement."""


class RepairReport(Record, frozen=True):
    """The traffic of one repair, counted as it crossed the network."""

    id: str
    started: float
    seconds: float
    finished: bool
    dry_run: bool
    """If true, nothing moved and the figures are those of the plan."""
    stripes: int
    chunks_rebuilt: int
    chunks_copied: int
    chunks_read: int
    bytes_read: int
    bytes_written: int
    framing_bytes: int
    """Shard headers and checksum tables, in both directions, on top of the chunk bytes."""
    reads_per_chunk: float
    iterations: int
    rho_max: int
    bound: int
    """rho_max x max(n1, n2), the most reads that a rebuilt chunk may cost on average."""
    bound_applies: bool
    """False if a stripe had lost chunks of several colors, which the bound does not cover."""
    flows: tuple[Flow, ...]
    reed_solomon: ReedSolomonEstimate
    unrecoverable: tuple[Unrecoverable, ...]
    """Objects that cannot be decoded now. They are kept. A long list is cut."""
    unrecoverable_count: int
    left_undone: tuple[str, ...]
    """Why chunks that can be decoded are still not stored, and what to do about it."""
    ml_stripes: int = 0
    """Stripes that rows and columns could not decode, and Gaussian elimination did."""
    stripes_left: int = 0
    """While it runs: at least this many more stripes wait, for it or for other repairers."""


class Finding(Record, frozen=True):
    """Damage to one shard, or to one seal, in which case there are no positions."""

    bucket: str
    key: str
    stripe: int
    node: str
    kind: Flaw
    positions: tuple[int, ...]


class ScrubReport(Record, frozen=True):
    stripes: int
    bytes_checked: int
    """Read on the nodes. None of it crossed the network."""
    corrupt: int
    missing: int
    """Both count chunks, and one for a seal."""
    findings: tuple[Finding, ...]
    """A long list is cut."""
    unreachable: tuple[str, ...]
    """Nodes that could not be asked, and of which nothing is assumed."""
    repair: RepairReport | None
    """None in a dry run."""


class GcReport(Record, frozen=True):
    dry_run: bool
    shards_freed: int
    bytes_freed: int
    bytes_waiting: int
    """Garbage that is kept for now: within the grace time, or its other copy is not verified."""
    shards_unknown: int
    bytes_unknown: int
    """What the catalog has no record of, and so is kept."""
    unreachable: tuple[str, ...]


class TokenInfo(Record, frozen=True):
    name: str
    role: Role
    created: float


class RebuildReport(Record, frozen=True):
    objects: int
    """Current objects that the nodes vouch for, whether the catalog had them or not."""
    objects_restored: int
    versions_ended: int
    """Deleted or overwritten ones that the catalog now knows as garbage."""
    unsealed_versions: int
    unsealed_bytes: int
    """Shards with no sign of a commit. They are kept, unless they were to be discarded."""
    incomplete: tuple[Unrecoverable, ...]
    """Committed objects of which too little was found. A long list is cut."""
    incomplete_count: int


class BackupInfo(Record, frozen=True):
    store: str
    made_at: float
    objects: int
    entries: int


class AccessKeyInfo(Record, frozen=True):
    id: str
    read_only: bool
    bucket: str | None
    """The only one that it may use."""
    created: float
    secret: str | None = None
    """Left out of listings."""
