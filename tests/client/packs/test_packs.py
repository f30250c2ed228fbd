"""Small objects in packs: putting, reading, packing, compacting, and what the disks then hold."""

import asyncio

import pytest

from decastore import Client, Conflict, DataUnavailable, InvalidRequest, NotFound
from decastore._data.pack_writer import put_pack
from decastore._data.small_objects import SmallObject
from decastore._maintenance.packing import Packing
from decastore_coordinator.catalog import schema
from decastore_protocol.api import coordinator as api
from decastore_protocol.api import packs as pack_api
from decastore_protocol.api.node import PUT_SEAL, WRITE_PATH
from decastore_protocol.errors import PreconditionFailed, UnknownFormat, Unreachable
from decastore_protocol.formats.records import SegmentName
from tests.support.grid import TOKEN, eventually, held_at, intercept, payload, running_grid
from tests.support.packs import blobs_on, bytes_on_disks, put_packed, read_all, rows, small_objects


async def test_many_objects_share_one_blob_and_survive_a_cluster(grid):
    objects = await put_packed(grid, {**small_objects(60), "empty": b""})
    assert len(blobs_on(grid)) == 1
    assert not list(grid.root.glob("nodes/*/seals/*/*"))
    info = await grid.client.stat("small/007")
    assert (info.packed, info.profile, info.size) == (
        True,
        "12,10x12,10",
        len(objects["small/007"]),
    )
    assert (await grid.client.status()).tolerates.clusters == 1
    async with grid.without("red"):
        assert await read_all(grid) == objects
        await grid.assert_reads(dict(list(objects.items())[::10]))


async def test_a_read_fetches_its_own_bytes_and_ten_times_that_when_they_are_lost(tmp_path):
    async with running_grid(tmp_path, chunk_size=256 * 1024) as grid:
        objects = await put_packed(grid, {f"k{n}": payload(3000, n) for n in range(900)})
        _, before = await grid.served()
        assert await grid.client.get("k1") == objects["k1"]
        assert await grid.client.get("k1", offset=10, length=5) == objects["k1"][10:15]
        assert (await grid.served())[1] - before == 2 * 3000
        layout = (
            await grid.client._session.coordinators.call(
                api.OPEN_EXTENTS, api.OpenObject("default", "k1", 0)
            )
        ).location.layout
        [holder] = [node.name for node in layout.nodes if node.id == layout.placement.nodes[0]]
        await grid.stop(holder)
        await grid.client.status()
        _, before = await grid.served()
        assert await grid.client.get("k1") == objects["k1"]
        assert (await grid.served())[1] - before == 10 * 3000


async def test_rot_in_a_packed_object_is_never_returned_and_is_repaired(grid):
    objects = await put_packed(grid, small_objects(30))
    marker = objects["small/004"][:40]
    [path] = [p for p in grid.root.glob("nodes/*/shards/*/*") if marker[:12] in p.read_bytes()]
    path.write_bytes(path.read_bytes().replace(marker[:12], bytes(12)))
    await grid.assert_reads(objects)
    assert (await grid.client.repair()).chunks_rebuilt >= 1
    assert (await grid.client.scrub(dry_run=True)).corrupt == 0


async def test_each_object_of_a_pack_is_committed_or_refused_by_itself(grid):
    await grid.client.put("taken", b"old")
    if_new = api.Condition(none_match=("*",))
    asked = [
        SmallObject("default", "taken", b"refused", condition=if_new),
        SmallObject("default", "free", b"first", condition=if_new),
        SmallObject("default", "free", b"refused", condition=if_new),
        SmallObject("absent", "k", b"refused", existing_bucket=True),
        SmallObject("default", "twice", b"earlier"),
        SmallObject("default", "twice", b"later"),
    ]
    outcomes = [outcome for _, outcome in await put_pack(grid.client._session, asked)]
    assert isinstance(outcomes[0], PreconditionFailed) and isinstance(
        outcomes[2], PreconditionFailed
    )
    assert isinstance(outcomes[3], NotFound)
    expected = {"taken": b"old", "free": b"first", "twice": b"later"}
    await grid.assert_reads(expected)
    await grid.lose_catalog()
    await grid.client.rebuild_catalog()
    await grid.assert_reads(expected)


async def test_a_commit_whose_reply_is_lost_does_not_undo_a_later_put(grid):
    async def lose_reply(request, real):
        undo()
        await real(request)
        async with Client(grid.url, TOKEN) as other:
            await other.put("small/001", b"later")
        raise Unreachable("The reply was lost.")

    undo = intercept(grid.routes, pack_api.COMMIT_PACK.path, lose_reply)
    objects = await put_packed(grid, small_objects(80))
    await grid.assert_reads(objects | {"small/001": b"later"})


