"""Reads and writes while nodes and clusters are down."""

import asyncio
from contextlib import asynccontextmanager
from itertools import combinations

import pytest

from decastore import Client, DataUnavailable, WriteRefused
from decastore_coding.codes import ProductCode
from decastore_protocol.api.node import READ_PATH
from decastore_protocol.errors import NoAnswer
from decastore_protocol.formats.shard import decode_head
from decastore_protocol.net.http_client import HttpTransport
from tests.support.grid import STRIPE_BYTES, TOKEN, payload, running_grid

SIZES = [0, 1, 5000, 2 * STRIPE_BYTES + 1]


async def test_each_of_the_66_node_pairs_can_be_lost(grid):
    objects = await grid.put_all([10, STRIPE_BYTES])
    assert (await grid.client.status()).tolerates.nodes == 2
    pairs = list(combinations(grid.nodes, 2))
    assert len(pairs) == 66
    for pair in pairs:
        async with grid.without(*pair):
            await grid.assert_reads(objects)


@pytest.mark.parametrize(
    ("nodes", "settings", "tolerated"),
    [
        (3, {}, 2),
        (3, {"spread": True}, 3),
        (1, {}, 1),
        ((1, 2, 4, 11), {}, 1),
        (9, {}, 3),
        (3, {"code": ProductCode(14, 12, 16, 14)}, 2),
        (3, {"code": ProductCode(10, 8, 10, 9)}, 2),
        (2, {"code": ProductCode(7, 4, 5, 3), "clusters": ("no", "01", "x")}, 2),
    ],
)
async def test_each_cluster_can_be_lost_and_holds_only_its_color(
    tmp_path, nodes, settings, tolerated
):
    async with running_grid(tmp_path, nodes, **settings) as grid:
        objects = await grid.put_all(SIZES)
        status = await grid.client.status()
        assert (status.health, status.tolerates.clusters) == ("healthy", 1)
        assert status.tolerates.nodes == tolerated
        await grid.cluster_check(objects)
        for node in grid.nodes.values():
            for path in node.shard_files():
                header = decode_head(path.read_bytes())
                clusters = set(map(header.stripe.profile.cluster_of, header.positions))
                assert clusters == {node.cluster}


async def test_with_two_clusters_down_get_says_which_and_leaves_no_file(grid, tmp_path):
    objects = await grid.put_all([STRIPE_BYTES])
    (out := tmp_path / "out").mkdir()
    (out / "kept").write_bytes(b"before")
    async with grid.without("red", "blue"):
        for name in ("new", "kept"):
            with pytest.raises(DataUnavailable) as caught:
                await grid.client.get_file(f"object-{STRIPE_BYTES}", out / name)
        assert "lost 72 of 144 chunks" in str(caught.value)
        assert "Clusters red and blue are down" in str(caught.value)
        assert (await grid.client.status()).health == "unavailable"
    assert {path.name: path.read_bytes() for path in out.iterdir()} == {"kept": b"before"}
    await grid.assert_reads(objects)


async def test_a_put_with_a_cluster_down_is_flagged_and_filled_in_later(old_grid):
    grid = old_grid
    objects = {"small": payload(10), "large": payload(2 * STRIPE_BYTES + 1)}
    async with grid.without("green"):
        for key, data in objects.items():
            result = await grid.client.put(key, data)
            assert result.degraded
            assert all(name.startswith("green") for name in result.missing_nodes)
        await grid.assert_reads(objects)
    status = await grid.client.status()
    assert (status.health, status.tolerates.clusters) == ("degraded", 0)
    assert (await grid.client.repair()).chunks_rebuilt == 1 + 3 * 36
    assert (await grid.client.status()).health == "healthy"
    await grid.cluster_check(objects)


async def test_a_put_that_would_not_be_safe_commits_nothing(grid):
    await grid.client.put("k", b"old")
    async with grid.without("red"):
        with pytest.raises(WriteRefused, match=r"full put was required.\nCluster red is"):
            await grid.client.put("k", payload(STRIPE_BYTES), require_full=True)
    async with grid.without("red", "yellow"):
        with pytest.raises(WriteRefused, match="Clusters red and yellow are"):
            await grid.client.put("k", payload(STRIPE_BYTES))
    assert await grid.client.get("k") == b"old"
    assert (await grid.client.status()).health == "healthy"


async def test_a_put_is_refused_until_every_cluster_has_a_node(tmp_path):
    async with running_grid(tmp_path, (3, 1, 1, 0)) as grid:
        with pytest.raises(WriteRefused, match="Cluster yellow is without any node"):
            await grid.client.put("k", b"data")
        assert (await grid.client.status()).tolerates.clusters == 0
        await grid.add("yellow-1", "yellow")
        await grid.cluster_check(await grid.put_all(SIZES))


async def test_a_cluster_can_die_in_the_middle_of_a_put_or_a_get(old_grid):
    grid = old_grid
    data = payload(40 * STRIPE_BYTES)

    async def dying():
        yield data[: 10 * STRIPE_BYTES]
        await grid.stop("blue")
        yield data[10 * STRIPE_BYTES :]

    assert (await grid.client.put("k", dying())).degraded
    await grid.start("blue")
    assert 30 <= (await grid.client.repair()).stripes < 40
    reading = grid.client.stream("k")
    first = await anext(reading)
    await grid.stop("red")
    assert first + b"".join([piece async for piece in reading]) == data


async def test_nodes_that_fail_one_read_while_they_answer_others_are_asked_again(grid):
    """As on a crowded link, where new connections time out and those that exist work."""

    class Crowded(HttpTransport):
        @asynccontextmanager
        async def post(self, url, headers, body, stall_s):
            if url.endswith(READ_PATH) and url not in failed:
                failed.add(url)
                await asyncio.sleep(0.5)
                raise NoAnswer(f"{url} did not answer in time.")
            async with super().post(url, headers, body, stall_s) as reply:
                yield reply

    data, failed = payload(2 * STRIPE_BYTES), set()
    await grid.client.put("k", data)
    async with Client(grid.url, TOKEN, transport=Crowded()) as client:
        assert await client.get("k") == data
    assert len(failed) == 12
