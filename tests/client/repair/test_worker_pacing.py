"""When the worker holds back: for nodes that are returning, and for work that cannot succeed."""

import asyncio
from dataclasses import replace

import pytest

from decastore import NoSpace
from decastore._repair import backoff, settling, watch
from decastore._repair.settling import Arrivals
from decastore._reshape import run as reshape_run
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.repair.holdings import all_holdings
from decastore_protocol.api import node as node_api
from decastore_protocol.api import repair as repair_api
from decastore_protocol.api import shapes as shapes_api
from decastore_protocol.api.repair import NodePresence
from decastore_protocol.runtime.tasks import cancel_all
from tests.client.repair.test_watch import healed, worker
from tests.coordinator.placement.test_detours import no_such_route, refuse
from tests.support.grid import STRIPE_BYTES, eventually, held_at, intercept, payload

RED = ("red-1", "red-2", "red-3")


@pytest.fixture(autouse=True)
def quick_surveys(monkeypatch):
    monkeypatch.setattr(watch, "SURVEY_EVERY_S", 0.05)


async def looks(grid, count=3, call=repair_api.FULL_SURVEY):
    """Wait until the worker has surveyed the store this many more times."""
    seen = []

    async def note(request, real):
        seen.append(request)
        return await real(request)

    async def enough():
        return len(seen) >= count

    undo = intercept(grid.routes, call.path, note)
    await eventually(enough)
    undo()


async def holders(grid):
    state = grid.state
    placements = [
        await state.layouts.placement(h.placement) async for h in all_holdings(state.catalog)
    ]
    return {node for placement in placements for node in placement.nodes}


def report_failing(grid, monkeypatch, name, failing_s):
    """Make the coordinator see a fault on the node's disk, which is `failing_s[0]` seconds old."""
    real, node_id = grid.state.membership.node_map, grid.nodes[name].id

    async def node_map():
        nodes = dict((await real()).nodes)
        nodes[node_id] = replace(nodes[node_id], disk_fault="read-only", failing_s=failing_s[0])
        return NodeMap(nodes)

    monkeypatch.setattr(grid.state.membership, "node_map", node_map)
    grid.nodes[name].intercept(node_api.WRITE_PATH, refuse)


@pytest.mark.parametrize(
    ("grace", "noticed", "first_release"),
    [(3600, False, False), (0, True, False), (3600, True, True)],
)
async def test_a_cluster_that_returns_node_by_node_is_rebuilt_in_one_go(
    grid, monkeypatch, grace, noticed, first_release
):
    monkeypatch.setattr(settling, "NEXT_ARRIVAL_S", 600)
    monkeypatch.setattr(settling, "MAX_WAIT_S", 600)
    if first_release:
        grid.routes["POST", repair_api.LIST_NODES.path] = no_such_route
    objects = await grid.put_all([4 * STRIPE_BYTES])

    async def reported():
        return sum(r.chunks_rebuilt for r in await grid.client.traffic() if r.finished) >= 4 * 36

    if noticed:
        await grid.stop("red")
        await grid.client.status()
    async with worker(grid, grace=grace):
        await looks(grid)
        await grid.stop("red")
        for name in RED:
            await grid.wipe(name)
            await looks(grid)
        await eventually(reported)
    reports = await grid.client.traffic()
    assert sum(r.chunks_read for r in reports) <= 2.8 * sum(r.chunks_rebuilt for r in reports)
    assert sum(r.reed_solomon.bytes_read for r in reports) == 4 * STRIPE_BYTES
    assert await holders(grid) == {node.id for node in grid.nodes.values()}
    assert (await grid.client.status()).tolerates.nodes == 2
    await grid.cluster_check(objects)


async def test_a_loss_that_is_rebuilt_in_steps_costs_reed_solomon_one_reading(grid, monkeypatch):
    monkeypatch.setattr(settling, "NEXT_ARRIVAL_S", 0)
    await grid.put_all([2 * STRIPE_BYTES])
    await grid.stop("red")
    await grid.client.status()
    async with worker(grid, grace=3600):
        for count, name in enumerate(RED, 1):

            async def rebuilt(count=count):
                return sum(report.finished for report in await grid.client.traffic()) == count

            await grid.wipe(name)
            await eventually(rebuilt)
    reports = await grid.client.traffic()
    assert sum(report.reed_solomon.bytes_read for report in reports) == 2 * STRIPE_BYTES


