"""Packs when nodes, seals or the catalog are lost."""

import pytest

from decastore._bulk.deleter import delete_objects
from decastore_coordinator.catalog import schema
from decastore_protocol.api.node import PUT_SEALS
from decastore_protocol.errors import Unreachable
from tests.support.packs import blobs_on, put_packed, read_all, rows, small_objects, stream_of
from tests.support.recovery import lose_catalog

pytestmark = pytest.mark.usefixtures("quick_recovery")


def tables(grid):
    return sorted(grid.root.glob("nodes/*/seals.sqlite"))


async def delete_every_second(grid, objects):
    doomed = [("default", each.key, each.version) async for each in grid.client.list()][::2]
    async for (_, key, _), error in delete_objects(grid.client._session, stream_of(doomed)):
        assert error is None
        del objects[key]


async def test_a_repair_brings_all_of_a_packs_seals_to_a_new_keeper(grid):
    objects = await put_packed(grid, small_objects(12))
    for cluster in grid.clusters:
        await grid.wipe(cluster)
        await grid.client.repair()
    await delete_every_second(grid, objects)
    await lose_catalog(grid)
    assert (await grid.client.rebuild_catalog()).objects == len(objects)
    assert await read_all(grid) == objects


async def test_after_a_rebuild_a_thinned_pack_is_still_compacted(grid):
    objects = await put_packed(grid, small_objects(12))
    [old] = blobs_on(grid)
    await delete_every_second(grid, objects)
    await grid.client.gc(grace=0)
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    assert (await grid.client.pack()).objects_packed == len(objects)
    await grid.client.gc(grace=0, audit=False)
    assert old not in blobs_on(grid) and await read_all(grid) == objects


async def test_an_old_backup_brings_back_no_object_whose_pack_remains(grid, tmp_path):
    objects = await put_packed(grid, small_objects(12))
    await grid.client.backup_catalog(tmp_path / "backup")
    await delete_every_second(grid, objects)
    await grid.client.gc(grace=0)
    await grid.client.restore_catalog(tmp_path / "backup", replace=True)
    assert await read_all(grid) == objects


async def test_a_pack_stays_while_a_keeper_lacks_the_seal_that_leaves_it(grid):
    async def refuse(request, real):
        raise Unreachable("The disk is busy.")

    objects = await put_packed(grid, small_objects(12))
    [old] = blobs_on(grid)
    await grid.client.delete("small/000")
    del objects["small/000"]
    undo = [node.intercept(PUT_SEALS.path, refuse) for node in grid.pick("red")]
    assert (await grid.client.pack()).objects_packed == 11
    await grid.client.gc(grace=0)
    assert old in blobs_on(grid) and len(await rows(grid, schema.SUPERSEDED)) == 11
    for each in undo:
        each()
    await grid.client.gc(grace=0)
    assert old not in blobs_on(grid) and await read_all(grid) == objects


async def test_a_scrub_restores_a_table_of_seals_that_is_lost_or_ruined(grid):
    objects = await put_packed(grid, small_objects(12))
    first, second, *others = tables(grid)
    first.unlink()
    second.write_bytes(b"ruined" * 1000)
    assert (await grid.client.scrub()).missing == 2 * len(objects)
    for table in others:
        table.unlink()
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    assert await read_all(grid) == objects
