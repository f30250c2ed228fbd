"""The health, the tolerance and the notes that follow from what was found. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass

from decastore_coordinator.nodes.node_map import Node, NodeMap
from decastore_coordinator.placement.outage import clusters_out
from decastore_coordinator.settings import WriteMargin
from decastore_coordinator.status import advice, shape_advice, usage
from decastore_coordinator.status.catalog_servers import CatalogServers
from decastore_coordinator.status.redundancy import Redundancy, meets, tolerance_of
from decastore_coordinator.status.workers import worker_notes
from decastore_protocol.api.recovery import RecoveryProgress
from decastore_protocol.api.reports import Health, ProfileStatus, Tolerance
from decastore_protocol.api.shapes import shape_info
from decastore_protocol.api.status import NodeState, NodeStatus, Status, WorkerStatus
from decastore_protocol.formats.descriptor import Descriptor, Shape
from decastore_protocol.formats.profiles import code_of, coloring_of
from decastore_protocol.formats.records import Placement, Profile


@dataclass(frozen=True)
class Findings:
    """Everything that the verdict is reached from."""

    descriptor: Descriptor
    write_margin: WriteMargin
    node_map: NodeMap
    first_release: list[str]
    """The names of the nodes that run the first release."""
    stored: list[Redundancy]
    detours: dict[Placement, bool]
    """The stored placements that go around a node, and whether a repair can move them home now."""
    any_stale: bool
    """Whether some objects lack the store's shape."""
    coming: list[Redundancy]
    """The placements that a put would get now. The reported tolerance must hold for them too."""
    refusal: str | None
    """Why a put would be given no placement."""
    recovery: RecoveryProgress | None
    servers: CatalogServers
    workers: tuple[WorkerStatus, ...]
    clock_lag_s: float
    """How far the store's clock is behind the coordinator's."""

    @property
    def shape(self) -> Shape:
        return self.descriptor.shape


def assess(findings: Findings) -> Status:
    shape, node_map, servers = findings.shape, findings.node_map, findings.servers
    redundancies = findings.stored + findings.coming
    used = [redundancy.profile for redundancy in redundancies]
    # During an outage, new copies get another profile, and the usual one may hold nothing.
    usual = [shape.coded] if used and shape.small not in used else [shape.coded, shape.small]
    profiles = dict.fromkeys([*usual, *used])
    named = (name for profile in profiles for name in profile.clusters)
    clusters = tuple(dict.fromkeys([*findings.descriptor.clusters, *named]))
    order = {name: index for index, name in enumerate(clusters)}
    nodes = sorted(node_map, key=lambda node: order.get(node.member.cluster, len(order)))
    health = _health(findings)
    tolerates = servers.limit(tolerance_of(redundancies), node_map)
    return Status(
        store=findings.descriptor.store,
        health=health,
        tolerates=Tolerance(0, 0, 0) if health == "unavailable" else tolerates,
        clusters=clusters,
        nodes=tuple(map(_node_status, nodes)),
        profiles=tuple(_profile_status(profile, redundancies, clusters) for profile in profiles),
        notes=_notes(findings),
        usable_bytes=0 if _refuses_puts(findings) else usage.usable_bytes(shape.coded, node_map),
        shared_disk=usage.has_shared_disk(node_map),
        coordinators=servers.coordinators,
        etcd_members=servers.members,
        catalog=servers.summary(),
        workers=findings.workers,
        recovery=findings.recovery,
        format=findings.descriptor.format,
        shape=shape_info(shape),
        reshaping=bool(findings.descriptor.former),
        write_margin=findings.write_margin,
    )


def _refuses_puts(findings: Findings) -> bool:
    return bool(findings.refusal) or not all(redundancy.decodes for redundancy in findings.coming)


def _health(findings: Findings) -> Health:
    recovery, servers, node_map = findings.recovery, findings.servers, findings.node_map
    if (
        (recovery and not recovery.serving)
        or not all(redundancy.decodes for redundancy in findings.stored)
        or (_refuses_puts(findings) and not _only_disks_refuse(findings))
    ):
        return "unavailable"
    # A node that a repair has given up holds nothing, and new data does not miss it.
    missed = (node.active and not node.up and not node.member.out for node in node_map)
    if (
        recovery
        or not servers.all_up
        or _refuses_puts(findings)
        or any(redundancy.lost for redundancy in findings.stored + findings.coming)
        or any(node.failing and node.active for node in node_map)
        or any(missed)
        or clusters_out(findings.shape, node_map)
    ):
        return "degraded"
    return "healthy"


def _only_disks_refuse(findings: Findings) -> bool:
    """Whether enough nodes are up for a put, so that only full or failing disks prevent one."""
    profile, node_map = findings.shape.coded, findings.node_map
    known = {node.member.cluster for node in node_map if node.active}
    alive = {node.member.cluster for node in node_map if node.active and node.up}
    away = frozenset(p for p in range(profile.length) if profile.cluster_of(p) not in alive)
    return known.issuperset(profile.clusters) and code_of(profile).decodes(away)


def _notes(findings: Findings) -> tuple[str, ...]:
    shape, node_map, recovery = findings.shape, findings.node_map, findings.recovery
    notes = [recovery.note] if recovery else []
    # Until a recovery serves, the catalog says little of the data, and no repair can run.
    serving = recovery is None or recovery.serving
    if serving and _refuses_puts(findings):
        notes.append(findings.refusal or "Puts are refused, since too few nodes can take data.")
    elif serving and not all(meets(each, findings.write_margin) for each in findings.coming):
        notes.append(
            f"Puts are refused, since they would not survive the loss of a "
            f"{findings.write_margin}. Bring nodes back, or lower the coordinator's write_margin."
        )
    replaceable = recovery is None and all(redundancy.decodes for redundancy in findings.stored)
    notes += advice.node_notes(findings.descriptor, node_map, replaceable=replaceable)
    notes += findings.servers.notes()
    if serving:
        notes += advice.data_notes(shape, node_map, findings.stored, findings.detours)
        notes += shape_advice.margin_notes(shape, findings.stored, findings.coming)
        notes += shape_advice.reshape_notes(findings.descriptor, node_map, findings.any_stale)
    if findings.descriptor.format > 1:
        notes += shape_advice.node_notes(findings.descriptor, node_map, findings.first_release)
    return (*notes, *advice.clock_notes(findings.clock_lag_s), *worker_notes(findings.workers))


def _node_status(node: Node) -> NodeStatus:
    member = node.member
    condition: NodeState = node.state
    if condition == "up":
        condition = (
            "standby"
            if node.standby
            else "failing"
            if node.failing
            else "slow"
            if node.slow
            else "up"
        )
    return NodeStatus(
        name=member.name,
        cluster=member.cluster,
        state=condition,
        url=member.url,
        id=member.id,
        free_bytes=node.free_bytes,
        total_bytes=node.total_bytes,
    )


def _profile_status(
    profile: Profile, redundancies: Sequence[Redundancy], clusters: tuple[str, ...]
) -> ProfileStatus:
    code, coloring = code_of(profile), coloring_of(profile)
    matrix = coloring.matrix if coloring else (tuple(profile.colors),)
    return ProfileStatus(
        id=profile.id,
        code=str(code),
        overhead=code.overhead,
        matrix=tuple(tuple(clusters.index(profile.clusters[c]) for c in row) for row in matrix),
        eta=coloring.eta if coloring else profile.length,
        rho_max=(coloring and coloring.rho_max) or 1,
        bound=(coloring and coloring.transfer_bound) or profile.length,
        tolerates=tolerance_of([e for e in redundancies if e.profile == profile]),
    )
