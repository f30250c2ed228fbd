"""A store of format 1 stays so until it is upgraded, and is of format 2 for good afterwards."""

import pytest

from decastore import Conflict, InvalidRequest
from decastore_coordinator.catalog import schema
from tests.support.recovery import lose_catalog
from tests.support.shapes import SIZES, THREE, lose

pytestmark = pytest.mark.usefixtures("quick_recovery")


async def formats(grid):
    status = await grid.client.status()
    return status.format, (await grid.state.catalog.get(schema.FORMAT, "")).version


async def test_what_needs_format_2_says_so(old_grid):
    with pytest.raises(Conflict, match="decastore upgrade"):
        await old_grid.client.reshape(clusters=THREE)
    with pytest.raises(InvalidRequest, match="decastore upgrade"):
        await old_grid.add("purple-1", "purple")
    await old_grid.stop("purple-1")
    del old_grid.nodes["purple-1"]
    await lose_catalog(old_grid)
    await old_grid.client.rebuild_catalog()
    assert await formats(old_grid) == (1, 1)


async def test_an_upgrade_touches_no_shard_and_works_with_a_cluster_down(old_grid):
    objects = await old_grid.put_all(SIZES)
    await lose(old_grid, "red")
    files = {path: path.read_bytes() for path in old_grid.files()}
    assert [await old_grid.client.upgrade() for _ in range(2)] == [2, 2]
    assert {path: path.read_bytes() for path in old_grid.files()} == files
    assert (await old_grid.client.status()).write_margin == "node"
    assert (await old_grid.client.reshape(clusters=THREE)).finished
    old_grid.clusters = THREE
    await old_grid.cluster_check(objects)


@pytest.mark.parametrize("lost", [True, False])
async def test_a_backup_of_format_1_is_restored_after_an_upgrade_and_a_reshape(
    old_grid, tmp_path, lost
):
    objects = await old_grid.put_all(SIZES)
    await old_grid.client.backup_catalog(tmp_path / "backup")
    await old_grid.client.upgrade()
    await old_grid.client.reshape(clusters=THREE)
    if lost:
        await lose_catalog(old_grid)
    await old_grid.client.restore_catalog(tmp_path / "backup", replace=not lost)
    assert await formats(old_grid) == (2, 2)
    assert (await old_grid.client.status()).shape.clusters == THREE
    await old_grid.client.gc(grace=0)
    await old_grid.stop("red", "green")
    await old_grid.assert_reads(objects)


async def test_a_new_store_accepts_an_upgrade(grid):
    before = grid.state.descriptor
    assert await grid.client.upgrade() == 2
    after = grid.state.descriptor
    assert (after.shape, before.spares_v1_objects, after.spares_v1_objects) == (
        before.shape,
        True,
        False,
    )
    assert await grid.client.upgrade() == 2
    assert grid.state.descriptor == after
