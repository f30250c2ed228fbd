"""What a store survives counts its coordinators and etcd's quorum."""

import asyncio
import dataclasses
from contextlib import AsyncExitStack
from types import SimpleNamespace

import pytest

from decastore import Client, Unreachable
from decastore_coordinator.auth.tokens import Tokens
from decastore_coordinator.catalog.engine import EngineHealth, Replica
from decastore_coordinator.catalog.etcd_errors import refusal
from decastore_coordinator.catalog.schema import Member
from decastore_coordinator.catalog.tables import Catalog
from decastore_coordinator.nodes.node_map import Node, NodeMap
from decastore_coordinator.service import coordinator_routes
from decastore_coordinator.state import Current
from decastore_coordinator.status import probes
from decastore_coordinator.status.catalog_servers import CatalogServers
from decastore_coordinator.status.locations import cluster_of
from decastore_protocol.api import maintenance as maintenance_api
from decastore_protocol.api.reports import Tolerance
from decastore_protocol.config.settings import ServerSettings
from decastore_protocol.net.http_server import serving
from tests.support.grid import SECRET, TOKEN, intercept

CLUSTERS = ("red", "green", "blue", "yellow")
NODE_MAP = NodeMap(
    {
        name: Node(Member(name, name, name, url, url), True, 0, 0, 0)
        for number, name in enumerate(CLUSTERS)
        for url in [f"http://10.0.0.{number}:7401"]
    }
)


@pytest.mark.parametrize(
    ("name", "url", "cluster"),
    [
        ("etcd-red", "http://127.0.0.1:2379", "red"),
        ("", "http://coordinator-blue:7400", "blue"),
        ("m1", "https://db.green.example:2379", "green"),
        ("etcd-red", "http://10.0.0.3:2379", "yellow"),
        ("shared", "http://10.0.1.1:2379", None),
        ("red-or-blue", "", None),
    ],
)
def test_a_server_s_cluster_follows_from_its_host_or_its_name(name, url, cluster):
    assert cluster_of(name, url, CLUSTERS, NODE_MAP) == cluster


@pytest.mark.parametrize(
    ("coordinators", "members", "clusters", "nodes"),
    [
        ("c-red", "", 1, 2),
        ("c-red c-green", "e-red e-green e-blue", 1, 2),
        ("c-red", "e-red e-green e-blue", 0, 2),
        ("c-red !c-green", "e-red e-green e-blue", 0, 2),
        ("c-red c-green", "e-red e-green !e-blue", 0, 2),
        ("c-red c-green", "e-red f-red e-blue", 0, 2),
        ("c-red c-green", "e-red e-green somewhere", 0, 2),
        ("c-red somewhere", "e-red e-green e-blue", 0, 2),
        ("c-red c-green somewhere", "e-red e-green e-blue", 1, 2),
        ("c-red c-green", "10.0.0.0 10.0.0.1 10.0.0.2", 1, 1),
    ],
)
def test_the_catalog_limits_what_is_survived(coordinators, members, clusters, nodes):
    """Servers are given by their hosts. One that begins with `!` is down."""

    def parsed(hosts):
        return [(f"http://{host.lstrip('!')}:1", host[0] != "!") for host in hosts.split()]

    peers = [probes.Peer(url, up) for url, up in parsed(coordinators)]
    engine = EngineHealth(tuple(Replica("m", url, up, "3.5.9") for url, up in parsed(members)))
    servers = CatalogServers.of(peers, engine, CLUSTERS, NODE_MAP)
    assert servers.limit(Tolerance(1, 2, 0), NODE_MAP) == Tolerance(clusters, nodes, 0)
    # Only servers that share a machine with a node are lost along with it.
    after_cluster = 1 if clusters and nodes == 2 else 0
    assert servers.limit(Tolerance(1, 2, 1), NODE_MAP).nodes_after_cluster == after_cluster
    assert bool(list(servers.notes())) == ("!" in coordinators + members)


