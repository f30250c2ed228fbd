"""An old copy of the catalog is put back, and nobody tells the coordinator."""

import asyncio
import shutil
from contextlib import suppress

import pytest

from decastore import Client, LeaseExpired, Unreachable, _coordinators
from decastore_coordinator.recovery import job, registry
from decastore_protocol.runtime.tasks import cancel_all
from tests.support.etcd import running_etcd
from tests.support.grid import eventually
from tests.support.processes import wait_until
from tests.support.recovery import (
    caught_up,
    copy_catalog,
    hold_once,
    keepers,
    keys,
    lose_catalog,
    next_version_is,
    put_back,
)

pytestmark = pytest.mark.usefixtures("quick_recovery")


async def test_an_old_copy_of_the_catalogs_file_is_noticed(grid, tmp_path):
    await grid.client.put("k", b"old")
    await grid.client.put("deleted", b"old")
    await copy_catalog(grid, tmp_path / "old")
    await grid.client.put("k", b"new")
    await grid.client.delete("deleted")
    await put_back(grid, tmp_path / "old")
    assert await grid.client.get("k") == b"new"
    assert await keys(grid) == {"k"}


async def test_one_node_that_was_away_does_not_vouch_for_an_old_copy(grid, tmp_path, monkeypatch):
    monkeypatch.setattr(_coordinators, "PATIENCE_S", 0.5)
    await grid.client.put("k", b"old")
    await grid.client.put("other", b"x")
    stale = keepers(grid, (await grid.client.stat("k")).version)[0]
    await copy_catalog(grid, tmp_path / "old")
    await grid.stop(stale)
    await grid.client.put("k", b"new")
    await grid.stop(*grid.clusters)
    await put_back(grid, tmp_path / "old")
    await grid.start(stale)
    for act in (grid.client.get("k"), grid.client.delete("other")):
        with pytest.raises(Unreachable, match="Too few nodes"):
            await act
    monkeypatch.setattr(_coordinators, "PATIENCE_S", 60)
    await grid.start(*grid.clusters)
    await grid.assert_reads({"k": b"new", "other": b"x"})


@pytest.mark.parametrize("then_put", [False, True])
async def test_an_etcd_snapshot_under_a_running_coordinator_is_noticed(
    grid, monkeypatch, tmp_path, then_put
):
    monkeypatch.setattr(registry, "CHECKPOINT_EVERY_S", 0)
    with running_etcd(tmp_path / "etcd") as etcd:
        await lose_catalog(grid, etcd.engine("p/"))
        await grid.client.rebuild_catalog()
        await caught_up(grid)
        await grid.client.put("k", b"old")
        etcd.kill()
        shutil.copytree(tmp_path / "etcd", tmp_path / "snapshot")
        etcd.start()
        wait_until(etcd.serves)
        await grid.client.put("k", b"new")
        etcd.kill()
        shutil.rmtree(tmp_path / "etcd")
        shutil.copytree(tmp_path / "snapshot", tmp_path / "etcd")
        etcd.start()
        wait_until(etcd.serves)
        if then_put:
            with suppress(LeaseExpired):  # If the recovery begins in the middle of it.
                await grid.client.put("other", b"x")
            await grid.stop_coordinator()
            await grid.start_coordinator(etcd.engine("p/"))

        async def current():
            return await grid.client.get("k") == b"new"

        await eventually(current)


async def test_a_copy_taken_during_a_scan_is_scanned_from_the_start(grid, monkeypatch, tmp_path):
    await grid.put_all(range(1, 12))
    await lose_catalog(grid)
    arrived, _ = hold_once(monkeypatch, job._ScanRun, "_finish")
    rebuilding = asyncio.ensure_future(grid.client.rebuild_catalog())
    await arrived.wait()
    await cancel_all([rebuilding])
    await copy_catalog(grid, tmp_path / "old")
    await caught_up(grid)
    next_version_is(monkeypatch, "0" * 32)
    await grid.client.put("later", b"acknowledged")
    await put_back(grid, tmp_path / "old")
    await caught_up(grid)
    assert "later" in await keys(grid), (await grid.client.status()).health


async def test_a_revoked_token_makes_no_token_from_an_old_copy(grid, tmp_path, monkeypatch):
    monkeypatch.setattr(_coordinators, "PATIENCE_S", 0.5)
    await grid.client.put("k", b"x")
    revoked = await grid.client.create_token("old", "admin")
    await copy_catalog(grid, tmp_path / "old")
    await grid.client.revoke_token("old")
    await grid.client.put("k", b"y")
    await grid.stop(*grid.clusters)
    await put_back(grid, tmp_path / "old")
    async with Client(grid.url, revoked) as holder:
        with pytest.raises(Unreachable, match="Too few nodes"):
            await holder.create_token("minted", "admin")
    monkeypatch.setattr(_coordinators, "PATIENCE_S", 60)
    await grid.start(*grid.clusters)
    await grid.client.get("k")
    await caught_up(grid)
    assert [token.name for token in await grid.client.tokens()] == []
