"""Lifecycle rules, applied to a real store."""

import asyncio

import pytest

from decastore import InvalidRequest, LifecycleRule
from decastore.backend import Backend
from decastore_protocol.api import buckets
from decastore_protocol.api.batches import DELETE_OBJECTS
from decastore_protocol.api.coordinator import ListObjects
from decastore_protocol.runtime import wall_clock
from tests.support.grid import eventually, held_at
from tests.support.recovery import keys
from tests.support.versions import DAY_S, history, let_time_pass


def counts(report):
    return report.objects_expired, report.versions_removed, report.uploads_aborted


async def test_filters_select_by_prefix_tag_and_size_and_a_jump_expires_nothing(grid, clock):
    client, backend = grid.client, Backend(grid.client)
    rules = [
        LifecycleRule(id="logs", prefix="logs/", larger_than=1, smaller_than=4, expire_days=2),
        LifecycleRule(id="tagged", tags={"temp": "yes"}, expire_days=2),
        LifecycleRule(id="off", enabled=False, expire_days=1),
        LifecycleRule(id="uploads", prefix="logs/", abort_multipart_days=2),
    ]
    await client.configure_bucket("default", lifecycle=rules)
    await client.put_many({"logs/1": b"1", "logs/2": b"22", "logs/4": b"4444", "other": b"22"})
    for key, value in (("temp", "yes"), ("kept", "no")):
        await backend.put("default", key, b"", metadata={}, attributes={"tag:temp": value}.copy)
    for key, digit in (("logs/big", "1"), ("big", "2")):
        await backend.call(buckets.BEGIN_MULTIPART, buckets.Multipart("default", key, digit * 32))
    clock.jump(400 * DAY_S)
    assert counts(await client.expire()) == (0, 0, 0)
    clock.jump(-400 * DAY_S)
    await let_time_pass(grid, clock, 2 * DAY_S - 60)
    assert counts(await client.expire()) == (0, 0, 0)
    await let_time_pass(grid, clock, DAY_S + 60)
    assert counts(await client.expire(dry_run=True)) == counts(await client.expire()) == (2, 0, 1)
    assert await keys(grid) == {"logs/1", "logs/4", "other", "kept"}
    open_uploads = buckets.ListMultiparts(ListObjects("default"))
    assert [u.key for u in (await backend.call(buckets.LIST_MULTIPARTS, open_uploads)).uploads] == [
        "big"
    ]


async def test_a_key_goes_from_current_to_noncurrent_to_nothing(grid, clock):
    client = grid.client
    rules = [
        LifecycleRule(id="old", prefix="a", expire_days=10, noncurrent_days=3),
        LifecycleRule(id="some", prefix="b", noncurrent_days=3, keep_noncurrent=1),
    ]
    await client.configure_bucket("default", versioning="enabled", lifecycle=rules)
    for data in (b"1", b"2", b"3"):
        await client.put_many({"a": data, "b": data})

    async def after(days):
        await let_time_pass(grid, clock, days * DAY_S)
        await client.expire()
        return await history(client, "a")

    assert await after(4) == [("a", b"3")]
    assert await after(7) == [("a", None), ("a", b"3")]
    assert await after(2) == [("a", None), ("a", b"3")]  # Its age counts from the marker.
    assert await after(2) == [("a", None)]
    assert await after(7) == []
    assert await history(client) == [("b", b"3"), ("b", b"2")]


@pytest.mark.parametrize("change", ["current again", "rule removed"])
async def test_a_verdict_that_is_out_of_date_deletes_nothing(grid, clock, change):
    client, rule = grid.client, LifecycleRule(id="old", noncurrent_days=1)
    await client.configure_bucket("default", versioning="enabled", lifecycle=[rule])
    old = (await client.put("k", b"old")).version
    new = (await client.put("k", b"new")).version
    await let_time_pass(grid, clock, 3 * DAY_S)
    expiring, go_on = await held_at(grid, DELETE_OBJECTS, client.expire())
    if change == "current again":
        await client.delete("k", version=new)
    else:
        await client.configure_bucket("default", lifecycle=[])
    go_on()
    assert counts(await expiring) == (0, 0, 0)
    assert await client.get("k", version=old) == b"old"


async def test_the_worker_applies_the_rules(grid):
    await grid.client.put("k", b"data")
    rule = LifecycleRule(id="all", expire_at=wall_clock.now() - DAY_S)
    await grid.client.configure_bucket("default", lifecycle=[rule])
    worker = asyncio.create_task(grid.client.watch(scrub_every=0, gc_every=0, pack_every=0))

    async def expired():
        return not await keys(grid)

    try:
        await eventually(expired)
    finally:
        worker.cancel()
        await asyncio.gather(worker, return_exceptions=True)


async def test_a_rule_that_cannot_work_is_refused_by_name(grid):
    for fields in (
        {},
        {"expire_days": 0},
        {"expire_days": 1, "expire_markers": True},
        {"expire_days": 1, "keep_noncurrent": 1},
        {"expire_days": 1, "larger_than": 5, "smaller_than": 5},
        {"abort_multipart_days": 1, "tags": {"a": "b"}},
    ):
        with pytest.raises(InvalidRequest, match='"mine"'):
            await grid.client.configure_bucket("b", lifecycle=[LifecycleRule(id="mine", **fields)])
    assert not await grid.client.buckets()


async def test_a_rollback_during_a_pass_leaves_the_versions_that_are_to_be_kept(grid, clock):
    client, rule = grid.client, LifecycleRule(id="r", noncurrent_days=1, keep_noncurrent=2)
    await client.configure_bucket("default", versioning="enabled", lifecycle=[rule])
    versions = [(await client.put("k", b"%d" % n)).version for n in range(4)]
    await let_time_pass(grid, clock, 3 * DAY_S)
    expiring, go_on = await held_at(grid, DELETE_OBJECTS, client.expire())
    for version in versions[2:]:
        await client.delete("k", version=version)
    go_on()
    await expiring
    assert await history(client) == [("k", b"1"), ("k", b"0")]
