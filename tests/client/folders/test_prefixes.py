"""Copies, moves, deletes and sums, which happen within the store."""

import pytest

from decastore import InvalidRequest, NotFound
from tests.support.grid import payload
from tests.support.trees import keys_in, objects_in

OBJECTS = {"a": b"1", "d/b": payload(5000), "d/c.log": b"3"}


async def test_objects_are_copied_moved_and_deleted(any_grid):
    client = any_grid.client
    await client.put_many(
        {f"p/{name}": data for name, data in OBJECTS.items()}, metadata={"m": "1"}
    )
    assert (await client.move_prefix("p", "q", dry_run=True)).count == 3
    assert (await client.copy_prefix("p", "p", to_bucket="other")).count == 3
    assert (await client.move_prefix("p", "q", exclude=["*.log"])).count == 2
    assert (await client.copy("q/a", "one")).metadata == {"m": "1"}
    assert (await client.copy("one", "one", metadata={"n": "2"})).metadata == {"n": "2"}
    assert (await client.move("one", "two")).key == "two"
    assert (await client.delete_prefix("", dry_run=True)).deleted == 4
    assert await keys_in(client) == ["p/d/c.log", "q/a", "q/d/b", "two"]
    assert (await client.delete_prefix("", exclude=["/two"])).deleted == 3
    await client.gc(grace=0)
    assert await objects_in(client) == {"two": b"1"}
    assert await objects_in(client, "p/", "other") == OBJECTS


async def test_a_move_never_overwrites_its_own_sources(grid):
    client = grid.client
    before = {"a/b/b/x": b"deep", "a/b/x": b"shallow", "a/b/" + "k" * 1020: b"long"}
    await client.put_many(before)
    for refused in (
        client.move("a/b/x", "a/b/x"),
        client.copy("a/b/x", "a/b/x"),
        client.move("a/b/x", "k" * 1025),
        client.move("a/b/x", "y", to_bucket=""),
        client.move_prefix("a", "a/"),
        client.copy_prefix("a", "a/c"),
        client.move_prefix("", "c"),
    ):
        with pytest.raises(InvalidRequest):
            await refused
    for absent in (client.move("a", "c"), client.move_prefix("c", "d"), client.delete_prefix("c")):
        with pytest.raises(NotFound):
            await absent
    assert await objects_in(client) == before
    [failure] = (await client.copy_prefix("a", "longer", to_bucket="other")).failed
    assert "1024 bytes" in str(failure.error)
    [failure] = (await client.move_prefix("a/b", "a")).failed
    assert failure.key == "a/b/b/x"
    assert await objects_in(client, "a/") == {
        "b/b/x": b"deep",
        "x": b"shallow",
        "k" * 1020: b"long",
    }
    assert (await client.copy_prefix("", "backup", exclude=["/backup/", "k*"])).count == 2


async def test_folders_and_buckets_are_listed_and_added_up(grid):
    client, many = grid.client, [f"m/{n:04}" + "/x" * (n % 2) for n in range(1003)]
    await client.put_many(dict.fromkeys(["p", "p-old/a", "p/a", "p/d/b", "p/d/e/c", *many], b"12"))
    await client.put("k", b"", bucket="another")
    found = [
        each if isinstance(each, str) else each.key async for each in client.list_folders("m/")
    ]
    assert found == [key.removesuffix("x") for key in many]
    assert [each async for each in client.list_folders("p", after="p")] == ["p-old/", "p/"]
    usage = await client.usage("p")
    assert (usage.objects, usage.size, (await client.usage("p/")).objects) == (4, 8, 3)
    assert [(each.prefix, each.objects, each.size) for each in usage.folders] == [("p/d/", 2, 4)]
    assert [bucket.name for bucket in await client.buckets()] == ["another", "default"]
