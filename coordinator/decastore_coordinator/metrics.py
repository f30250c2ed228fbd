"""The state of the store, as Prometheus sees it. Every coordinator reports the same."""

from collections.abc import Iterator
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from decastore_coordinator.catalog.schema import (
    CROSSING_TOTALS,
    REPAIR_TOTALS,
    CrossingTotals,
    RepairTotals,
)
from decastore_coordinator.state import State
from decastore_coordinator.status import health
from decastore_protocol.api.coordinator import GetStatus
from decastore_protocol.api.reports import Health
from decastore_protocol.api.status import NodeState, Status, WorkerState


async def store_metrics(state: State) -> list[Metric]:
    status = await health.status(state, GetStatus(probe=False))
    totals = await state.catalog.get(REPAIR_TOTALS, "") or RepairTotals()
    crossing = await state.catalog.get(CROSSING_TOTALS, "") or CrossingTotals()
    return [
        *_health(status),
        *_usage(status),
        *_servers(status),
        *_maintenance(status),
        *_repairs(status.clusters, totals, crossing),
    ]


def _health(status: Status) -> Iterator[Metric]:
    states = GaugeMetricFamily("decastore_health", "1 for the store's state.", labels=["state"])
    for state in get_args(Health):
        states.add_metric([state], status.health == state)
    yield states
    for unit in ("clusters", "nodes"):
        about = f"How many more {unit}, whichever they are, can be lost now."
        yield GaugeMetricFamily(
            f"decastore_tolerated_{unit}", about, getattr(status.tolerates, unit)
        )
    yield GaugeMetricFamily(
        "decastore_tolerated_nodes_after_cluster",
        "How many nodes can be lost on top of any one cluster.",
        status.tolerates.nodes_after_cluster or 0,
    )
    yield GaugeMetricFamily("decastore_reshaping", "1 during a reshape.", bool(status.reshaping))
    nodes = GaugeMetricFamily(
        "decastore_node_up", "Whether a node sends heartbeats.", labels=["node", "cluster"]
    )
    for node in status.nodes:
        if node.state != "drained":
            nodes.add_metric([node.name, node.cluster], node.state != "down")
    yield nodes
    conditions = GaugeMetricFamily(
        "decastore_node_state", "1 for a node's state.", labels=["node", "cluster", "state"]
    )
    for node in status.nodes:
        for condition in get_args(NodeState):
            conditions.add_metric([node.name, node.cluster, condition], node.state == condition)
    yield conditions
    yield GaugeMetricFamily(
        "decastore_needs_attention", "Whether status --check would fail.", status.needs_attention
    )


def _usage(status: Status) -> Iterator[Metric]:
    """Leaves out any figure that is not known, since 0 would be taken for a measurement."""
    for name, about, value in (
        ("objects", "Current objects in all buckets.", status.objects),
        ("used_bytes", "The sum of their sizes, without parity.", status.used_bytes),
        ("usage_age_seconds", "How long ago the objects were counted.", status.counted_s_ago),
        ("usable_bytes", "How many more bytes of objects fit.", status.usable_bytes),
    ):
        if value is not None:
            yield GaugeMetricFamily(f"decastore_{name}", about, value)


def _servers(status: Status) -> Iterator[Metric]:
    coordinators = GaugeMetricFamily(
        "decastore_coordinator_up", "Whether a coordinator can serve.", labels=["url"]
    )
    for coordinator in status.coordinators or ():
        coordinators.add_metric([coordinator.url], coordinator.state == "up")
    yield coordinators
    members = GaugeMetricFamily(
        "decastore_etcd_member_up", "Whether a member of etcd has a leader.", labels=["member"]
    )
    for member in status.etcd_members or ():
        members.add_metric([member.name], member.state == "up")
    yield members


def _maintenance(status: Status) -> Iterator[Metric]:
    workers = GaugeMetricFamily("decastore_workers", "Workers by their state.", labels=["state"])
    for state in get_args(WorkerState):
        workers.add_metric([state], sum(each.state == state for each in status.workers or ()))
    yield workers
    for name, run in (("scrub", status.last_scrub), ("gc", status.last_gc)):
        about = f"When the last {name} ended; 0 if there has been none."
        yield GaugeMetricFamily(
            f"decastore_last_{name}_timestamp_seconds", about, run.finished_at if run else 0
        )
    recovery = status.recovery
    yield GaugeMetricFamily(
        "decastore_recovering", "Whether the catalog lags behind the nodes.", recovery is not None
    )
    yield GaugeMetricFamily(
        "decastore_recovery_awaited_nodes",
        "How many nodes a recovery of the catalog waits for.",
        len(recovery.awaited) if recovery else 0,
    )


def _repairs(
    clusters: tuple[str, ...], totals: RepairTotals, crossing: CrossingTotals
) -> Iterator[Metric]:
    flows = CounterMetricFamily(
        "decastore_repair_read_bytes",
        "Bytes that repairs read from one cluster for the sake of another.",
        labels=["source_cluster", "target_cluster"],
    )
    for source in clusters:
        for target in clusters:
            flows.add_metric([source, target], totals.bytes_read.get(source, {}).get(target, 0))
    yield flows
    for name, about, value in (
        ("written_bytes", "Bytes that repairs stored.", totals.bytes_written),
        ("read_chunks", "Chunks that repairs read.", totals.chunks_read),
        ("rebuilt_chunks", "Chunks that repairs decoded and stored.", totals.chunks_rebuilt),
        ("crossing_bytes", "Bytes that repairs sent between clusters.", crossing.bytes_crossing),
        ("crossing_bound_bytes", "The least that they could have.", crossing.crossing_bound),
        ("fallback_stripes", "Stripes that sums failed to repair.", crossing.fallback_stripes),
    ):
        yield CounterMetricFamily(f"decastore_repair_{name}", about, value)
