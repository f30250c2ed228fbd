"""A put that stays open while its nodes restart, stall, rot or are drained."""

import asyncio

import pytest

from decastore import WriteRefused
from decastore._data import stripe_writer
from decastore_coordinator.catalog import schema
from decastore_coordinator.objects import uploads
from decastore_protocol.api import coordinator as api
from decastore_protocol.api import node as node_api
from decastore_protocol.formats.shard import decode_head
from tests.coordinator.placement.test_detours import DATA, put_across
from tests.support.grid import STRIPE_BYTES, eventually, intercept, running_grid
from tests.support.shards import flip


@pytest.fixture(autouse=True)
def no_put_is_short(monkeypatch):
    monkeypatch.setattr(stripe_writer, "FRESH_SEGMENT_S", -1)


def stepwise(*events):
    """Pieces of DATA. Each event runs after a stripe, and a pause in which to store it."""

    async def pieces():
        for number, event in enumerate(events):
            yield DATA[number * STRIPE_BYTES : (number + 1) * STRIPE_BYTES]
            await asyncio.sleep(1.5)
            await event()
        yield DATA[len(events) * STRIPE_BYTES :]

    return pieces()


async def test_a_put_with_two_nodes_down_uses_nodes_that_have_come_back(grid):
    for node in grid.nodes.values():
        node.port = int(node.url.rpartition(":")[2])  # As real nodes do, they restart in place.

    async def swap(stripes, back, away):
        async def stored():
            files = [path for node in grid.nodes.values() for path in node.shard_files()]
            heads = [decode_head(path.read_bytes()) for path in files]
            return sum(len(head.positions) for head in heads) >= 144 * stripes

        await eventually(stored)  # A busy machine may need longer than the pause between steps.
        await grid.start(*back)
        await grid.stop(*away)

    pieces = stepwise(
        lambda: swap(1, (), ("red-1", "green-1")),
        lambda: swap(2, ("red-1", "green-1"), ("red-2", "green-2")),
        lambda: swap(3, ("red-2", "green-2"), ("red-3", "green-3")),
    )
    assert not (await grid.client.put("k", pieces)).degraded


async def test_a_put_leaves_nothing_on_nodes_that_were_drained_meanwhile(grid):
    async def drain():
        await grid.client.drain("red-1")
        await grid.client.drain("green-1")

    assert not (await put_across(grid, drain, require_full=True)).degraded
    await grid.stop("red-1", "green-1")  # "When it is done the node can be stopped."
    await grid.cluster_check({"k": DATA})


async def test_a_put_across_a_migration_to_new_nodes_can_be_read(tmp_path):
    async with running_grid(tmp_path, 1) as grid:
        await grid.client.put("k", b"old")

        async def migrate():
            for cluster in ("red", "green"):
                await grid.add(f"{cluster}-2", cluster)
                await grid.client.drain(f"{cluster}-1")

        expected = DATA
        try:
            await grid.client.put("k", stepwise(migrate), require_full=True)
        except WriteRefused:
            expected = b"old"
        await grid.stop("red-1", "green-1")
        await grid.assert_reads({"k": expected})


async def test_a_substitute_that_drops_its_own_chunks_is_noticed(grid):
    async def fail():
        await grid.stop("red-1")
        for name in ("red-2", "red-3"):
            flip(grid.nodes[name].shard_files()[0], 30)

    result = await put_across(grid, fail)
    report = await grid.client.scrub(dry_run=True)
    assert result.degraded or not (report.missing or report.corrupt), report.missing


async def test_a_full_put_outlasts_one_stall_of_the_substitutes(grid, monkeypatch):
    monkeypatch.setattr(stripe_writer, "WRITE_PATIENCE_S", 0.5)

    async def late(request, real):
        await asyncio.sleep(1.0)
        return await real(request)

    async def stall():
        undos[:] = [
            node.intercept(node_api.WRITE_PATH, late) for node in grid.pick("red-2", "red-3")
        ]

    async def recover():
        await asyncio.sleep(1.5)
        for undo in undos:
            undo()

    undos = []
    pieces = stepwise(lambda: grid.stop("red-1"), stall, recover)
    assert not (await grid.client.put("k", pieces, require_full=True)).degraded


async def test_a_renewal_does_not_make_an_old_upload_fresh(grid, monkeypatch):
    """As a client of the first release, which does not probe before it commits."""
    monkeypatch.setattr(stripe_writer, "FRESH_SEGMENT_S", 600)
    await grid.client.put("k", b"old")

    async def commit(request, real):
        [(version, _)] = [each async for each in grid.state.catalog.walk(schema.UPLOADS)]
        await asyncio.sleep(1)
        await grid.state.membership.probe()  # As good as a heartbeat from each.
        await grid.stop("red", "green")
        await uploads.extend(grid.state, api.ExtendUpload(version, None))
        return await real(request)

    intercept(grid.routes, api.OFFER_UPLOAD.path, commit)
    with pytest.raises(WriteRefused):
        await grid.client.put("k", DATA)
