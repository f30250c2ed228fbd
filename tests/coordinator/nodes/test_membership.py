"""A node's identity is in its data folder, whatever address or name it is started with."""

import shutil

import pytest
from msgspec.structs import replace

from decastore import Conflict, InvalidRequest, SettingsError
from decastore_coding.codes import ProductCode
from decastore_coordinator.bootstrap import open_store
from decastore_coordinator.catalog import schema
from decastore_coordinator.settings import CoordinatorSettings
from decastore_protocol.errors import UnknownFormat
from tests.support.grid import STRIPE_BYTES, GridNode, running_grid


def snapshot(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


async def test_nodes_that_swap_ports_keep_their_data(grid):
    objects = await grid.put_all([STRIPE_BYTES])
    first, second = grid.pick("red-1", "blue-1")
    await grid.stop("red-1", "blue-1")
    first.port, second.port = (int(node.url.rpartition(":")[2]) for node in (second, first))
    await grid.start("red-1", "blue-1")
    assert (await grid.client.status()).health == "healthy"
    await grid.cluster_check(objects)


async def test_a_clone_and_a_stranger_are_refused_and_left_untouched(grid, tmp_path):
    objects = await grid.put_all([STRIPE_BYTES])
    shutil.copytree(grid.nodes["red-1"].path, tmp_path / "clone")
    async with running_grid(tmp_path / "other", nodes=1) as other:
        await other.put_all([STRIPE_BYTES])
    for path, cause in ((tmp_path / "clone", "a copy"), (other.nodes["red-1"].path, "belongs to")):
        before = snapshot(path)
        grid.nodes["odd"] = GridNode("red-7", "red", path)
        with pytest.raises(Conflict, match=cause):
            await grid.start("red-7")
        await grid.stop("red-7")
        del grid.nodes["odd"]
        assert snapshot(path) == before
    assert len((await grid.client.status()).nodes) == 12
    await grid.cluster_check(objects)


async def test_a_name_in_use_and_an_unknown_cluster_are_refused(old_grid, tmp_path):
    grid = old_grid
    with pytest.raises(InvalidRequest, match="no cluster 'mauve'"):
        await grid.add("mauve-1", "mauve")
    await grid.stop("mauve")
    grid.nodes["twin"] = GridNode("red-1", "red", tmp_path / "twin")
    with pytest.raises(Conflict, match="Another node called red-1"):
        await grid.start_node(grid.nodes["twin"], init=True)


async def test_a_store_keeps_its_shape_and_refuses_a_later_format(grid):
    catalog = grid.state.catalog
    assert await open_store(catalog, CoordinatorSettings(data=grid.root)) == grid.state.store
    with pytest.raises(SettingsError, match="cannot turn into 10,8x10,9"):
        await open_store(
            catalog, CoordinatorSettings(data=grid.root, code=ProductCode(10, 8, 10, 9))
        )
    form = await catalog.get(schema.FORMAT, "")
    await catalog.put(schema.FORMAT, "", replace(form, version=9))
    with pytest.raises(UnknownFormat, match="version 9"):
        await open_store(catalog, grid.settings)
