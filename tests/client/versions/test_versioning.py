"""Versions and delete markers, through the library and the routes of the first release."""

import asyncio
import random

import pytest

from decastore import Conflict, InvalidRequest, NotFound
from decastore.backend import Backend
from decastore_protocol.api import coordinator as api
from decastore_protocol.api.batches import DELETE_OBJECTS
from decastore_protocol.api.buckets import DELETE_BUCKET, BucketName
from decastore_protocol.api.versions import LIST_VERSIONS, ListVersions
from decastore_protocol.errors import Unreachable
from decastore_protocol.runtime import wall_clock
from tests.support.grid import STRIPE_BYTES, intercept, payload
from tests.support.recovery import keys, lose_catalog
from tests.support.versions import history, listing


@pytest.fixture
async def client(grid):
    await grid.client.configure_bucket("default", versioning="enabled")
    return grid.client


async def test_a_history_grows_shrinks_and_is_freed(grid):
    client, large = grid.client, payload(STRIPE_BYTES + 1)
    assert (await client.put("k", b"before")).version_id is None
    await client.configure_bucket("default", versioning="enabled")
    second = await client.put("k", large)
    assert second.version_id == second.version
    await client.delete("k")
    await client.gc(grace=0)
    assert await keys(grid) == set()
    assert await history(client) == [("k", None), ("k", large), ("k", b"before")]
    assert (await client.status()).used_bytes == len(large) + len(b"before")
    marker, _, first = await listing(client)
    assert (marker.latest, first.latest, first.null) == (True, False, True)
    for read in (client.get("k"), client.get("k", version=marker.version), client.delete("k")):
        with pytest.raises(NotFound):
            await read
    with pytest.raises(Conflict, match="earlier versions"):
        await Backend(client).call(DELETE_BUCKET, BucketName("default"))

    await client.delete("k", version=marker.version)
    assert await client.get("k") == large
    assert (await client.status()).used_bytes == len(large) + len(b"before")
    await client.delete("k", version=second.version)
    assert await client.get("k") == await client.get("k", version="null") == b"before"
    await client.delete("k", version="null")
    await Backend(client).call(DELETE_BUCKET, BucketName("default"))
    await client.gc(grace=0)
    assert not any(node.shard_files() for node in grid.nodes.values())


async def test_while_suspended_only_the_null_version_is_replaced(client):
    await client.put("k", b"kept")
    await client.configure_bucket("default", versioning="suspended")
    await client.put("k", b"replaced")
    assert (await client.put("k", b"null")).version_id == "null"
    await client.configure_bucket("default", versioning="enabled")
    await client.put("k", b"kept too")
    assert [data for _, data in await history(client)] == [b"kept too", b"null", b"kept"]
    await client.configure_bucket("default", versioning="suspended")
    await client.delete("k")
    assert [data for _, data in await history(client)] == [None, b"kept too", b"kept"]


async def test_no_way_to_delete_or_overwrite_destroys_a_version(grid, client, tmp_path):
    await client.put_many({f"p/{n}": b"%d" % n for n in range(5)})
    before = await history(client)
    old = api.DeleteObject("default", "p/0", (await client.stat("p/0")).version, "0" * 32)
    await Backend(client).call(api.DELETE_OBJECT, old)
    await client.move("p/1", "moved")
    await client.copy("moved", "p/2")
    await client.put_many({"p/3": b"new", "p/4": b"new"})
    await client.delete_prefix("p")
    await client.pack()
    await client.gc(grace=0)
    assert await keys(grid) == {"moved"}
    assert set(before) < set(await history(client))


async def test_a_delete_whose_reply_was_lost_adds_one_marker(grid, client):
    await client.put("k", b"earlier")

    async def lose_reply(request, real):
        undo()
        await real(request)
        await client.put("k", b"later")
        raise Unreachable("The reply was lost.")

    undo = intercept(grid.routes, DELETE_OBJECTS.path, lose_reply)
    await client.delete("k")
    assert [data for _, data in await history(client)] == [b"later", None, b"earlier"]


async def test_a_marker_goes_around_a_dead_node_and_a_dead_cluster(grid, client):
    await client.put_many({"a": b"1", "b": b"2"})
    await grid.stop("red-1", "red-2", "green-1", "blue-1")
    await client.delete("a")
    await grid.start("green-1", "blue-1")
    await grid.stop("red-3")
    await client.delete("b")
    assert await history(client) == [("a", None), ("a", b"1"), ("b", None), ("b", b"2")]


async def test_many_versions_of_one_key_are_put_and_removed_at_once(client):
    await asyncio.gather(*(client.put("k", b"%d" % n) for n in range(12)))
    *newer, oldest = await listing(client)
    assert len(newer) == 11
    await asyncio.gather(*(client.delete("k", version=each.version) for each in newer))
    assert (await client.stat("k")).version == oldest.version
    assert (await client.delete_versions("k")).deleted == 1
    assert await listing(client) == []


