"""A rewrite is cut at each of its steps, or meets a second fault, and nothing is lost."""

import asyncio

import pytest
from msgspec.structs import replace

from decastore import Conflict, NoSpace, NotFound
from decastore_coordinator.catalog import schema
from decastore_coordinator.recovery.evidence import Witnesses
from decastore_protocol.api import node as node_api
from decastore_protocol.api import shapes as api
from decastore_protocol.net.routes import Response
from decastore_protocol.runtime.tasks import cancel_all
from tests.support.grid import STRIPE_BYTES, held_at, intercept, payload, running_grid
from tests.support.recovery import caught_up, hold_once, keepers, keys, lose_catalog
from tests.support.shapes import (
    SIZES,
    THREE,
    add_cluster,
    blobs_in_use,
    blobs_on_disk,
    descriptions,
    lose,
    profiles,
)

pytestmark = pytest.mark.usefixtures("quick_recovery")

OTHER_CODE = "10,8x10,9"
DATA = payload(2 * STRIPE_BYTES)


async def refuse(request, real):
    raise NoSpace("Refused by the test.")


async def reshape_only(grid, objects, **changes):
    """Begins a reshape, and stops it after so many objects."""
    left = [objects]

    async def ration(request, real):
        left[0] -= 1
        return await real(request) if left[0] >= 0 else Response.of(api.RewriteBegun(None))

    undo = intercept(grid.routes, api.BEGIN_REWRITE.path, ration)
    report = await grid.client.reshape(**changes)
    undo()
    assert (report.finished, report.objects) == (False, objects)


@pytest.mark.parametrize(
    "step",
    [api.BEGIN_REWRITE, api.SWITCH_REWRITE, api.FREE_BLOBS, api.END_RESHAPE],
    ids=lambda call: call.path,
)
async def test_a_reshape_resumes_after_its_client_and_its_coordinator_die(tmp_path, step):
    async with running_grid(tmp_path, repair_lease=1) as grid:
        objects = await grid.put_all(SIZES)
        before = await descriptions(grid)
        intercept(grid.routes, "/v1/uploads/abort", refuse)
        reshape, go_on = await held_at(grid, step, grid.client.reshape(clusters=THREE))
        await cancel_all([reshape])
        go_on()
        await grid.stop_coordinator()
        await grid.start_coordinator()
        await grid.client.gc(grace=0)
        await grid.assert_reads(objects)
        assert (await grid.client.reshape(clusters=THREE)).finished
        assert await descriptions(grid) == before
        assert await profiles(grid) == {"10,8x12,10", "3 copies"}


async def test_a_node_that_acknowledges_and_stores_nothing_stops_the_switch(grid):
    await grid.client.put("k", DATA)

    async def forgetful(request, real):
        known = set(grid.nodes["red-1"].shard_files())
        answer = await real(request)
        for path in set(grid.nodes["red-1"].shard_files()) - known:
            path.unlink(missing_ok=True)
        return answer

    grid.nodes["red-1"].intercept(node_api.WRITE_PATH, forgetful)
    report = await grid.client.reshape(code=OTHER_CODE)
    assert "red-1 did not read its new chunks back" in report.left_undone[0]
    await grid.client.gc(grace=0)
    assert await profiles(grid) == {"12,10x12,10"}
    await grid.cluster_check({"k": DATA})


async def test_the_old_blob_stays_until_every_keeper_has_the_new_seal(grid):
    version = (await grid.client.put("k", DATA)).version
    undos = [node.intercept(node_api.PUT_SEAL.path, refuse) for node in grid.pick("red")]
    assert (await grid.client.reshape(code=OTHER_CODE)).finished
    await grid.client.gc(grace=0)
    assert version in blobs_on_disk(grid)
    for undo in undos:
        undo()
    await grid.client.gc(grace=0)
    assert blobs_on_disk(grid) == await blobs_in_use(grid)
    assert len(keepers(grid, version)) == 4


@pytest.mark.parametrize("way", ["rebuild", "restore"])
async def test_the_catalog_is_lost_in_the_middle_of_a_reshape(grid, tmp_path, way):
    objects = await grid.put_all(SIZES)
    for key in ("deleted", "overwritten"):
        await grid.client.put(key, DATA)
    await grid.client.backup_catalog(tmp_path / "backup")
    await add_cluster(grid, "purple")
    five = (*grid.clusters, "purple")
    await reshape_only(grid, 5, clusters=five)
    await grid.client.delete("deleted")
    await grid.client.put("overwritten", b"later")
    before, in_use = await descriptions(grid), await blobs_in_use(grid)

    await lose_catalog(grid)
    if way == "restore":
        await grid.client.restore_catalog(tmp_path / "backup")
    else:
        report = await grid.client.rebuild_catalog(discard_unsealed=True)
        assert (report.unsealed_versions, report.incomplete_count) == (0, 0)
    status = await grid.client.status()
    assert (status.format, status.shape.clusters, status.reshaping) == (2, five, True)
    assert (await descriptions(grid), await blobs_in_use(grid)) == (before, in_use)
    await grid.client.gc(grace=0)
    assert blobs_on_disk(grid) == in_use
    assert (await grid.client.reshape()).finished
    grid.clusters = five
    await grid.cluster_check(objects | {"overwritten": b"later"})


