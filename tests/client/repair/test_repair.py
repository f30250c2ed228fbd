"""Repair, with its traffic counted on both sides."""

import asyncio

import pytest

from decastore import NotFound
from decastore_coding.codes import ProductCode
from decastore_protocol.api.repair import CLAIM
from decastore_protocol.formats.shard import decode_head, head_size
from tests.support.grid import CHUNK_BYTES, SMALL_BYTES, STRIPE_BYTES, intercept, running_grid


def chunks_on(nodes):
    """The chunk bytes of every shard, by file name and positions."""
    files = ((path.name, path.read_bytes()) for node in nodes for path in node.shard_files())
    return {(name, decode_head(data).positions): data[head_size(data) :] for name, data in files}


async def counted_repair(grid, **options):
    chunks_before, bytes_before = await grid.served()
    report = await grid.client.repair(**options)
    chunks, size_bytes = await grid.served()
    assert report.chunks_read == chunks - chunks_before == sum(f.chunks for f in report.flows)
    assert report.bytes_read == size_bytes - bytes_before == sum(f.bytes for f in report.flows)
    return report


@pytest.mark.parametrize(
    ("code", "bound", "cluster_reads"),
    [("12,10x12,10", 24, 2.8), ("14,12x16,14", 48, 3.0), ("10,8x10,9", 20, 3.0)],
)
async def test_each_cluster_is_rebuilt_within_its_reads(tmp_path, code, bound, cluster_reads):
    async with running_grid(tmp_path, code=ProductCode.parse(code)) as grid:
        objects = await grid.put_all([3 * STRIPE_BYTES + 17])
        for cluster in grid.clusters:
            original = chunks_on(grid.pick(cluster))
            await grid.wipe(cluster)
            report = await counted_repair(grid)
            assert chunks_on(grid.pick(cluster)) == original
            assert report.bytes_written == sum(map(len, original.values()))
            assert report.chunks_read / report.chunks_rebuilt <= cluster_reads
            assert (report.bound, report.bound_applies) == (bound, True)
            assert {flow.target for flow in report.flows} == {cluster}
            assert cluster not in {flow.source for flow in report.flows}
            assert (await counted_repair(grid)).bytes_read == 0
        await grid.cluster_check(objects)
        assert len(await grid.client.traffic()) == 4


async def test_each_node_is_rebuilt_from_about_half_of_what_reed_solomon_reads(grid):
    await grid.put_all([2 * STRIPE_BYTES])
    for name in list(grid.nodes):
        await grid.wipe(name)
        report = await counted_repair(grid, nodes=[name])
        assert report.chunks_rebuilt == 24
        assert report.chunks_read / 24 == pytest.approx(report.reads_per_chunk, abs=1e-4)
        assert report.reads_per_chunk <= 4.4
        assert report.reed_solomon.code == "RS(12,9)"
        assert report.reed_solomon.bytes_read == 2 * STRIPE_BYTES
    assert (await grid.client.traffic(1)) == (report,)


async def test_padding_survives_repair_after_repair(grid):
    edges = (1, SMALL_BYTES, 30 * 100, STRIPE_BYTES, STRIPE_BYTES + 100)
    objects = await grid.put_all({edge + step for edge in edges for step in (-1, 0, 1)})
    original = chunks_on(grid.nodes.values())
    for cluster in grid.clusters:
        await grid.wipe(cluster)
        await grid.client.repair()
    assert chunks_on(grid.nodes.values()) == original
    await grid.assert_reads(objects)


async def test_a_dead_node_is_rebuilt_onto_its_cluster_and_new_data_avoids_it(grid):
    objects = await grid.put_all([10, 2 * STRIPE_BYTES])
    await grid.stop("red-1")
    assert (await grid.client.status()).health == "degraded"
    assert (await counted_repair(grid)).left_undone == ()
    status = await grid.client.status()
    assert (status.health, status.tolerates.clusters) == ("healthy", 1)
    assert any("crowded" in note for note in status.notes)
    assert not (await grid.client.put("later", bytes(STRIPE_BYTES))).degraded
    await grid.stop("blue")
    await grid.assert_reads(objects)


async def test_losses_in_two_colors_are_repaired_and_the_bound_is_not_claimed(grid):
    objects = await grid.put_all([STRIPE_BYTES])
    await grid.wipe("red-1", "blue-2")
    report = await counted_repair(grid)
    assert (report.chunks_rebuilt, report.bound_applies) == (24, False)
    await grid.cluster_check(objects)


async def test_a_cluster_with_no_live_node_waits_and_status_promises_no_more(grid):
    objects = await grid.put_all([10, STRIPE_BYTES])
    await grid.stop("red")
    report = await counted_repair(grid)
    assert report.bytes_read == 0
    assert "Cluster red has no live node" in report.left_undone[0]
    assert (await grid.client.status()).tolerates.clusters == 0
    await grid.wipe("red")
    assert (await grid.client.status()).tolerates.clusters == 0
    await grid.client.repair()
    assert (await grid.client.status()).tolerates.clusters == 1
    await grid.cluster_check(objects)


async def test_what_cannot_be_decoded_is_named_and_kept(grid):
    objects = await grid.put_all([10, STRIPE_BYTES])
    async with grid.without("red", "green", "blue-1"):
        report = await grid.client.repair()
    assert [lost.key for lost in report.unrecoverable] == [f"object-{STRIPE_BYTES}"]
    await grid.cluster_check(objects)


async def test_a_dry_run_predicts_the_repair_and_changes_nothing(grid):
    await grid.put_all([10, 3 * STRIPE_BYTES])
    await grid.wipe("yellow")
    planned = await grid.client.repair(dry_run=True)
    assert await grid.served() == (0, 0)
    assert not await grid.client.traffic()
    assert (await grid.client.repair()).flows == planned.flows != ()


async def test_a_repair_keeps_to_the_nodes_it_was_given(grid):
    await grid.put_all([STRIPE_BYTES])
    await grid.wipe("red-1", "green-1")
    assert (await grid.client.repair(clusters=["Green"])).bytes_written == 12 * CHUNK_BYTES
    assert not grid.nodes["red-1"].shard_files()
    with pytest.raises(NotFound, match="no node 'red-9'"):
        await grid.client.repair(nodes=["red-9"])


async def test_deleted_objects_are_not_repaired(grid):
    await grid.put_all([STRIPE_BYTES])
    await grid.client.delete(f"object-{STRIPE_BYTES}")
    await grid.wipe("red")
    assert (await grid.client.status()).health == "healthy"
    assert (await counted_repair(grid)).bytes_read == 0


async def test_two_repairs_at_once_do_each_segment_once(grid):
    objects = await grid.put_all(range(3000, 3040))
    await grid.wipe("blue")
    reports = await asyncio.gather(grid.client.repair(), grid.client.repair())
    assert sum(report.chunks_rebuilt for report in reports) == 40 * 36
    await grid.cluster_check(objects)


async def test_a_holding_that_fits_one_claim_is_not_claimed_again(grid):
    await grid.put_all([STRIPE_BYTES])
    await grid.wipe("red-1")
    claims = []

    async def note(request, real):
        claims.append(request)
        return await real(request)

    intercept(grid.routes, CLAIM.path, note)
    assert (await grid.client.repair()).stripes == len(claims) == 1
