"""gc frees all that is garbage, and nothing else."""

import asyncio
import shutil
from contextlib import suppress
from unittest.mock import AsyncMock

import pytest

from decastore import Client, LeaseExpired, NotFound
from decastore._repair import watch
from decastore_coordinator.catalog import schema
from decastore_coordinator.garbage import sweeps
from decastore_coordinator.recovery.registry import RegistrySync
from decastore_protocol.api import coordinator as api
from decastore_protocol.api import repair as repair_api
from decastore_protocol.api.batches import DELETE_OBJECTS
from decastore_protocol.errors import Unreachable
from decastore_protocol.runtime.tasks import cancel_all
from tests.support.clocks import TestClock
from tests.support.grid import STRIPE_BYTES, TOKEN, eventually, held_at, intercept, payload
from tests.support.shards import flip


@pytest.fixture
def clock(monkeypatch):
    """Returns a function that lets time pass."""
    return TestClock(monkeypatch).pass_time


async def test_after_rm_and_gc_the_nodes_and_the_catalog_are_as_they_began(grid, clock):
    kept = await grid.put_all([5, STRIPE_BYTES])
    before = grid.files()
    for size in (0, 10, 33 * STRIPE_BYTES, 5000):
        await grid.client.put("k", payload(size))
    await grid.client.delete("k")
    garbage_bytes = sum(grid.files().values()) - sum(before.values())
    waited = await grid.client.gc()
    assert waited.bytes_freed == 0 < waited.bytes_waiting
    assert (await grid.client.gc(grace=0, dry_run=True)).bytes_freed == waited.bytes_waiting
    assert (await grid.client.gc(grace=0)).bytes_freed == garbage_bytes
    assert grid.files() == before
    clock(sweeps.REMEMBER_ENDED_S + 1)
    await grid.client.gc()
    for table, count in ((schema.ENDED, 0), (schema.SEGMENTS, 2), (schema.HOLDINGS, 2)):
        assert len(await grid.state.catalog.page(table, 100)) == count
    await grid.cluster_check(kept)


async def test_a_reader_in_flight_outlives_a_delete(grid):
    data = payload(40 * STRIPE_BYTES)
    await grid.client.put("k", data)
    reading = grid.client.stream("k")
    first = await anext(reading)
    await grid.client.delete("k")
    await grid.client.gc()
    assert first + b"".join([piece async for piece in reading]) == data


async def test_what_a_cluster_missed_is_freed_when_it_returns_however_late(grid, clock):
    for key in ("deleted", "overwritten"):
        await grid.client.put(key, payload(STRIPE_BYTES))
    async with grid.without("red"):
        await grid.client.delete("deleted")
        await grid.client.put("overwritten", b"new")
        clock(10 * sweeps.REMEMBER_ENDED_S)
        assert (await grid.client.gc()).unreachable == ("red-1", "red-2", "red-3")
    assert [found.key async for found in grid.client.list()] == ["overwritten"]
    await grid.client.repair()
    await grid.client.reshape()
    clock(10 * sweeps.REMEMBER_ENDED_S)
    assert (await grid.client.gc(grace=0)).shards_unknown == 0
    assert len(grid.files()) == 4 + 4
    await grid.cluster_check({"overwritten": b"new"})


async def test_gc_leaves_a_live_upload_alone(grid):
    data = payload(STRIPE_BYTES)
    put, go_on = await held_at(grid, api.OFFER_UPLOAD, grid.client.put("k", data))
    assert (await grid.client.gc(grace=0)).bytes_freed == 0
    go_on()
    await put
    await grid.cluster_check({"k": data})


@pytest.mark.parametrize("collected", [False, True])
async def test_a_put_paused_past_its_lease_fails_and_is_freed(grid, clock, collected):
    put, go_on = await held_at(grid, api.OFFER_UPLOAD, grid.client.put("k", payload(STRIPE_BYTES)))
    clock(grid.settings.upload_lease + 1)
    if collected:
        assert (await grid.client.gc()).shards_freed == 12
    go_on()
    with pytest.raises(LeaseExpired):
        await put
    await grid.client.gc()
    assert not grid.files()
    with pytest.raises(NotFound):
        await grid.client.stat("k")


