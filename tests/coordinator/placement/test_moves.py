"""Moving chunks when nodes are added or drained."""

import asyncio

import pytest

from decastore import Conflict
from decastore._repair import capacity_balancing
from decastore_protocol.api import node as node_api
from decastore_protocol.api import repair as repair_api
from decastore_protocol.errors import Unreachable
from decastore_protocol.net.routes import Response
from tests.support.grid import CHUNK_BYTES, STRIPE_BYTES, intercept, running_grid


async def tolerated(grid):
    tolerates = (await grid.client.status()).tolerates
    return tolerates.clusters, tolerates.nodes


async def test_a_new_node_gets_its_share_by_copying(grid):
    objects = await grid.put_all([4 * STRIPE_BYTES])
    assert (await grid.client.rebalance()).bytes_read == 0
    await grid.add("red-4", "red")
    planned = await grid.client.rebalance(dry_run=True)
    report = await grid.client.rebalance()
    assert (report.chunks_rebuilt, report.flows) == (0, planned.flows)
    assert report.chunks_read == report.chunks_copied == 4 * 8  # Two super-symbols of nine.
    assert (await grid.client.rebalance()).bytes_read == 0
    assert (await grid.client.gc()).shards_freed == 0
    assert (await grid.client.gc(grace=0)).bytes_freed == 4 * 8 * CHUNK_BYTES
    assert await tolerated(grid) == (1, 2)
    await grid.cluster_check(objects)


async def test_rebalance_restores_the_tolerance_that_a_repair_gave_up(grid):
    objects = await grid.put_all([10, 2 * STRIPE_BYTES])
    await grid.stop("red-1", "red-2")
    await grid.client.repair()
    await grid.wipe("red-1", "red-2")
    status = await grid.client.status()
    assert status.tolerates.nodes == 1
    assert "decastore rebalance" in status.notes[0]
    assert (await grid.client.rebalance()).chunks_rebuilt == 0
    status = await grid.client.status()
    assert (status.tolerates.nodes, status.notes) == (2, ())
    await grid.cluster_check(objects)


async def test_rebalance_moves_nothing_around_a_node_that_is_down(grid):
    await grid.put_all([STRIPE_BYTES])
    await grid.add("red-4", "red")
    await grid.stop("blue-1")
    report = await grid.client.rebalance()
    assert report.bytes_read == 0
    assert "blue-1 is down" in report.left_undone[0]


async def test_a_node_that_no_stripe_needs_is_filled_by_capacity_balancing(tmp_path, monkeypatch):
    monkeypatch.setattr(capacity_balancing, "MIN_GAP_BYTES", 0)
    async with running_grid(tmp_path, 1) as grid:
        objects = await grid.put_all(range(1000, 1020))
        await grid.add("red-2", "red")
        await grid.client.rebalance()
        await grid.client.gc(grace=0)
        assert sorted(len(node.shard_files()) for node in grid.pick("red")) in ([10, 10], [9, 11])
        assert (await grid.client.rebalance()).bytes_read == 0
        await grid.cluster_check(objects)


async def test_a_drain_copies_and_never_lowers_the_tolerance(grid):
    objects = await grid.put_all([*range(10), *range(3000, 3020), 2 * STRIPE_BYTES])
    seen = set()

    async def look(request, real):
        response = await real(request)
        seen.add(await tolerated(grid))
        return response

    intercept(grid.routes, repair_api.FINISH.path, look)
    report = await grid.client.drain("Red-1")
    assert (report.chunks_rebuilt, report.left_undone, seen) == (0, (), {(1, 2)})
    await grid.client.gc(grace=0)
    objects |= await grid.put_all([50, 5000])
    assert not list(grid.nodes["red-1"].path.glob("*/*/*"))
    await grid.stop("red-1")
    status = await grid.client.status()
    assert (status.health, status.notes, status.nodes[0].state) == ("healthy", (), "drained")
    await grid.stop("blue")
    await grid.assert_reads(objects)


async def test_a_dead_node_can_be_drained_and_a_drain_cancelled(grid):
    await grid.put_all([STRIPE_BYTES])
    async with grid.without("red-1"):
        assert (await grid.client.drain("red-1")).chunks_rebuilt == 12
    await grid.client.undrain("red-1")
    assert (await grid.client.rebalance()).chunks_copied >= 12
    assert (await grid.client.status()).notes == ()


async def test_the_last_node_of_a_cluster_cannot_be_drained(grid):
    await grid.put_all([STRIPE_BYTES])
    for name in ("red-1", "red-2"):
        await grid.client.drain(name)
    with pytest.raises(Conflict, match="Add a node to cluster red"):
        await grid.client.drain("red-3")
    assert (await grid.client.status()).nodes[2].state == "up"


@pytest.mark.parametrize("after", [False, True], ids=["before", "after"])
@pytest.mark.parametrize(
    ("victim", "path"),
    [
        ("red-1", node_api.READ_PATH),
        ("red-2", node_api.WRITE_PATH),
        ("red-2", node_api.CHECK.path),
        ("coordinator", repair_api.CLAIM.path),
        ("coordinator", repair_api.FINISH.path),
    ],
)
async def test_a_move_can_be_cut_at_any_step(tmp_path, victim, path, after):
    async with running_grid(tmp_path, (2, 1, 1, 1), repair_lease=1.0) as grid:
        objects = await grid.put_all([STRIPE_BYTES])
        routes = grid.routes if victim == "coordinator" else grid.nodes[victim].routes
        dying = asyncio.Event()

        async def die(request, real):
            if after:
                await real(request)
            dying.set()
            raise Unreachable("It died.")

        intercept(routes, path, die)
        drain = asyncio.ensure_future(grid.client.drain("red-1"))
        await dying.wait()
        if victim == "coordinator":
            await grid.stop_coordinator()
            await grid.start_coordinator()
            await drain
        else:
            async with grid.without(victim):
                await drain
        await grid.client.gc(grace=0)
        await grid.cluster_check(objects)
        assert (await grid.client.drain("red-1")).left_undone == ()


async def test_a_target_that_says_yes_and_stores_nothing_is_not_believed(tmp_path):
    async def pretend(request, real):
        await request.body.whole(10**6)
        return Response.of(node_api.Held(tuple(range(144))))

    async with running_grid(tmp_path, (2, 1, 1, 1)) as grid:
        objects = await grid.put_all([STRIPE_BYTES])
        before = grid.files()
        grid.nodes["red-2"].intercept(node_api.WRITE_PATH, pretend)
        assert "could not read them back" in (await grid.client.drain("red-1")).left_undone[0]
        await grid.client.gc(grace=0)
        assert grid.files() == before
        assert "not yet drained" in (await grid.client.status()).notes[0]
        await grid.cluster_check(objects)


async def test_the_old_copy_stays_until_the_new_one_reads_back(tmp_path):
    async with running_grid(tmp_path, (2, 1, 1, 1)) as grid:
        await grid.put_all([STRIPE_BYTES])
        await grid.client.drain("red-1")
        grid.nodes["red-2"].shard_files()[0].write_bytes(b"")
        assert (await grid.client.gc(grace=0)).shards_freed == 0
        await grid.client.scrub()
        await grid.client.gc(grace=0)
        assert not grid.nodes["red-1"].shard_files()
