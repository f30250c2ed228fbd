"""The state of the store, as Prometheus sees it. Every coordinator reports the same."""

from collections.abc import Iterator
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from decastore_coordinator import health
from decastore_coordinator.catalog.schema import REPAIR_TOTALS, RepairTotals
from decastore_coordinator.state import State
from decastore_protocol.coordinator_api import GetStatus
from decastore_protocol.reports import Health, Status


async def store_metrics(state: State) -> list[Metric]:
    status = await health.status(state, GetStatus(probe=False))
    totals = await state.catalog.get(REPAIR_TOTALS, "") or RepairTotals()
    return [*_health(status), *_repairs(status.clusters, totals)]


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
    nodes = GaugeMetricFamily(
        "decastore_node_up", "Whether a node sends heartbeats.", labels=["node", "cluster"]
    )
    for node in status.nodes:
        if node.state != "drained":
            nodes.add_metric([node.name, node.cluster], node.state != "down")
    yield nodes


def _repairs(clusters: tuple[str, ...], totals: RepairTotals) -> Iterator[Metric]:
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
    ):
        yield CounterMetricFamily(f"decastore_repair_{name}", about, value)
