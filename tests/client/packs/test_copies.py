"""Copies and moves share their source's blob, which lives for as long as any of them does."""

import pytest

from decastore import Conflict, InvalidRequest, NotFound
from decastore._bulk.copier import Copy, copy_objects
from decastore._bulk.deleter import delete_objects
from decastore._data.object_reader import ObjectReader
from decastore_coordinator.catalog import schema
from decastore_protocol.api import coordinator as api
from decastore_protocol.api.batches import COPY_OBJECTS
from decastore_protocol.api.node import PUT_SEAL
from decastore_protocol.errors import Unreachable
from decastore_protocol.formats.records import SegmentName
from tests.support.grid import intercept, payload
from tests.support.packs import blobs_on, copy, put_packed, read_all, rows, small_objects, stream_of
from tests.support.recovery import keys, lose_catalog

DATA = payload(150_000)


async def test_a_blob_outlives_its_source_and_goes_with_its_last_copy(grid):
    await grid.client.put("a", DATA, metadata={"kept": "yes"})
    [blob] = blobs_on(grid)
    assert (await copy(grid, "a", "b")).metadata == {"kept": "yes"}
    await copy(grid, "b", "c", move=True)
    await grid.client.delete("a")
    assert (await grid.client.gc(grace=0)).shards_freed == 0
    assert blobs_on(grid) == {blob} and await keys(grid) == {"c"}
    await grid.wipe("red")
    assert (await grid.client.repair()).chunks_rebuilt == 2 * 36
    assert (await grid.client.scrub(dry_run=True)).missing == 0
    await grid.client.delete("c")
    assert (await grid.client.gc(audit=False)).bytes_waiting > len(DATA)
    await grid.client.gc(grace=0, audit=False)
    assert not grid.files() and not await rows(grid, schema.SEGMENTS)


async def test_a_copy_is_rebuilt_from_the_nodes_and_its_deleted_source_is_not(grid, tmp_path):
    await grid.client.put("a", DATA)
    await grid.client.backup_catalog(tmp_path / "backup")
    await copy(grid, "a", "b", move=True)
    await grid.client.gc(grace=0)
    await grid.client.restore_catalog(tmp_path / "backup", replace=True)
    assert await read_all(grid) == {"b": DATA}
    await lose_catalog(grid)
    assert (await grid.client.rebuild_catalog(discard_unsealed=True)).unsealed_versions == 0
    await grid.client.gc(grace=0)
    assert await read_all(grid) == {"b": DATA}


async def test_a_move_whose_seals_reach_no_node_leaves_the_source_recoverable(grid, monkeypatch):
    async def refuse(request, real):
        raise Unreachable("The disk is busy.")

    monkeypatch.setattr("decastore._coordinators.PATIENCE_S", 0)
    await grid.client.put("a", DATA)
    undo = [node.intercept(PUT_SEAL.path, refuse) for node in grid.nodes.values()]
    with pytest.raises(Unreachable):
        await copy(grid, "a", "b", move=True)
    for each in undo:
        each()
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    assert await read_all(grid) == {"a": DATA}


async def test_a_move_whose_reply_is_lost_succeeds_once(grid):
    async def lose_reply(request, real):
        undo()
        await real(request)
        await grid.client.put("a", b"later")
        raise Unreachable("The reply was lost.")

    await grid.client.put("a", DATA)
    undo = intercept(grid.routes, COPY_OBJECTS.path, lose_reply)
    assert (await copy(grid, "a", "b", move=True)).size == len(DATA)
    assert await read_all(grid) == {"a": b"later", "b": DATA}


async def test_a_source_that_has_changed_is_neither_copied_nor_deleted(grid):
    session = grid.client._session
    await grid.client.put("a", b"old")
    old = (await ObjectReader.open(session, "default", "a")).manifest
    await grid.client.put("a", b"new")
    asked = stream_of([Copy(old, "default", "b"), Copy(old, "default", "")])
    outcomes = {c.key: type(e) async for c, e in copy_objects(session, asked, move=True)}
    assert outcomes == {"b": Conflict, "": InvalidRequest}
    doomed = stream_of([("default", "a", old.version)])
    assert [type(error) async for _, error in delete_objects(session, doomed)] == [Conflict]
    with pytest.raises(InvalidRequest, match="onto itself"):
        await copy(grid, "a", "a", move=True)
    assert await read_all(grid) == {"a": b"new"}


async def test_in_an_outage_a_copy_gets_bytes_of_its_own_and_a_move_does_not(grid):
    await grid.client.put("a", DATA)
    await grid.stop("red")
    await grid.client.status()
    await copy(grid, "a", "moved", move=True)
    assert len(blobs_on(grid)) == 1
    await copy(grid, "moved", "copied")
    await grid.stop("blue")
    await grid.assert_reads({"copied": DATA})


async def test_in_format_1_the_bytes_are_copied(old_grid):
    await old_grid.client.put("a", DATA, metadata={"kept": "yes"})
    assert (await copy(old_grid, "a", "b", move=True)).metadata == {"kept": "yes"}
    assert len(blobs_on(old_grid)) == 2 and await read_all(old_grid) == {"b": DATA}


async def test_copies_in_a_pack_keep_sharing_their_bytes_when_it_is_compacted(grid):
    objects = await put_packed(grid, small_objects(10))
    await copy(grid, "small/005", "twin")
    await copy(grid, "small/006", "moved", move=True)
    assert (await grid.client.pack()).objects_packed == 0
    await grid.client.delete("small/000")
    assert (await grid.client.pack()).objects_packed == 10
    session = grid.client._session
    first, second = [await ObjectReader.open(session, "default", k) for k in ("small/005", "twin")]
    assert first.manifest.extents == second.manifest.extents
    await grid.client.gc(grace=0)
    await grid.assert_reads({"twin": objects["small/005"], "moved": objects["small/006"]})
    with pytest.raises(NotFound):
        await grid.client.get("small/006")


async def test_a_client_of_the_first_release_is_led_to_a_copys_blob(grid):
    call = grid.client._session.coordinators.call
    source = await grid.client.put("a", DATA)
    await copy(grid, "a", "b")
    shown = (await call(api.OPEN_OBJECT, api.OpenObject("default", "b"))).manifest
    located = await call(api.LOCATE, SegmentName(shown.version, shown.parts[0].number, 0))
    assert located.segment.name == SegmentName(source.version, 0, 0)
