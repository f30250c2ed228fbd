"""The reports that a store gives its users. They are public: each field is also `--json` output.

The classes whose names end in V1 are only the wire forms of `/v1/status`. The status that users get
is in `decastore_protocol.api.status`.
"""

from typing import Literal

from decastore_protocol.formats.encoding import Record

Health = Literal["healthy", "degraded", "unavailable"]
NodeState = Literal["up", "down", "draining", "drained"]
Flaw = Literal["corrupt", "missing"]
Minimize = Literal["reads", "crossing"]
Role = Literal["admin", "read-write", "read-only"]
Survival = Literal["nothing", "node", "cluster", "cluster+node", "2-clusters"]
"""The largest loss that data survives, whichever nodes and clusters it hits; weakest first."""


class ObjectSummary(Record, frozen=True):
    """An object as a listing shows it."""

    key: str
    """The object's key within its bucket."""
    size: int
    """The size of the object, in bytes."""
    version: str
    """The id of the current version. Every put makes a new one."""
    modified: float
    """When the version was committed, in seconds since the epoch."""
    etag: str
    """The S3 entity tag. It is the MD5 of the object unless it contains a dash."""


class Tolerance(Record, frozen=True):
    """How many more failures can be survived. The figures are alternatives, not a sum."""

    clusters: int
    """Any this many more whole clusters can be lost."""
    nodes: int
    """Any this many more nodes can be lost, in whichever clusters."""
    nodes_after_cluster: int | None = None
    """Any one cluster can be lost, and any this many nodes besides.

    None from a coordinator of the first release.
    """


class ShapeInfo(Record, frozen=True):
    """How a store codes and places its objects."""

    clusters: tuple[str, ...]
    """The names of the clusters, in the order of their colors."""
    code: str
    """The product code, such as `12,10x12,10`."""
    overhead: float
    """The bytes stored for each byte of data, such as 1.44."""
    survive: Literal["cluster", "cluster+node", "2-clusters"]
    """The loss that the layout was designed to survive."""
    spread: bool
    """Whether a super-symbol may be split among the nodes of its cluster."""


class NodeStatusV1(Record, frozen=True):
    """A node as `/v1/status` sends it. Users get `api.status.NodeStatus` instead."""

    name: str
    """The name that the operator gave the node."""
    cluster: str
    """The name of its cluster."""
    state: NodeState
    """This form has no `slow` or `failing`. Such a node is reported as `up`."""
    url: str
    """Its address inside the store's network."""
    id: str
    """The random id in its data folder."""
    free_bytes: int
    """The free space on its disk, in bytes."""
    total_bytes: int
    """The size of its disk, in bytes."""


class ProfileStatus(Record, frozen=True):
    """A profile, which is a code with its assignment of chunks to clusters, and what it offers."""

    id: str
    """The profile's id, which is a hash of its content."""
    code: str
    """The code in words: `12,10x12,10` for a product code, or `4 copies` for replication."""
    overhead: float
    """The bytes stored for each byte of data, such as 1.44."""
    matrix: tuple[tuple[int, ...], ...]
    """The color of each super-symbol, as an index into the store's clusters.

    A layout with a margin has an entry for each chunk instead.
    """
    eta: int
    """How many super-symbols are rebuilt in the first decoding iteration when their cluster is
    lost, summed over the clusters. For replication, the number of copies.
    """
    rho_max: int
    """The most decoding iterations that the loss of one cluster can take."""
    bound: int
    """The most chunks that a repair within one cluster reads, on average, for each chunk that it
    rebuilds. For a product code it is rho_max x max(n1, n2).
    """
    tolerates: Tolerance
    """The further failures that the data of this profile survives, given the nodes that are up."""


class ToleranceV1(Record, frozen=True):
    """A Tolerance as `/v1/status` sends it."""

    clusters: int
    nodes: int