async def test_what_was_put_during_an_outage_is_converted_once_the_whole_cluster_is_back(
    grid, monkeypatch
):
    """Its chunks would otherwise go to the first two nodes, and then be copied to the third."""
    monkeypatch.setattr(settling, "NEXT_ARRIVAL_S", 600)
    monkeypatch.setattr(settling, "MAX_WAIT_S", 600)
    monkeypatch.setattr(reshape_run, "LOOK_EVERY_S", 0.05)
    await grid.stop("red")
    await grid.client.status()
    await grid.client.put("k", payload(2 * STRIPE_BYTES))
    begun = []

    async def note(request, real):
        begun.append(request)
        return await real(request)

    async def converted():
        return not (await grid.client.reshape(dry_run=True)).bytes_planned

    intercept(grid.routes, shapes_api.BEGIN_REWRITE.path, note)
    async with worker(grid, grace=3600):
        await looks(grid)
        await grid.wipe("red-1", "red-2")
        await looks(grid, 2, shapes_api.LIST_STALE)
        assert not begun
        await grid.wipe("red-3")
        await eventually(converted)
    assert not await grid.client.traffic()


async def test_a_node_that_arrives_during_another_repair_starts_the_wait_too(grid, monkeypatch):
    monkeypatch.setattr(settling, "NEXT_ARRIVAL_S", 600)
    monkeypatch.setattr(settling, "MAX_WAIT_S", 600)
    monkeypatch.setattr(settling, "POLL_EVERY_S", 600)
    await grid.put_all([STRIPE_BYTES])
    async with grid.without("green-1"):
        await grid.client.put("detoured", payload(STRIPE_BYTES))
        await grid.stop("red")
    await grid.client.status()
    watching, go_on = await held_at(grid, repair_api.FINISH, grid.client.watch(grace=0))
    try:
        await grid.wipe("red-1")
        go_on()
        await looks(grid)
        assert not grid.nodes["red-1"].shard_files()
    finally:
        await cancel_all([watching])


def presence(*down):
    names = [f"{cluster}-{number}" for cluster in ("red", "blue") for number in range(1, 7)]
    return [NodePresence(name, name.partition("-")[0], name not in down) for name in names]


def seconds_waited(down, arrivals):
    """The seconds of waiting in five minutes. `arrivals` has the second of each node's return."""
    judge, waited = Arrivals(grace_s=0), 0
    for now in range(300):
        judge.see(presence(*(n for n in down if arrivals.get(n, 1e9) > now)), now)
        waited += judge.must_wait(now)
    return waited


def test_the_wait_for_returning_nodes_is_bounded():
    reds = [f"red-{number}" for number in range(1, 7)]
    assert seconds_waited(["red-1"], {}) == seconds_waited(["red-1"], {"red-1": 5}) == 0
    assert seconds_waited(RED, {"red-1": 5, "red-2": 8, "red-3": 12}) == 7
    assert seconds_waited(RED, {"red-1": 5}) == settling.NEXT_ARRIVAL_S
    trickle = {name: 5 + 14 * number for number, name in enumerate(reds)}
    assert seconds_waited(reds, trickle) == settling.MAX_WAIT_S
    assert seconds_waited([*RED, "blue-1"], {"red-1": 5}) == settling.MAX_URGENT_WAIT_S
    both = seconds_waited([*RED, "blue-1", "blue-2"], {"red-1": 5, "blue-1": 5})
    assert both == settling.MAX_URGENT_WAIT_S


def test_a_flapping_node_makes_the_worker_wait_only_once():
    judge, waited = Arrivals(grace_s=0), 0
    for now in range(300):
        judge.see(presence("red-1", *(["red-2"] if now % 20 < 10 else [])), now)
        waited += judge.must_wait(now)
    assert waited == settling.NEXT_ARRIVAL_S