async def test_a_repair_paused_past_its_lease_does_its_work_again(grid, clock):
    objects = await grid.put_all([STRIPE_BYTES])
    await grid.wipe("red")
    repair, go_on = await held_at(grid, repair_api.FINISH, grid.client.repair())
    assert (await grid.client.gc(grace=0)).bytes_freed == 0
    clock(grid.settings.repair_lease + 1)
    await grid.client.gc(grace=0)
    go_on()
    assert (await repair).chunks_rebuilt == 2 * 36
    await grid.cluster_check(objects)


async def test_a_commit_or_a_delete_whose_reply_is_lost_happens_once(grid):
    async def lose_reply(request, real):
        undo()
        await real(request)
        async with Client(grid.url, TOKEN) as other:
            await other.put("k", b"later")
        raise Unreachable("The reply was lost.")

    for call, act in (
        (api.OFFER_UPLOAD, lambda: grid.client.put("k", b"earlier")),
        (DELETE_OBJECTS, lambda: grid.client.delete("k")),
    ):
        undo = intercept(grid.routes, call.path, lose_reply)
        await act()
        await grid.client.gc(grace=0)
        assert await grid.client.get("k") == b"later"


async def test_the_later_commit_wins_whatever_the_clock_says(grid, clock):
    sequences = []
    for data in (b"first", b"second"):
        version = (await grid.client.put("k", data)).version
        sequences.append((await grid.state.catalog.get(schema.MANIFESTS, version)).sequence)
        clock(-3600)
        await grid.stop(*grid.clusters)  # A restart makes the nodes learn the new time at once.
        await grid.start(*grid.clusters)
    await grid.client.gc(grace=0)
    assert await grid.client.get("k") == b"second"
    assert sequences[0] < sequences[1]


@pytest.mark.parametrize("table", [schema.MANIFESTS, schema.SEGMENTS], ids=lambda t: t.name)
async def test_gc_deletes_nothing_that_a_cut_catalog_has_lost(grid, table):
    await grid.put_all([10, STRIPE_BYTES])
    before = grid.files()
    async for name, _ in grid.state.catalog.walk(table):
        await grid.state.catalog.delete(table, name)
    assert (await grid.client.gc(grace=0)).shards_unknown == 4 + 12
    assert grid.files() == before


async def test_gc_deletes_nothing_that_is_newer_than_the_catalog(
    grid, clock, tmp_path, monkeypatch
):
    """The old catalog has an upload that was open, and a placement that has since been left."""
    await grid.put_all([STRIPE_BYTES])
    put, go_on = await held_at(grid, api.OFFER_UPLOAD, grid.client.put("open", payload(5000)))
    (tmp_path / "old").mkdir()
    for path in grid.root.glob("catalog.sqlite*"):
        shutil.copy(path, tmp_path / "old")
    go_on()
    await put
    await grid.put_all([7, 7000])
    await grid.client.drain("red-1")
    await grid.client.gc(grace=0)
    before = [node.shard_files() for node in grid.nodes.values()]
    await grid.stop_coordinator()
    shutil.copytree(tmp_path / "old", grid.root, dirs_exist_ok=True)
    clock(grid.settings.upload_lease + 1)
    monkeypatch.setattr(RegistrySync, "exchange", AsyncMock())  # No node reveals that it is old.
    await grid.start_coordinator()
    for _ in range(2):
        assert (await grid.client.gc(grace=0)).shards_unknown > 0
    assert [node.shard_files() for node in grid.nodes.values()] == before


async def test_the_worker_scrubs_and_collects_by_itself(grid, monkeypatch):
    monkeypatch.setattr(watch, "SURVEY_EVERY_S", 0.05)
    objects = await grid.put_all([STRIPE_BYTES])
    before = grid.files()
    worker = asyncio.ensure_future(grid.client.watch(scrub_every=0.3, gc_every=0.3, gc_grace=0))
    flip(grid.nodes["red-1"].shard_files()[0], -1)
    await grid.client.put("k", b"garbage")
    await grid.client.delete("k")

    async def as_before():
        with suppress(FileNotFoundError):
            return await grid.client.traffic() and grid.files() == before

    await eventually(as_before)
    await cancel_all([worker])
    assert (await grid.client.scrub(dry_run=True)).corrupt == 0
    await grid.cluster_check(objects)
