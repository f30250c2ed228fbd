"""Metrics of the coordinator and the nodes, and the alert rules on them."""

import re
from collections import Counter
from pathlib import Path

import aiohttp
import yaml
from prometheus_client.parser import text_string_to_metric_families

from decastore_coordinator.catalog.engine import EngineHealth, Replica
from decastore_protocol.net.transport import bearer
from tests.support.grid import SECRET, STRIPE_BYTES

ALERTS = Path(__file__).parents[2] / "deploy" / "prometheus" / "alerts.yaml"


async def scrape(url):
    """Values by the metric's name followed by its labels' values."""
    async with (
        aiohttp.ClientSession(headers=bearer(SECRET.metrics_token)) as http,
        http.get(f"{url}/metrics", raise_for_status=True) as response,
    ):
        families = text_string_to_metric_families(await response.text())
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


async def test_repair_bytes_are_split_by_cluster_and_outlive_a_restart(grid):
    await grid.put_all([3 * STRIPE_BYTES])
    expected = Counter()
    for cluster in ("red", "red", "blue"):
        await grid.wipe(cluster)
        for flow in (await grid.client.repair(rate=350_000)).flows:  # Slow, to be recorded twice.
            expected["decastore_repair_read_bytes_total", flow.source, flow.target] += flow.bytes
    await grid.stop_coordinator()
    await grid.start_coordinator()
    found = await scrape(grid.url)
    assert {k: v for k, v in found.items() if v and "repair_read_bytes" in k[0]} == expected
    assert found["decastore_repair_rebuilt_chunks_total",] == 3 * 3 * 36
    assert found["decastore_repair_crossing_bytes_total",] == 3 * 3 * (100 + 36) * 1024
    assert found["decastore_repair_crossing_bound_bytes_total",] == 3 * 3 * 84 * 1024


async def test_health_and_node_counts_follow_the_store(grid):
    await grid.assert_reads(await grid.put_all([STRIPE_BYTES]))
    nodes = [await scrape(node.url) for node in grid.nodes.values()]
    assert sum(node["decastore_node_served_bytes_total",] for node in nodes) == STRIPE_BYTES
    assert (
        sum(node["decastore_node_received_bytes_total",] for node in nodes) == 1.44 * STRIPE_BYTES
    )
    await grid.stop("green")
    await grid.client.status()
    found = await scrape(grid.url)
    assert found["decastore_health", "degraded"] == 1
    assert found["decastore_tolerated_clusters",] == 0
    down = {k[2] for k, value in found.items() if k[0] == "decastore_node_up" and not value}
    assert down == {"green-1", "green-2", "green-3"}


async def test_usage_and_maintenance_are_exported(grid):
    await grid.put_all([10, STRIPE_BYTES])
    await grid.client.gc()
    found = await scrape(grid.url)
    assert (found["decastore_objects",], found["decastore_used_bytes",]) == (2, STRIPE_BYTES + 10)
    assert found["decastore_usable_bytes",] > 0
    assert found["decastore_coordinator_up", grid.url] == 1
    assert found["decastore_node_state", "red", "red-1", "up"] == 1
    assert found["decastore_needs_attention",] == found["decastore_workers", "silent"] == 0
    assert found["decastore_last_scrub_timestamp_seconds",] == 0
    assert found["decastore_last_gc_timestamp_seconds",] > 0


async def test_the_alert_rules_use_metrics_that_exist(grid, monkeypatch):
    async def with_etcd():
        return EngineHealth((Replica("etcd-red", "http://etcd-red:2379", True, "3.5.9"),))

    monkeypatch.setattr(grid.state.catalog.engine, "health", with_etcd)
    exported = {
        name for url in (grid.url, grid.nodes["red-1"].url) for name, *_ in await scrape(url)
    }
    [group] = yaml.safe_load(ALERTS.read_text())["groups"]
    used = {name for rule in group["rules"] for name in re.findall(r"decastore_\w+", rule["expr"])}
    assert len(used) >= 5
    assert used <= exported