async def test_the_worker_brings_a_detoured_put_home(grid):
    async def home():
        return len(await holders(grid)) == 12

    async with worker(grid):
        async with grid.without("red-1", "green-1"):
            await grid.client.put("k", payload(STRIPE_BYTES))
        await eventually(home)
    assert not (await grid.client.status()).notes


async def test_a_failing_node_is_emptied_by_copying_after_the_grace_time(grid, monkeypatch):
    objects, failing_s = await grid.put_all([2 * STRIPE_BYTES]), [1.0]
    report_failing(grid, monkeypatch, "red-1", failing_s)

    async def emptied():
        return any(report.finished for report in await grid.client.traffic())

    async with worker(grid, grace=60):
        await looks(grid)
        assert await grid.served() == (0, 0)
        failing_s[0] = 60.0
        await eventually(emptied)
    [report] = await grid.client.traffic()
    assert (report.chunks_copied, report.chunks_rebuilt) == (24, 0)
    assert grid.nodes["red-1"].id not in await holders(grid)
    await grid.stop("red-1", "blue")
    await grid.assert_reads(objects)


async def test_a_failing_node_is_given_nothing_by_repair_drain_or_rebalance(grid, monkeypatch):
    await grid.put_all([STRIPE_BYTES])
    report_failing(grid, monkeypatch, "red-1", [0.0])
    await grid.stop("red-2")
    assert not (await grid.client.repair()).left_undone
    await grid.start("red-2")
    assert not (await grid.client.rebalance()).left_undone
    assert not (await grid.client.drain("red-3")).left_undone
    assert await holders(grid) & {node.id for node in grid.pick("red")} == {grid.nodes["red-2"].id}


async def test_nothing_more_is_read_for_a_node_that_refuses_without_saying_why(
    old_grid, monkeypatch
):
    """New holes keep appearing, as when clients of the first release write past such a node."""
    grid = old_grid
    monkeypatch.setattr(backoff, "FIRST_PAUSE_S", 600)
    monkeypatch.setattr(backoff, "MAX_PAUSE_S", 600)
    for node in grid.pick("red"):
        node.intercept(node_api.WRITE_PATH, refuse)
    await grid.client.put("first", payload(20 * STRIPE_BYTES))
    async with worker(grid):
        await looks(grid)
        served = await grid.served()
        assert 0 < served[0] < 20 * 100
        for size in (10, STRIPE_BYTES):
            assert (await grid.client.put(f"more-{size}", payload(size))).degraded
            await looks(grid)
        assert await grid.served() == served
        await grid.stop("red")
        await grid.client.status()
        await looks(grid)
        await grid.start("red")
        await healed(grid)


async def test_a_repair_that_keeps_ending_in_an_error_is_paused(grid, monkeypatch):
    monkeypatch.setattr(backoff, "FIRST_PAUSE_S", 600)
    await grid.put_all([STRIPE_BYTES])
    await grid.wipe("red-1")
    claims = []

    async def full(request, real):
        claims.append(request)
        raise NoSpace("The catalog's disk is full.")

    intercept(grid.routes, repair_api.CLAIM.path, full)
    async with worker(grid):
        await looks(grid, 6)
    assert len(claims) == 1


async def test_a_repair_that_ends_in_an_error_is_recorded_as_ended(grid):
    await grid.put_all([STRIPE_BYTES])
    await grid.wipe("red-1")

    async def full(request, real):
        raise NoSpace("The catalog's disk is full.")

    intercept(grid.routes, repair_api.FINISH.path, full)
    with pytest.raises(NoSpace):
        await grid.client.repair()
    [report] = await grid.client.traffic()
    assert report.finished and report.left_undone == ("The catalog's disk is full.",)


async def test_pauses_grow_up_to_a_limit(monkeypatch):
    now, pauses = [0.0], []
    with monkeypatch.context() as patch:
        patch.setattr(asyncio.get_running_loop(), "time", lambda: now[0])
        memory = backoff.Backoff()
        for _ in range(5):
            memory.failed(["node"])
            began = now[0]
            while memory.paused():
                now[0] += 1
            pauses.append(now[0] - began)
    assert pauses == [5, 20, 80, 300, 300]