async def test_a_pack_that_is_cut_halfway_keeps_what_was_committed(tmp_path, monkeypatch):
    async with running_grid(tmp_path, upload_lease=1.0) as grid:
        engine, commits = grid.state.catalog.engine, []
        real = engine.commit

        async def failing(change):
            if any(key.startswith(b"manifest/") for key in change.writes):
                commits.append(change)
                if len(commits) > 1:
                    raise InvalidRequest("The coordinator has died.")
            return await real(change)

        objects = small_objects(100)
        with monkeypatch.context() as patch:
            patch.setattr(engine, "commit", failing)
            patch.setattr("decastore._data.part_writer.abort", lambda *_: asyncio.sleep(0))
            with pytest.raises(InvalidRequest):
                await put_packed(grid, objects)
        await asyncio.sleep(1.2)
        await grid.client.gc(grace=0)
        kept = {each.key: objects[each.key] async for each in grid.client.list()}
        assert 0 < len(kept) < len(objects) and not await rows(grid, schema.UPLOADS)
        assert (await grid.client.pack()).objects_packed == len(kept)
        await grid.client.gc(grace=0)
        await grid.assert_reads(kept)
        assert objects["small/099"] not in bytes_on_disks(grid)


async def test_a_pack_goes_around_a_cluster_that_fails_under_it(grid):
    task, go_on = await held_at(grid, pack_api.COMMIT_PACK, put_packed(grid, small_objects(40)))
    await grid.stop("red")
    await grid.client.status()
    go_on()
    objects = await task
    async with grid.without("blue"):
        assert await read_all(grid) == objects
    await grid.start("red")
    assert (await grid.client.reshape()).objects == len(objects)
    assert (await grid.client.stat("small/000")).packed
    async with grid.without("green"):
        assert await read_all(grid) == objects


async def test_concurrent_small_puts_share_writes_and_a_lone_one_does_not_wait(grid):
    writes = []

    async def count(request, real):
        writes.append(request)
        return await real(request)

    for node in grid.nodes.values():
        node.intercept(WRITE_PATH, count)
    await grid.client.put("lone", b"x")
    assert len(writes) == 4 and not (await grid.client.stat("lone")).packed
    objects = small_objects(50)
    results = await asyncio.gather(*(grid.client.put(k, v) for k, v in objects.items()))
    assert len(writes) <= 4 + 12 + 12
    assert [(r.key, r.size) for r in results] == [(key, len(data)) for key, data in objects.items()]
    assert results[-1].survives == "cluster"
    await grid.assert_reads(objects)


async def test_concurrent_deletes_send_their_tombstones_together(grid):
    requests = []

    async def count(request, real):
        requests.append(request)
        return await real(request)

    objects = await put_packed(grid, small_objects(20))
    for node in grid.nodes.values():
        node.intercept(PUT_SEAL.path, count)
    deletes = (grid.client.delete(key) for key in [*objects, "absent"])
    *deleted, absent = await asyncio.gather(*deletes, return_exceptions=True)
    assert deleted == [None] * 20 and isinstance(absent, NotFound)
    assert len(requests) < 4 * 10 and await read_all(grid) == {}


async def test_a_put_that_is_cancelled_is_left_out_of_its_group(grid):
    puts = [asyncio.ensure_future(grid.client.put(f"k{n}", b"data")) for n in range(5)]
    waiting, go_on = await held_at(grid, pack_api.BEGIN_PACK, asyncio.wait(puts))
    puts[2].cancel()
    go_on()
    await waiting
    assert [each.key async for each in grid.client.list()] == ["k0", "k1", "k3", "k4"]


async def test_packing_keeps_versions_and_frees_their_files_and_folders(grid):
    objects = small_objects(12) | {"large": payload(1 << 20)}
    for key, data in objects.items():
        await grid.client.put(key, data, metadata={"of": key})
    before = [await grid.client.stat(key) for key in objects]
    planned = await grid.client.pack(dry_run=True)
    assert not (await grid.client.stat("small/000")).packed
    done = await grid.client.pack()
    assert (done.objects_packed, done.bytes_freed) == (12, planned.bytes_freed)
    assert not (await grid.client.gc(grace=0, audit=False)).audited
    assert len(blobs_on(grid)) == 2
    assert len(list(grid.root.glob("nodes/*/seals/*/*"))) == 4
    assert all(any(folder.iterdir()) for folder in grid.root.glob("nodes/*/s*s/*"))
    for old in before:
        new = await grid.client.stat(old.key)
        assert (new.version, new.modified, new.metadata) == (
            old.version,
            old.modified,
            old.metadata,
        )
    assert (await grid.client.pack()).objects_packed == 0
    await grid.assert_reads(objects)