async def test_pages_of_any_size_give_the_same_listing(grid):
    client, chance = grid.client, random.Random(1)
    names = ["a", "a\0", "a\0\0b", "a/1", "a/2", "a0", "b/c/d", "b/c/e", "c", "d/1", "é"]
    await client.put_many(dict.fromkeys(names, b""))
    await client.configure_bucket("default", versioning="enabled")
    counts = dict.fromkeys(names, 1)
    for _ in range(3):
        chosen = chance.sample(names, 4)
        await client.put_many(dict.fromkeys(chosen, b""))
        counts |= {name: counts[name] + 1 for name in chosen}
    everything = await listing(client)
    assert [each.key for each in everything] == [n for n in names for _ in range(counts[n])]

    for prefix, delimiter, limit in [
        ("", "", 1),
        ("", "/", 1),
        ("", "/", 3),
        ("a", "", 2),
        ("b/", "/", 1),
    ]:
        found, folders, after, version, more = [], [], "", "", True
        while more:
            request = ListVersions(
                api.ListObjects("default", prefix, after, limit, delimiter), version
            )
            page = await Backend(client).call(LIST_VERSIONS, request)
            found += [each.manifest.version for each in page.versions]
            folders += page.folders
            ends = [(each.manifest.key, each.manifest.version_id) for each in page.versions[-1:]]
            after, version = max([*ends, *((name, "") for name in page.folders)])
            more = page.more
        within = [each for each in everything if each.key.startswith(prefix)]
        rolled = {e.key for e in within if delimiter and delimiter in e.key[len(prefix) :]}
        assert found == [each.version for each in within if each.key not in rolled]
        assert folders == sorted({key[: key.index("/", len(prefix)) + 1] for key in rolled})


async def test_revert_restores_a_prefix_and_can_be_reverted(grid, client):
    await client.put_many(
        {"p/same": b"1", "p/changed": b"2", "p/gone": b"3", "p/hid": b"4", "pq": b"5"}
    )
    await client.delete("p/hid")
    good = wall_clock.now()
    await client.put_many({"p/changed": b"bad", "p/new": b"bad", "p/hid": b"bad", "pq": b"later"})
    await client.delete("p/gone")
    bad, before = wall_clock.now(), await listing(client)

    async def contents():
        return {key: await client.get(key) for key in await keys(grid)}

    spoiled = await contents()
    planned = await client.revert("p", good, dry_run=True)
    assert await listing(client) == before
    done = await client.revert("p", good)
    assert planned == done
    assert (done.count, done.deleted, done.unchanged) == (2, 2, 1)
    assert await contents() == {"p/same": b"1", "p/changed": b"2", "p/gone": b"3", "pq": b"later"}
    again = await client.revert("p", good)
    assert (again.count, again.deleted) == (0, 0)
    await client.revert("", bad)
    assert await contents() == spoiled
    await client.configure_bucket("default", versioning="suspended")
    with pytest.raises(Conflict, match="would destroy"):
        await client.revert("p", good)


async def test_a_version_of_another_key_or_bucket_is_not_found(client):
    version = (await client.put("k", b"data")).version
    await client.put("k", b"other", bucket="other")
    for name in ({"key": "j"}, {"key": "k", "bucket": "other"}):
        for call in (client.get, client.delete):
            with pytest.raises(NotFound):
                await call(**name, version=version)
    with pytest.raises(InvalidRequest):
        await client.configure_bucket("default", versioning="off")


@pytest.mark.usefixtures("quick_recovery")
@pytest.mark.parametrize("restore", [False, True])
async def test_histories_outlive_the_catalog_and_a_cluster(grid, tmp_path, restore):
    client = grid.client
    await client.put_many({"null under": b"0", "null replaced": b"0", "purged": b"0"})
    await client.configure_bucket("default", versioning="enabled")
    await client.put_many({"null under": b"1", "null replaced": b"1", "hidden": b"1"})
    await client.backup_catalog(tmp_path / "backup")
    await client.put("hidden", payload(STRIPE_BYTES))
    await client.delete("hidden")
    await client.delete("null under", version=(await client.put("null under", b"2")).version)
    await client.delete("purged")
    await client.delete_versions("purged")
    await client.configure_bucket("default", versioning="suspended")
    await client.delete("null replaced")
    await client.pack()
    before = await listing(client), await history(client), await client.bucket_config("default")
    await grid.stop("red")
    await lose_catalog(grid)
    if restore:
        await client.restore_catalog(tmp_path / "backup")
    else:
        found = await client.rebuild_catalog()
        assert found.objects_restored == found.objects == sum(not v.marker for v in before[0])
    after = await listing(client), await history(client), await client.bucket_config("default")
    assert after == before
    assert await keys(grid) == {"null under"}


async def test_a_store_of_format_1_lists_null_versions_and_asks_for_an_upgrade(old_grid):
    client = old_grid.client
    await client.put("k", b"data")
    assert await history(client) == [("k", b"data")]
    with pytest.raises(Conflict, match="decastore upgrade"):
        await client.configure_bucket("default", versioning="enabled")