class ProfileStatusV1(Record, frozen=True):
    """A ProfileStatus as `/v1/status` sends it."""

    id: str
    code: str
    overhead: float
    matrix: tuple[tuple[int, ...], ...]
    eta: int
    rho_max: int
    bound: int
    tolerates: ToleranceV1


class StatusV1(Record, frozen=True):
    """The wire form of `/v1/status`. Users get the fuller `api.status.Status` instead.

    Clients of the first release refuse unknown fields, so this record can never gain one.
    """

    store: str
    """The store's id."""
    health: Health
    """`healthy`, `degraded` or `unavailable`, as in the full status."""
    tolerates: ToleranceV1
    """The further failures that the store survives."""
    clusters: tuple[str, ...]
    """The names of the clusters, in the order of their colors."""
    nodes: tuple[NodeStatusV1, ...]
    """The store's nodes."""
    profiles: tuple[ProfileStatusV1, ...]
    """The profiles that objects are stored with."""
    notes: tuple[str, ...]
    """What is wrong and what to do about it, in a sentence or two for each problem."""


class Flow(Record, frozen=True):
    """The chunks that one decoding iteration read from one cluster to restore another's."""

    iteration: int
    """The decoding iteration, counted from 1. It is 0 for chunks that were only copied."""
    source: str
    """The name of the cluster that the chunks were read from."""
    target: str
    """The name of the cluster whose chunks they helped to restore."""
    chunks: int
    """The number of chunks read."""
    bytes: int
    """The total size of those chunks, in bytes."""


class Unrecoverable(Record, frozen=True):
    """An object of which too little can be read to decode it."""

    bucket: str
    """The object's bucket."""
    key: str
    """The object's key."""
    reason: str
    """Why it cannot be decoded, in words."""


class ReedSolomonEstimate(Record, frozen=True):
    """What a Reed-Solomon code of similar overhead would have read for the same loss."""

    code: str
    """The code that is compared, written `RS(n,k)`."""
    bytes_read: int
    """The bytes of chunks that its repair would have read."""
    computed: Literal[True]
    """Always true, as a reminder that this figure is calculated and not measured."""


class RepairReportV1(Record, frozen=True):
    """The fields of a repair's report that the first release has, and the `/v1` routes carry."""

    id: str
    """The random id of this repair."""
    started: float
    """When the repair began, in seconds since the epoch."""
    seconds: float
    """How long it took, or has taken so far, in seconds."""
    finished: bool
    """False if this is a progress report from a repair that had not yet reached its end."""
    dry_run: bool
    """If true, nothing was moved, and the figures are those of the plan."""
    stripes: int
    """The number of stripes that it worked on."""
    chunks_rebuilt: int
    """The number of chunks that were computed from other chunks."""
    chunks_copied: int
    """The number of chunks that were copied from one node to another without decoding."""
    chunks_read: int
    """The number of chunks read from nodes, for rebuilding and for copying."""
    bytes_read: int
    """The total size of the chunks read, in bytes."""
    bytes_written: int
    """The total size of the chunks written, in bytes."""
    framing_bytes: int
    """The bytes of shard headers and checksum tables, in both directions, on top of the chunks."""
    reads_per_chunk: float
    """The chunks read for decoding, divided by `chunks_rebuilt`; 0 if none was rebuilt."""
    iterations: int
    """The most decoding iterations that any one stripe needed."""
    rho_max: int
    """The most iterations that the store's profile needs after the loss of one cluster."""
    bound: int
    """rho_max x max(n1, n2), the proven limit on `reads_per_chunk` for losses in one cluster."""
    bound_applies: bool
    """False if a stripe had lost chunks in several clusters, or was not decoded by rows and columns
    in order to cross less. `bound` covers neither.
    """
    flows: tuple[Flow, ...]
    """The reads, broken down by iteration and by pair of clusters."""
    reed_solomon: ReedSolomonEstimate
    """What a plain Reed-Solomon code would have read, for comparison."""
    unrecoverable: tuple[Unrecoverable, ...]
    """The objects that cannot be decoded now. They are kept. A long list is truncated."""
    unrecoverable_count: int
    """The number of such objects, including any that the list leaves out."""
    left_undone: tuple[str, ...]
    """Why some chunks that can be decoded are still not stored, and what to do about it."""
    ml_stripes: int = 0
    """The number of stripes that needed maximum-likelihood decoding (Gaussian elimination), because
    decoding by rows and columns got stuck.
    """
    stripes_left: int = 0
    """A lower bound on the stripes that still await this or another repairer; 0 once finished."""


