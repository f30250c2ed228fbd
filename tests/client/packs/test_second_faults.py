"""Shared blobs, when two things go wrong at once."""

import asyncio
import errno
import sqlite3
from contextlib import contextmanager

import pytest

from decastore_coordinator.objects import commit_records
from decastore_node.disk import Disk
from tests.support.grid import payload
from tests.support.packs import blobs_on, copy, put_packed, read_all, small_objects
from tests.support.recovery import caught_up, hold_once, keys, lose_catalog
from tests.support.sick_disks import DiskFaults

pytestmark = pytest.mark.usefixtures("quick_recovery")
DATA = payload(30_000)


async def cut_before_seals(monkeypatch, work):
    """As if the coordinator had died between the catalog and the nodes."""
    arrived, _ = hold_once(monkeypatch, commit_records, "announce_commits")
    task = asyncio.ensure_future(work)
    await arrived.wait()
    task.cancel()
    await asyncio.wait([task])


@pytest.mark.parametrize("kind", ["moved", "packed"])
async def test_gc_keeps_what_a_rebuild_found_too_little_of(grid, kind):
    if kind == "packed":
        objects = await put_packed(grid, small_objects(20))
        await grid.client.delete("small/000")
        del objects["small/000"]
    else:
        await grid.client.put("a", DATA)
        await copy(grid, "a", "b", move=True)
        objects = {"b": DATA}
    await grid.stop("red", "green")
    await grid.client.status()
    for node in grid.pick("red", "green"):
        await grid.client.retire(node.name)
    await grid.state.registry.exchange()
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    await caught_up(grid)
    await grid.client.gc(grace=0)
    await grid.start("red", "green")
    await grid.client.rebuild_catalog()
    await grid.assert_reads(objects)


@pytest.mark.parametrize("kind", ["moved", "packed"])
async def test_a_restore_after_a_cut_commit_keeps_the_old_or_the_new(
    grid, monkeypatch, tmp_path, kind
):
    await grid.client.put("a", DATA)
    work = {
        "moved": lambda: copy(grid, "a", "b", move=True),
        "packed": lambda: put_packed(grid, {"a": b"new", "other": b"x"}),
    }[kind]()
    await cut_before_seals(monkeypatch, work)
    before = await read_all(grid)
    await grid.client.backup_catalog(tmp_path / "backup")
    await grid.client.restore_catalog(tmp_path / "backup", replace=True)
    await caught_up(grid)
    before.pop("other", None)  # It was never acknowledged, and replaced nothing.
    assert await read_all(grid) == before


async def test_what_a_cut_commit_left_visible_survives_gc_and_restore(grid, monkeypatch, tmp_path):
    objects = small_objects(20)
    await cut_before_seals(monkeypatch, put_packed(grid, objects))
    await grid.client.gc(grace=0)
    await grid.client.repair()
    await grid.client.pack()
    assert await read_all(grid) == objects
    await grid.client.backup_catalog(tmp_path / "backup")
    await grid.client.restore_catalog(tmp_path / "backup", replace=True)
    await caught_up(grid)
    assert await keys(grid) == set(objects)


async def test_a_move_on_full_disks_never_leaves_neither(grid, monkeypatch):
    await grid.client.put("a", DATA)
    await cut_before_seals(monkeypatch, copy(grid, "a", "b", move=True))
    with DiskFaults(monkeypatch).failing("*/drafts/*", ("create",), errno.ENOSPC):
        await grid.client.gc()
    await grid.client.gc()
    await grid.client.repair()
    assert await grid.client.get("b") == DATA
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    assert await read_all(grid) == {"b": DATA}


async def test_rm_of_packed_objects_works_on_full_disks(grid, monkeypatch):
    @contextmanager
    def full(disk, path, *, create):  # The reserve leaves room for the journal of one row.
        with real(disk, path, create=create) as table:
            yield table
            if table.total_changes > (not (disk.root / "seals.reserve").exists()):
                error = sqlite3.OperationalError("database or disk is full")
                error.sqlite_errorcode = sqlite3.SQLITE_FULL
                raise error

    await put_packed(grid, small_objects(5))
    real = Disk.database
    monkeypatch.setattr(Disk, "database", full)
    with DiskFaults(monkeypatch).failing("*/drafts/*", ("create",), errno.ENOSPC):
        await asyncio.gather(*map(grid.client.delete, small_objects(5)))
        assert (await grid.client.gc(grace=0)).unreachable == ()
    assert not blobs_on(grid)


async def test_a_move_does_not_make_intact_copies_count_as_lost(grid):
    await grid.client.put("a", b"small")
    async with grid.without("red", "green", "blue"):
        await grid.client.status()
        await copy(grid, "a", "b", move=True)
    await grid.stop("yellow")
    assert await grid.client.get("b") == b"small"


async def test_a_copy_does_not_cost_its_source_the_loss_of_a_cluster(grid):
    await grid.client.put("a", DATA)
    async with grid.without("red"):
        await grid.client.status()
        await copy(grid, "a", "b", move=True)
    async with grid.without("green"):
        await grid.assert_reads({"b": DATA})


async def test_the_origin_of_a_packed_copy_can_be_freed_after_a_rebuild(grid):
    origin = (await grid.client.put("a", b"one")).version
    await grid.client.put("c", b"two")
    await copy(grid, "a", "b", move=True)
    await grid.client.gc(grace=0)
    await grid.client.pack()
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    await grid.client.rebuild_catalog(discard_unsealed=True)
    await grid.client.gc(grace=0)
    assert origin not in blobs_on(grid)


async def test_a_drained_node_does_not_bring_back_a_large_object(grid):
    version = (await grid.client.put("a", DATA)).version
    await copy(grid, "a", "b")
    keeper = next(n.name for n in grid.nodes.values() if any(n.path.glob(f"seals/*/{version}")))
    await grid.client.drain(keeper)
    async with grid.without(keeper):
        await grid.client.status()
        await grid.client.delete("a")
        await grid.client.gc(grace=0)
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    assert await keys(grid) == {"b"}
