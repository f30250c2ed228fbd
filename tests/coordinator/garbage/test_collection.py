"""gc from the catalog alone, and when it adds an audit."""

from decastore_coordinator.garbage import audits
from decastore_protocol.api.node import SCAN, SCAN_SEALS
from tests.support.grid import payload
from tests.support.packs import read_all
from tests.support.recovery import lose_catalog


async def test_garbage_is_freed_without_listing_any_node(grid, monkeypatch):
    monkeypatch.setattr("decastore_coordinator.garbage.sweeps.PAGE_VERSIONS", 2)
    monkeypatch.setattr("decastore_node.blobs.MAX_REMOVALS", 2)
    for node in grid.nodes.values():
        del node.routes["POST", SCAN.path], node.routes["POST", SCAN_SEALS.path]
    await grid.client.put("kept", b"data")
    kept = grid.files()
    for seed in range(4):
        await grid.client.put("k", payload(250_000, seed))
    await grid.client.delete("k")
    shard_bytes = sum(
        size for path, size in grid.files().items() if "-" in path.name and path not in kept
    )
    assert (await grid.client.gc(audit=False)).bytes_waiting == shard_bytes
    assert (await grid.client.gc(grace=0, dry_run=True, audit=False)).bytes_freed == shard_bytes
    assert (await grid.client.gc(grace=0, audit=False)).shards_freed == 4 * 3 * 12
    assert grid.files() == kept
    assert set(grid.root.glob("nodes/*/s*s/*")) == {path.parent for path in kept}


async def test_tombstones_stay_until_a_node_that_missed_the_delete_is_swept(grid):
    await grid.client.put("k", b"data")
    async with grid.without("red"):
        await grid.client.delete("k")
        report = await grid.client.gc(grace=0, audit=False)
        assert report.unreachable == ("red-1", "red-2", "red-3")
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    assert await read_all(grid) == {}
    await grid.client.gc(grace=0, audit=False)
    assert not grid.files()


async def test_a_large_store_is_audited_at_first_after_a_move_and_once_a_week(grid, monkeypatch):
    async def audited():
        return (await grid.client.gc(grace=0)).audited

    monkeypatch.setattr(audits, "CHEAP_AUDIT_SHARDS", 10)
    await grid.client.put("k", payload(5000))
    assert [await audited(), await audited()] == [True, False]
    await grid.client.drain("red-1")
    assert [await audited(), await audited()] == [True, False]
    assert not grid.nodes["red-1"].shard_files()
    monkeypatch.setattr(audits, "AUDIT_EVERY_S", 0)
    assert await audited()