class RepairReport(RepairReportV1, frozen=True):
    """What one repair did, with its traffic counted as it crossed the network."""

    minimize: Minimize = "reads"
    """What it was asked to keep low: the chunks read, or the bytes that cross between clusters."""
    bytes_crossing: int | None = None
    """The bytes of chunks and sums that went from one cluster to another, writes included.

    A client that has no `cluster` is outside them all. None for a repair by the first release.
    """
    crossing_bound: int | None = None
    """The fewest bytes that any plan could have sent across. None where that is not known."""
    fallback_stripes: int = 0
    """The number of stripes that were to be repaired by sums, and were decoded by the client."""
    fallback_reasons: tuple[str, ...] = ()
    """Why. A long list is truncated."""

    def as_v1(self) -> RepairReportV1:
        return RepairReportV1(*(getattr(self, name) for name in RepairReportV1.__struct_fields__))


class ReshapeReport(Record, frozen=True):
    """What one run of a reshape did, apart from the share that workers took."""

    dry_run: bool
    """If true, nothing was changed, and the figures are those of the plan."""
    finished: bool
    """Whether every object has the new shape. False in a progress report and in a dry run."""
    seconds: float
    """How long it took, or has taken so far, in seconds."""
    before: ShapeInfo
    """The shape that the store had."""
    after: ShapeInfo
    """The shape that it is given."""
    tolerates_before: Tolerance
    """The further failures that the data survived at the start, given the nodes that were up."""
    tolerates_after: Tolerance
    """The same for data in the new shape."""
    objects: int
    """The number of objects rewritten."""
    bytes_read: int
    """The sum of their sizes, in bytes."""
    bytes_written: int
    """The bytes that the nodes were sent, with parity."""
    bytes_freed: int
    """The bytes of old shards that were deleted along the way."""
    bytes_planned: int
    """The sum of the sizes of all objects that lacked the new shape at the start, in bytes."""
    space_needed: dict[str, int]
    """For each cluster, the most that its use of disk can grow at any moment, in bytes."""
    unrecoverable: tuple[Unrecoverable, ...]
    """The objects that cannot be decoded now. They are kept. A long list is truncated."""
    unrecoverable_count: int
    """The number of such objects, including any that the list leaves out."""
    left_undone: tuple[str, ...]
    """Why other objects still lack the new shape, and what to do about it."""


class Finding(Record, frozen=True):
    """Damage that a scrub found in one shard, or in one seal (a commit record on a node)."""

    bucket: str
    """The bucket of the damaged object."""
    key: str
    """The key of the damaged object."""
    stripe: int
    """The index of the stripe within its part of the object, from 0. It is 0 for a seal."""
    node: str
    """The name of the node that has the damage."""
    kind: Flaw
    """`corrupt` if the data fails its checksum or cannot be read, `missing` if it is absent."""
    positions: tuple[int, ...]
    """The positions of the damaged chunks in the stripe, row by row from 0. Empty for a seal."""


