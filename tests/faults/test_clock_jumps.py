"""Schedules and leases while the coordinator's clock is set forward and back."""

import asyncio

import pytest

from decastore_coordinator.repair import chores
from decastore_protocol.api import coordinator as coordinator_api
from decastore_protocol.api import node as node_api
from decastore_protocol.api import repair as repair_api
from decastore_protocol.api.maintenance import TakeChore
from decastore_protocol.errors import AccessDenied
from decastore_protocol.grants import EXPIRED_MESSAGE
from tests.support.clocks import TestClock
from tests.support.grid import STRIPE_BYTES, held_at, payload, running_grid
from tests.support.recovery import keys, lose_catalog

DAY_S = 86400


@pytest.fixture
def clock(monkeypatch):
    return TestClock(monkeypatch)


@pytest.mark.parametrize("jump_s", [DAY_S, -DAY_S])
async def test_a_put_under_way_survives_a_jump(grid, clock, jump_s):
    data = payload(STRIPE_BYTES)
    put, go_on = await held_at(grid, coordinator_api.OFFER_UPLOAD, grid.client.put("k", data))
    clock.jump(jump_s)
    assert (await grid.client.gc(grace=0)).bytes_freed == 0
    go_on()
    await put
    await grid.assert_reads({"k": data})


async def test_a_jump_ahead_does_not_cut_the_grace_time_short(grid, clock):
    await grid.put_all([10])
    await grid.client.delete("object-10")
    clock.jump(DAY_S)
    assert (await grid.client.gc()).bytes_freed == 0


async def test_garbage_from_a_clock_that_was_ahead_is_freed(grid, clock):
    clock.jump(DAY_S)
    await grid.put_all([10, STRIPE_BYTES])
    await grid.client.delete("object-10")
    await grid.client.drain("red-1")
    clock.jump(-DAY_S)
    for _ in range(2):  # The first starts its grace time over.
        await grid.client.gc(grace=0)
    assert len(grid.files()) == 11 + 4


async def test_a_chore_done_while_the_clock_was_ahead_is_due_again(grid, clock):
    async def take(worker, done=False):
        return (await chores.take(grid.state, TakeChore("gc", worker * 32, 3600, done=done))).yours

    clock.jump(DAY_S)
    assert await take("a")
    await take("a", done=True)
    assert not await take("b")
    clock.jump(-DAY_S)
    assert await take("b")
    assert not await take("c")


async def test_the_claim_of_a_worker_that_died_while_the_clock_was_ahead_runs_out(tmp_path, clock):
    async with running_grid(tmp_path / "store", repair_lease=1) as grid:
        objects = await grid.put_all([STRIPE_BYTES])
        await grid.wipe("red")
        clock.jump(DAY_S)
        dying, _ = await held_at(grid, repair_api.FINISH, grid.client.repair())
        dying.cancel()
        clock.jump(-DAY_S)
        assert (await asyncio.wait_for(grid.client.repair(), 60)).chunks_rebuilt == 36
        await grid.cluster_check(objects)


async def test_what_was_overwritten_while_the_clock_was_ahead_stays_gone(
    grid, clock, quick_recovery
):
    clock.jump(DAY_S)
    for data in (b"first", b"second"):
        await grid.client.put("k", data)
    clock.jump(-DAY_S)
    await grid.client.delete("k")
    await grid.client.gc(grace=0)
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    assert not await keys(grid)


async def test_a_coordinator_that_restarts_with_its_clock_set_back_finds_its_nodes_up(grid):
    async def still_ahead(request, real):
        raise AccessDenied(EXPIRED_MESSAGE)

    await grid.stop_coordinator()
    for node in grid.nodes.values():
        node.intercept(node_api.IDENTIFY.path, still_ahead)
    await grid.start_coordinator()
    assert all(node.up for node in await grid.state.membership.node_map())
