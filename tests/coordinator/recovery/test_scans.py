"""A scan of the nodes that meets something else going wrong."""

import asyncio

import pytest

from decastore import Conflict, NoSpace
from decastore_coordinator.garbage import sweeps
from decastore_coordinator.objects import commit_records
from decastore_coordinator.recovery import job, rebuild
from decastore_protocol.api import maintenance as maintenance_api
from decastore_protocol.runtime.tasks import cancel_all
from tests.support.clocks import TestClock
from tests.support.grid import held_at, intercept
from tests.support.recovery import (
    caught_up,
    hold_once,
    keepers,
    keys,
    lose_catalog,
    next_version_is,
)

pytestmark = pytest.mark.usefixtures("quick_recovery")


async def test_an_overwrite_that_was_never_sealed_does_not_cost_the_key(grid, monkeypatch):
    await grid.client.put("k", b"acknowledged")
    arrived, _ = hold_once(monkeypatch, commit_records, "announce_commits")
    putting = asyncio.ensure_future(grid.client.put("k", b"cut"))
    await arrived.wait()
    await cancel_all([putting])
    await grid.stop_coordinator()
    await grid.start_coordinator()
    assert await grid.client.get("k") == b"cut"
    await grid.client.repair()
    await grid.client.gc()
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    assert await keys(grid) == {"k"}


async def test_a_collected_version_in_a_backup_does_not_end_a_later_put(
    grid, monkeypatch, tmp_path
):
    clock = TestClock(monkeypatch)
    clock.jump(86400)
    next_version_is(monkeypatch, "f" * 32)
    await grid.client.put("k", b"while the clock was ahead")
    clock.jump(-86400)
    await grid.client.backup_catalog(tmp_path / "backup")
    await grid.client.delete("k")
    await grid.client.gc(grace=0)
    assert not grid.files()
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    next_version_is(monkeypatch, "0" * 32)
    await grid.client.put("k", b"acknowledged")
    for number in range(20):
        await grid.client.put(f"other-{number}", b"x")
    await grid.client.restore_catalog(tmp_path / "backup", replace=True)
    await grid.client.gc(grace=0)
    assert [path for path in grid.files() if "0" * 32 in path.name], "destroyed"
    assert await grid.client.get("k") == b"acknowledged"


async def test_a_revocation_that_no_node_heard_says_so_and_reaches_them_later(grid, tmp_path):
    await grid.client.create_token("old", "admin")
    await grid.client.backup_catalog(tmp_path / "backup")
    async with grid.without(*grid.clusters):
        with pytest.raises(Conflict, match="no node could be told"):
            await grid.client.revoke_token("old")
    assert not await grid.client.tokens()
    await grid.state.registry.keep_up()  # As it does every second.
    await lose_catalog(grid)
    await grid.client.restore_catalog(tmp_path / "backup")
    await caught_up(grid)
    assert not await grid.client.tokens()


async def test_retiring_during_a_scan_brings_back_no_deleted_object(grid, monkeypatch, tmp_path):
    monkeypatch.setattr(job, "MEMBERS_WAIT_S", 2)
    await grid.client.put("deleted", b"x")
    await grid.client.backup_catalog(tmp_path / "backup")
    await grid.client.delete("deleted")
    await grid.client.gc(grace=0)
    await grid.stop("red-3", "green-3", "blue-3")
    await lose_catalog(grid)
    arrived, go_on = hold_once(monkeypatch, rebuild.Merge, "settle")
    restoring = asyncio.ensure_future(grid.client.restore_catalog(tmp_path / "backup"))
    await arrived.wait()
    retiring = asyncio.gather(*map(grid.client.retire, ("red-3", "green-3", "blue-3")))
    await asyncio.sleep(2)
    go_on.set()
    await retiring
    await restoring
    await caught_up(grid)
    assert not await keys(grid)


async def test_a_rebuild_of_a_full_catalog_does_not_stop_gc_for_good(grid):
    names = [f"{number:03}" + "k" * 900 for number in range(60)]
    for name in names:
        await grid.client.put(name, b"x")
    await asyncio.sleep(0.5)
    db = grid.state.catalog.engine._db  # Full, with a few pages in reserve.
    db.execute(f"PRAGMA max_page_count = {db.execute('PRAGMA page_count').fetchone()[0] + 6}")
    await grid.client.delete(names[0])
    assert (await grid.client.gc(grace=0)).shards_freed > 0, "full, and can be emptied"
    await grid.client.delete(names[1])
    with pytest.raises(NoSpace, match="given up"):
        await grid.client.rebuild_catalog()
    assert (await grid.client.gc(grace=0)).shards_freed > 0


async def test_a_sweep_that_a_rebuild_held_back_forgets_nothing(grid, monkeypatch):
    await grid.client.put("k", b"x")
    await grid.client.delete("k")
    TestClock(monkeypatch).pass_time(2 * sweeps.REMEMBER_ENDED_S)
    await asyncio.sleep(3)
    _, go_on = hold_once(monkeypatch, job._ScanRun, "_finish")

    async def rebuild_begins(request, real):
        await job.request_scan(grid.state)
        return await real(request)

    undo = intercept(grid.routes, maintenance_api.JUDGE_SHARDS.path, rebuild_begins)
    sweeping, let_end = await held_at(grid, maintenance_api.END_SWEEP, grid.client.gc())
    undo()
    go_on.set()
    await caught_up(grid)
    let_end()
    await sweeping
    await grid.client.gc(grace=0)
    assert not grid.files()


@pytest.mark.parametrize("repaired", [False, True])
async def test_a_replacement_vouches_for_its_cluster_only_once_it_is_refilled(grid, repaired):
    red, green, *others = keepers(grid, (await grid.client.put("k", b"x")).version)
    await grid.wipe(red, green)
    await grid.put_all([100 * 1024])
    if repaired:
        await grid.client.repair()
    await grid.stop(*others)
    await lose_catalog(grid)
    if repaired:
        await grid.client.rebuild_catalog()
        assert await grid.client.get("k") == b"x"
    else:
        with pytest.raises(Conflict, match="no object is served"):
            await grid.client.rebuild_catalog()
