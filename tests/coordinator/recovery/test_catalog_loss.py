"""A catalog that is lost or set back."""

import asyncio

import pytest

from decastore import Conflict, DataUnavailable, DecastoreError
from decastore_protocol.api import coordinator as api
from decastore_protocol.errors import InvalidRequest
from tests.support.grid import STRIPE_BYTES, eventually, intercept, payload, running_grid
from tests.support.recovery import caught_up, keys, lose_catalog
from tests.support.shards import flip

pytestmark = pytest.mark.usefixtures("quick_recovery")


async def abandon_an_upload(grid):
    async def refuse(request, real):
        raise InvalidRequest("Not today.")

    undos = [
        intercept(grid.routes, call.path, refuse) for call in (api.OFFER_UPLOAD, api.ABORT_UPLOAD)
    ]
    with pytest.raises(InvalidRequest):
        await grid.client.put("never-committed", payload(STRIPE_BYTES))
    for undo in undos:
        undo()


async def test_everything_returns_with_a_cluster_gone_and_nothing_that_was_deleted(grid):
    objects = await grid.put_all([0, 1, 5000, 33 * STRIPE_BYTES + 1])
    await grid.client.put("described", b"x", bucket="other", metadata={"a": "b"})
    described = await grid.client.stat("described", bucket="other")
    for key in ("deleted", "overwritten", "both", "again"):
        await grid.client.put(key, b"old")
    await abandon_an_upload(grid)
    async with grid.without("red"):
        for key in ("overwritten", "both"):
            await grid.client.put(key, payload(5000))
        for key in ("deleted", "both", "again"):
            await grid.client.delete(key)
        await grid.client.put("again", b"new")
        await grid.client.gc(grace=0)
    await grid.client.repair()
    objects |= {"overwritten": payload(5000), "again": b"new"}
    await grid.stop("blue")
    await lose_catalog(grid)

    assert "catalog rebuild" in (await grid.client.status()).notes[0]
    for act in (grid.client.gc(grace=0), grid.client.get("again"), grid.client.put("k", b"")):
        with pytest.raises(Conflict, match="catalog rebuild"):
            await act
    with pytest.raises(Conflict, match="Start all nodes"):
        await grid.client.rebuild_catalog(discard_unsealed=True)
    report = await grid.client.rebuild_catalog()
    assert (report.objects, report.objects_restored, report.unsealed_versions) == (7, 0, 1)
    assert report.awaited == ("blue-1", "blue-2", "blue-3")
    assert await keys(grid) == set(objects)
    assert await grid.client.stat("described", bucket="other") == described
    await grid.assert_reads(objects)

    await grid.wipe("blue")
    await caught_up(grid)
    await grid.client.repair()
    assert (await grid.client.reshape()).objects == 2  # Those that were put while red was away.
    status = await grid.client.status()
    assert (status.health, status.tolerates.nodes, status.notes) == ("healthy", 2, ())
    assert (await grid.client.rebuild_catalog(discard_unsealed=True)).objects_restored == 0
    await grid.cluster_check(objects)
    await grid.client.delete("described", bucket="other")
    for key in objects:
        await grid.client.delete(key)
    await grid.client.gc(grace=0)
    assert not grid.files()


async def test_seals_follow_repairs_and_moves(grid):
    objects = await grid.put_all([0, 10, STRIPE_BYTES])
    for cluster in grid.clusters:
        await grid.wipe(cluster)
        await grid.client.repair()
        await grid.client.drain(f"{cluster}-1")
    await grid.stop(*(f"{cluster}-1" for cluster in grid.clusters), "red")
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    await grid.assert_reads(objects)


async def test_the_catalog_finds_by_itself_what_a_returning_cluster_has(old_grid):
    grid = old_grid
    objects = await grid.put_all([STRIPE_BYTES])
    await grid.client.put("degraded", b"an older version")
    async with grid.without("red"):
        await grid.client.put("degraded", payload(5000))
    await grid.stop("green", "blue")
    await lose_catalog(grid)
    assert len((await grid.client.rebuild_catalog()).awaited) == 6
    await grid.start("green")
    assert [lost.key for lost in (await grid.client.rebuild_catalog()).incomplete] == ["degraded"]
    with pytest.raises(DataUnavailable):
        await grid.client.get("degraded")
    await grid.client.gc(grace=0)
    await grid.start("blue")
    await caught_up(grid)
    assert (await grid.client.repair()).chunks_rebuilt == 36
    await grid.cluster_check(objects | {"degraded": payload(5000)})


async def test_a_blank_node_that_meets_the_new_catalog_first_joins_the_old_store(grid):
    objects = await grid.put_all([STRIPE_BYTES])
    store = grid.state.store_id
    await grid.stop(*grid.clusters)
    await grid.lose_catalog()
    await grid.wipe("red")
    await grid.start(*grid.clusters)

    async def all_up():
        return all(node.state == "up" for node in (await grid.client.status()).nodes)

    await eventually(all_up)
    await grid.client.rebuild_catalog()
    await grid.client.repair()
    assert grid.state.store_id == store
    await grid.cluster_check(objects)


async def test_an_old_backup_catches_up_by_itself(grid, tmp_path):
    old = await grid.put_all(range(40))
    await abandon_an_upload(grid)
    await grid.client.create_token("revoked", "admin")
    writing = asyncio.ensure_future(grid.put_all(range(100, 110)))
    assert (await grid.client.backup_catalog(tmp_path / "backup")).objects >= 40
    new = await writing | await grid.put_all([STRIPE_BYTES])
    await grid.client.revoke_token("revoked")
    await grid.client.delete("object-1")
    await grid.client.put("object-2", b"newer")

    with pytest.raises(Conflict, match="--replace"):
        await grid.client.restore_catalog(tmp_path / "backup")
    assert not (await grid.client.restore_catalog(tmp_path / "backup", replace=True)).awaited
    assert not await grid.client.tokens()
    del old["object-1"]
    assert await keys(grid) == {*old, *new}
    await grid.assert_reads(old | new | {"object-2": b"newer"})


async def test_a_damaged_or_foreign_backup_changes_nothing(grid, tmp_path):
    objects = await grid.put_all([10])
    await grid.client.backup_catalog(path := tmp_path / "backup")
    assert path.stat().st_mode & 0o777 == 0o600
    (tmp_path / "cut").write_bytes(path.read_bytes()[:-50])
    flip(path, -100)
    async with running_grid(tmp_path / "other", 1) as other:
        await other.client.backup_catalog(tmp_path / "foreign")
    for name, cause in (
        ("cut", "not a whole"),
        ("backup", "not a whole"),
        ("foreign", "is of store"),
    ):
        with pytest.raises(DecastoreError, match=cause):
            await grid.client.restore_catalog(tmp_path / name, replace=True)
    await grid.assert_reads(objects)
