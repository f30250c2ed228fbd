"""Stores that survive a cluster and a node, or two clusters, and keep that as nodes come and go."""

from itertools import combinations

from decastore_protocol.limits import default_clusters
from tests.support.grid import STRIPE_BYTES, payload, running_grid
from tests.support.shapes import lose

OBJECTS = {"coded": payload(STRIPE_BYTES), "small": b"copies"}


async def put_all(grid):
    return [(await grid.client.put(key, data)).survives for key, data in OBJECTS.items()]


async def margin(grid):
    return (await grid.client.status()).tolerates.nodes_after_cluster


async def survives_every_cluster_and_node(grid):
    for cluster in grid.clusters:
        async with grid.without(cluster):
            for name in [node.name for node in grid.nodes.values() if node.running]:
                async with grid.without(name):
                    await grid.assert_reads(OBJECTS)


async def test_the_default_store_has_no_margin_and_says_so(grid):
    assert (await put_all(grid))[0] == "cluster"
    assert await margin(grid) == 0


async def test_a_store_survives_every_cluster_with_every_node_and_repairs_both(tmp_path):
    async with running_grid(tmp_path, survive="cluster+node") as grid:
        assert (await put_all(grid))[0] == "cluster+node"
        status = await grid.client.status()
        assert (status.shape.code, status.tolerates.nodes_after_cluster) == ("12,10x9,7", 1)
        assert not status.needs_attention
        await survives_every_cluster_and_node(grid)
        await grid.wipe("red", "blue-2")
        assert not (await grid.client.repair()).left_undone
        assert await margin(grid) == 1


async def test_a_store_survives_any_two_clusters_and_still_takes_puts(tmp_path):
    shape = {"clusters": default_clusters(6), "survive": "2-clusters"}
    async with running_grid(tmp_path, 1, **shape) as grid:
        assert await put_all(grid) == ["2-clusters"] * 2
        assert (await grid.client.status()).tolerates.clusters == 2
        for pair in combinations(grid.clusters, 2):
            async with grid.without(*pair):
                await grid.assert_reads(OBJECTS)
        await lose(grid, "red", "green")
        assert (await grid.client.put("late", OBJECTS["coded"])).survives == "cluster"
        await grid.stop("blue")
        await grid.assert_reads({"late": OBJECTS["coded"]})


async def test_a_repair_and_a_drain_keep_the_margin_where_nodes_allow(tmp_path):
    async with running_grid(tmp_path, 5, survive="cluster+node") as grid:
        await put_all(grid)
        await grid.stop("red-1")
        assert not (await grid.client.repair()).left_undone
        assert not (await grid.client.drain("blue-2")).left_undone
        await grid.stop("blue-2")
        assert await margin(grid) == 1
        await grid.stop("green", "red-2")
        await grid.assert_reads(OBJECTS)


async def test_a_drain_says_when_they_do_not_and_a_rebalance_restores_it(tmp_path):
    async with running_grid(tmp_path, survive="cluster+node") as grid:
        await put_all(grid)
        [note] = (await grid.client.drain("red-1")).left_undone
        assert "do not survive cluster+node" in note
        status = await grid.client.status()
        assert status.tolerates.nodes_after_cluster == 0
        assert any("cluster+node" in note for note in status.notes)
        await grid.add("red-4", "red")
        assert not (await grid.client.rebalance()).left_undone
        assert await margin(grid) == 1