async def test_a_deleted_objects_bytes_and_name_leave_the_disks(grid):
    secret = b"a-secret-word"
    objects = await put_packed(grid, small_objects(50) | {"private": secret * 20})
    version = (await grid.client.stat("private")).version
    await grid.client.delete("private")
    del objects["private"]
    await grid.client.gc(grace=0)
    assert secret in bytes_on_disks(grid)
    assert (await grid.client.pack()).objects_packed == 50
    await grid.client.gc(grace=0, audit=False)
    assert secret not in bytes_on_disks(grid) and bytes.fromhex(version) not in bytes_on_disks(grid)
    await grid.assert_reads(objects)


async def test_a_sparse_pack_is_compacted_at_once_and_any_other_in_time(grid):
    async def compacted():
        packing = Packing(grid.client._session, pack_api.FindPackable(600, 600, False), None)
        return (await packing.until_done()).objects_packed

    async def has_left(pack):
        return (await rows(grid, schema.REFERENCES))[0][:32] != pack

    objects = await put_packed(grid, {f"k{n:02}": payload(1000, n) for n in range(20)})
    for n in range(5):
        assert await compacted() == 0
        await grid.client.delete(f"k{n:02}")
    assert await compacted() == 15
    pack = (await rows(grid, schema.REFERENCES))[0][:32]
    await grid.client.delete("k05")
    worker = asyncio.ensure_future(grid.client.watch(pack_every=0.1, compact_after=1.0))
    await eventually(lambda: has_left(pack))
    worker.cancel()
    assert await read_all(grid) == {key: data for key, data in objects.items() if key > "k05"}


async def test_packing_loses_to_a_delete_and_to_an_overwrite(grid):
    objects = small_objects(10)
    for key, data in objects.items():
        await grid.client.put(key, data)
    task, go_on = await held_at(grid, pack_api.SWITCH_PACK, grid.client.pack())
    await grid.client.delete("small/001")
    await grid.client.put("small/002", b"later")
    go_on()
    await task
    await grid.client.gc(grace=0)
    del objects["small/001"]
    await grid.lose_catalog()
    await grid.client.rebuild_catalog()
    assert [each.key async for each in grid.client.list()] == list(objects)
    await grid.assert_reads(objects | {"small/002": b"later"})


async def test_packing_leaves_objects_alone_while_a_cluster_is_down(grid):
    objects = await grid.put_all([10, 20, 5000])
    async with grid.without("red"):
        await grid.client.status()
        report = await grid.client.pack()
        assert report.objects_packed == 0 and "less protected" in report.left_undone[0]
    await grid.assert_reads(objects)


async def test_an_unreadable_object_does_not_stop_the_others_from_being_packed(grid):
    objects = await grid.put_all([10, 20, 30])
    version = (await grid.client.stat("object-20")).version
    for path in grid.root.glob(f"nodes/*/shards/*/{version}*"):
        path.unlink()
    report = await grid.client.pack()
    assert (report.objects_packed, [each.key for each in report.unrecoverable]) == (
        2,
        ["object-20"],
    )
    assert (await grid.client.pack()).objects_packed == 0
    with pytest.raises(DataUnavailable):
        await grid.client.get("object-20")
    await grid.assert_reads({key: objects[key] for key in ("object-10", "object-30")})


async def test_what_was_put_through_v1_is_packed_only_after_an_upgrade(grid, monkeypatch):
    call = grid.client._session.coordinators.call
    with monkeypatch.context() as patch:
        patch.delitem(grid.routes, ("POST", api.OFFER_UPLOAD.path))
        objects = await grid.put_all([10, 20])
    await grid.lose_catalog()
    await grid.client.rebuild_catalog()
    assert (await grid.client.pack()).objects_packed == 0
    await grid.client.upgrade()
    assert (await grid.client.pack()).objects_packed == 2
    shown = (await call(api.OPEN_OBJECT, api.OpenObject("default", "object-10", 0))).manifest
    assert [part.size_bytes for part in shown.parts] == [10]
    with pytest.raises(UnknownFormat, match="Upgrade decastore"):
        await call(api.LOCATE, SegmentName(shown.version, shown.parts[0].number, 0))
    await grid.assert_reads(objects)


async def test_format_1_gets_no_pack_until_it_is_upgraded(old_grid):
    objects = await put_packed(old_grid, small_objects(6))
    assert len(blobs_on(old_grid)) == 6 and not list(old_grid.root.glob("nodes/*/seals.sqlite"))
    with pytest.raises(Conflict, match="decastore upgrade"):
        await old_grid.client.pack()
    await old_grid.state.catalog.clear(schema.LOOSE, "")  # As the first release leaves it.
    await old_grid.client.upgrade()
    assert (await old_grid.client.pack()).objects_packed == 6
    await old_grid.assert_reads(objects)


async def test_packing_can_be_turned_off(tmp_path):
    async with running_grid(tmp_path, packing=False) as grid:
        await put_packed(grid, small_objects(5))
        assert (await grid.client.pack()).objects_packed == 0 and len(blobs_on(grid)) == 5