async def test_a_rebuild_prefers_the_new_seal_to_those_of_former_keepers(grid):
    objects = await grid.put_all(SIZES)
    await grid.client.reshape(clusters=THREE)
    in_use = await blobs_in_use(grid)
    await grid.stop("yellow")
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    assert await blobs_in_use(grid) == in_use
    await grid.assert_reads(objects)
    await grid.start("yellow")
    await caught_up(grid)


async def test_nothing_is_rewritten_while_a_recovery_awaits_a_node(grid):
    await grid.put_all(SIZES)
    await reshape_only(grid, 1, code=OTHER_CODE)
    await grid.stop("red-1")
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    with pytest.raises(Conflict, match="decastore retire red-1"):
        await grid.client.reshape()
    await grid.start("red-1")
    await caught_up(grid)
    assert (await grid.client.reshape()).finished


async def test_a_cluster_that_was_given_up_is_not_awaited_by_a_rebuild(grid):
    objects = await grid.put_all(SIZES)
    await lose(grid, "red")
    await reshape_only(grid, 2, clusters=THREE)
    await lose_catalog(grid)
    assert not (await grid.client.rebuild_catalog()).awaited
    assert (await grid.client.reshape()).finished
    grid.clusters = THREE
    await grid.cluster_check(objects)


async def test_a_rewritten_object_that_is_deleted_stays_deleted(grid):
    await grid.client.put("k", DATA)
    await grid.client.reshape(code=OTHER_CODE)
    await grid.client.delete("k")
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    assert not await keys(grid)
    await grid.client.gc(grace=0)
    assert not grid.files()
    with pytest.raises(NotFound):
        await grid.client.get("k")


async def test_gc_spares_the_blob_of_a_switch_that_the_catalog_has_forgotten(grid):
    await grid.client.put("k", DATA)
    catalog = grid.state.catalog
    reshape, go_on = await held_at(grid, api.SWITCH_REWRITE, grid.client.reshape(code=OTHER_CODE))
    [(blob, upload)] = [each async for each in catalog.walk(schema.UPLOADS)]
    [(version, manifest)] = [each async for each in catalog.walk(schema.MANIFESTS)]
    go_on()
    await reshape
    await catalog.put(schema.UPLOADS, blob, replace(upload, expires_at=0))
    await catalog.put(schema.MANIFESTS, version, manifest)
    await catalog.delete(schema.REFERENCES, f"{blob}/{version}")
    await grid.client.gc(grace=0)
    assert not await catalog.get(schema.UPLOADS, blob)  # gc has found its lease expired.
    assert blobs_on_disk(grid) == {blob}
    await grid.client.rebuild_catalog()
    await grid.client.gc(grace=0)
    await grid.cluster_check({"k": DATA})


async def test_a_delete_holds_when_a_cluster_that_was_being_given_up_returns(grid):
    await grid.put_all([STRIPE_BYTES])
    await grid.client.put("deleted", b"small")
    await lose(grid, "red")
    await reshape_only(grid, 0, clusters=THREE)
    await grid.client.delete("deleted")
    await grid.client.gc(grace=0)
    await grid.start("red")
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    assert "deleted" not in await keys(grid)


async def test_a_delete_holds_when_a_cluster_is_taken_out_and_added_again(grid):
    await grid.client.put("deleted", b"small")
    [away] = [node.name for node in grid.pick("red") if node.shard_files()]
    await lose(grid, away)
    await grid.client.reshape(clusters=THREE)
    await grid.client.delete("deleted")
    assert (await grid.client.gc(grace=0)).unreachable == (away,)
    await grid.start(away)
    await grid.client.reshape(clusters=grid.clusters)
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    assert not await keys(grid)


async def test_an_object_is_restored_if_nodes_fail_while_its_blob_is_looked_for(grid, monkeypatch):
    await grid.client.put("k", DATA)
    await grid.client.reshape(code=OTHER_CODE)
    await lose_catalog(grid)
    looking, go_on = hold_once(monkeypatch, Witnesses, "shards_of")
    rebuild = asyncio.ensure_future(grid.client.rebuild_catalog())
    await looking.wait()
    await grid.stop("red", "green")
    go_on.set()
    await rebuild
    assert await keys(grid) == {"k"}
    await grid.start("red", "green")
    await caught_up(grid)
    await grid.assert_reads({"k": DATA})