class ScrubReport(Record, frozen=True):
    """What a scrub found when it had the nodes check their chunks against the checksums."""

    stripes: int
    """The number of stripes checked."""
    bytes_checked: int
    """The bytes of chunks checked. The nodes read them locally, so none crossed the network."""
    corrupt: int
    """The number of corrupt chunks, plus one for each corrupt seal."""
    missing: int
    """The number of missing chunks, plus one for each missing seal."""
    findings: tuple[Finding, ...]
    """Where the damage is. A long list is truncated."""
    unreachable: tuple[str, ...]
    """The names of the nodes that could not be asked. Their chunks do not count as damaged."""
    repair: RepairReport | None
    """The report of the repair that followed the scrub; None in a dry run."""


class GcReport(Record, frozen=True):
    """What one run of garbage collection freed, and what it had to keep."""

    dry_run: bool
    """If true, nothing was deleted, and the figures say what would have been."""
    shards_freed: int
    """The number of shards that were deleted, or had unneeded chunks removed."""
    bytes_freed: int
    """The disk space freed on the nodes, in bytes."""
    bytes_waiting: int
    """The bytes of garbage that are kept for now, because the grace time has not passed or the copy
    that replaces them has not been verified.
    """
    shards_unknown: int
    """The number of shards that the catalog has no record of. They are kept."""
    bytes_unknown: int
    """The total size of those shards, in bytes."""
    unreachable: tuple[str, ...]
    """The names of the nodes that could not be swept in full."""
    audited: bool = True
    """Whether every file on the nodes was listed. Only that finds surplus and unknown shards."""


class PackReport(Record, frozen=True):
    """What one run of packing did."""

    dry_run: bool
    """If true, nothing was changed, and the figures say what would have been."""
    objects_packed: int
    """The number of objects that were moved into a new pack, from an old one or from none."""
    packs_written: int
    """The number of new packs."""
    bytes_freed: int
    """About how much less room the nodes need, once `gc` has removed what the objects left."""
    unrecoverable: tuple[Unrecoverable, ...] = ()
    """Some of the objects that could not be read. They stay where they are."""
    left_undone: tuple[str, ...] = ()
    """Why other objects could not be packed now."""


class TokenInfo(Record, frozen=True):
    """A named API token. The token itself is not here, since the store keeps only its hash."""

    name: str
    """The name by which it is listed and revoked."""
    role: Role
    """What its holder may do: `admin`, `read-write` or `read-only`."""
    created: float
    """When it was created, in seconds since the epoch."""


class RebuildReport(Record, frozen=True):
    """What a rebuild of the catalog found in the seals (commit records) and shards on the nodes."""

    objects: int
    """The number of current objects found on the nodes, whether or not the catalog had them."""
    objects_restored: int
    """The number of those that the catalog lacked and now has."""
    versions_ended: int
    """The number of deleted or overwritten versions that the catalog now knows to be garbage."""
    unsealed_versions: int
    """The number of versions that have shards but no seal, and so no sign of a commit.

    They are kept unless the rebuild was told to discard them.
    """
    unsealed_bytes: int
    """The total size of the shards of those versions, in bytes."""
    incomplete: tuple[Unrecoverable, ...]
    """The committed objects of which too little was found. A long list is truncated."""
    incomplete_count: int
    """The number of such objects, including any that the list leaves out."""


class BackupInfo(Record, frozen=True):
    """A backup of the catalog. It says where objects are, and holds none of their bytes."""

    store: str
    """The id of the store that it was made from."""
    made_at: float
    """When it was made, in seconds since the epoch."""
    objects: int
    """The number of current objects in it."""
    entries: int
    """The number of catalog entries of all kinds in it."""


class AccessKeyInfo(Record, frozen=True):
    """An access key for the S3 gateway."""

    id: str
    """The access key id, which S3 clients take as AWS_ACCESS_KEY_ID."""
    read_only: bool
    """Whether the key is barred from writing and deleting."""
    bucket: str | None
    """The only bucket that the key may use, or None if it may use all."""
    created: float
    """When it was created, in seconds since the epoch."""
    secret: str | None = None
    """The secret, which S3 clients take as AWS_SECRET_ACCESS_KEY. None in listings."""