@pytest.fixture
async def four(grid, monkeypatch):
    """A coordinator in each cluster, all on the grid's catalog, by cluster."""
    coordinators = {}
    async with AsyncExitStack() as stack:
        for cluster in CLUSTERS:
            settings = dataclasses.replace(grid.settings, data=grid.root / f"coordinator-{cluster}")
            catalog = Catalog(grid.state.catalog.engine)
            current = await Current.open(settings, catalog, SECRET, grid.transport)
            routes = coordinator_routes(current, Tokens(TOKEN, SECRET))
            url = await stack.enter_async_context(serving(routes, ServerSettings(port=0)))
            client = await stack.enter_async_context(Client(url, TOKEN))
            coordinators[cluster] = SimpleNamespace(
                url=url, routes=routes, client=client, catalog=catalog
            )
        urls = [each.url for each in coordinators.values()]
        monkeypatch.setattr(probes, "coordinator_urls", lambda node_map: urls)
        yield coordinators


async def test_with_three_of_four_coordinators_paused_no_cluster_can_be_lost(four):
    client, resumed = four["red"].client, asyncio.Event()
    status = await client.status()
    assert (status.health, status.tolerates, status.notes) == ("healthy", Tolerance(1, 2, 0), ())
    assert {each.cluster for each in status.coordinators} == set(CLUSTERS)

    async def paused(request, real):
        await resumed.wait()
        return await real(request)

    for cluster in CLUSTERS[1:]:
        intercept(four[cluster].routes, maintenance_api.PROBE_COORDINATOR.path, paused)
    try:
        status = await client.status()
    finally:
        resumed.set()
    assert (status.health, status.tolerates.clusters) == ("degraded", 0)
    assert [each.cluster for each in status.coordinators if each.state == "up"] == ["red"]
    assert "coordinator-green" in status.notes[0]


async def test_a_coordinator_of_the_first_release_counts_only_if_it_reads_the_catalog(four):
    async def state_of_green():
        status = await four["red"].client.status()
        return next(each.state for each in status.coordinators if each.url == four["green"].url)

    async def cut_off(*_):
        raise Unreachable("The catalog is out of reach.")

    del four["green"].routes["POST", maintenance_api.PROBE_COORDINATOR.path]
    assert await state_of_green() == "up"
    four["green"].catalog.get = cut_off
    assert await state_of_green() == "down"


async def test_a_worker_is_seen_from_every_coordinator(four):
    beat = maintenance_api.WorkerHeartbeat("a" * 32, "somewhere", 0)
    await four["blue"].client._session.coordinators.call(maintenance_api.WORKER_HEARTBEAT, beat)
    [worker] = (await four["red"].client.status()).workers
    assert (worker.host, worker.state) == ("somewhere", "running")


async def test_etcd_s_warnings_and_a_lost_quorum_are_told(grid, monkeypatch):
    async def status_with(*ups):
        replicas = tuple(
            Replica(f"etcd-{c}", "", up, "3.5.1") for c, up in zip(CLUSTERS[:3], ups, strict=True)
        )

        async def health():
            return EngineHealth(replicas, ("etcd 3.5.1 can lose commits.",))

        monkeypatch.setattr(grid.state.catalog.engine, "health", health)
        return await grid.client.status()

    status = await status_with(True, True, True)
    assert (status.health, status.notes) == ("healthy", ("etcd 3.5.1 can lose commits.",))
    status = await status_with(True, True, False)
    assert status.health == "degraded" and "cost etcd its quorum" in status.notes[0]

    async def no_leader(*_):
        raise refusal("http://etcd-red:2379", 503, b'{"message": "etcdserver: no leader"}')

    monkeypatch.setattr("decastore._coordinators.PATIENCE_S", 0)
    monkeypatch.setattr(grid.state.catalog.engine, "get", no_leader)
    with pytest.raises(Unreachable, match="no quorum"):
        await grid.client.status()
