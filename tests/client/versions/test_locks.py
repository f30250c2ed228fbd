"""Object lock, and the clock by which it ends."""

import pytest
from msgspec.structs import replace

from decastore import (
    AccessDenied,
    Client,
    Conflict,
    DefaultRetention,
    InvalidRequest,
    LifecycleRule,
    ObjectLocked,
    Retention,
    Unreachable,
)
from decastore._data.object_writer import put_object
from decastore._data.sources import Source
from decastore.backend import Backend
from decastore_coordinator.catalog import schema
from decastore_coordinator.objects import buckets as bucket_calls
from decastore_coordinator.objects import deletes
from decastore_coordinator.versions.history import end
from decastore_protocol.api import buckets
from decastore_protocol.api import coordinator as api
from decastore_protocol.api.batches import DELETE_OBJECTS
from decastore_protocol.api.versions import OpenVersion
from decastore_protocol.runtime import wall_clock
from tests.support.grid import eventually, held_at
from tests.support.recovery import caught_up, copy_catalog, keys, lose_catalog, put_back
from tests.support.versions import DAY_S, history, let_time_pass, listing


@pytest.fixture
async def client(grid):
    await grid.client.configure_bucket("default", lock=True)
    return grid.client


async def put_locked(client, mode, key="k"):
    version = (await client.put(key, b"data")).version
    await client.set_retention(key, Retention(mode, wall_clock.now() + DAY_S))
    return version


async def assert_locked(client, version, key="k"):
    with pytest.raises(ObjectLocked):
        await client.delete(key, version=version, bypass_governance=True)
    assert await client.get(key, version=version) == b"data"


async def test_nothing_removes_or_weakens_a_version_in_compliance_mode(grid, client, clock):
    await client.configure_bucket(
        "default",
        retention=DefaultRetention("compliance", days=10),
        lifecycle=[LifecycleRule(id="all", expire_days=1, noncurrent_days=1)],
    )
    version = (await client.put("k", b"data")).version
    until = (await client.stat("k")).retention.until
    for weaker in (None, Retention("compliance", until - 1), Retention("governance", until + 1)):
        with pytest.raises(ObjectLocked):
            await client.set_retention("k", weaker, bypass_governance=True)
    for change in ({"versioning": "suspended"}, {"lock": False}):
        with pytest.raises(Conflict):
            await client.configure_bucket("default", **change)
    await Backend(client).call(
        api.DELETE_OBJECT, api.DeleteObject("default", "k", version, "0" * 32)
    )
    await let_time_pass(grid, clock, 5 * DAY_S)
    assert (await client.expire()).locked == 1
    purged = await client.delete_versions("", bypass_governance=True)
    assert (purged.failed_count, len(purged.skipped), await keys(grid)) == (1, 1, set())
    await client.gc(grace=0)
    await assert_locked(client, version)
    await let_time_pass(grid, clock, 5 * DAY_S + 1)
    await client.delete("k", version=version)


async def test_the_coordinator_guards_the_settings_themselves(client):
    backend = Backend(client)
    with pytest.raises(Conflict, match="cannot be turned off"):
        name = api.BeginUpload("_settings", "default")
        await put_object(
            client._session, name, Source(b"\x80"), {}, require_full=False, progress=None
        )
    opened = await backend.call(api.OPEN_EXTENTS, api.OpenObject("_settings", "default"))
    with pytest.raises(InvalidRequest):
        order = api.DeleteObject("_settings", "default", opened.manifest.version, "0" * 32)
        await backend.call(api.DELETE_OBJECT, order)
    assert (await client.bucket_config("default")).lock


async def test_only_an_admin_sets_governance_aside_or_lifts_a_hold(grid, client):
    governed, held = (
        await put_locked(client, "governance"),
        (await client.put("h", b"data")).version,
    )
    async with Client(grid.url, await client.create_token("w", "read-write")) as writer:
        await writer.set_legal_hold("h", True)
        await writer.set_retention("k", Retention("governance", wall_clock.now() + 2 * DAY_S))
        with pytest.raises(ObjectLocked):
            await writer.delete("k", version=governed)
        for forbidden in (
            writer.delete("k", version=governed, bypass_governance=True),
            writer.set_retention("k", None, bypass_governance=True),
            writer.set_legal_hold("h", False),
        ):
            with pytest.raises(AccessDenied):
                await forbidden
    await assert_locked(client, held, "h")
    assert not (await client.copy("h", "copy")).legal_hold
    await client.set_legal_hold("h", False)
    await client.delete("h", version=held)
    await client.delete("k", version=governed, bypass_governance=True)
    assert await history(client) == [("copy", b"data")]


async def test_a_lock_needs_a_bucket_with_object_lock_and_a_time_in_the_future(client):
    await client.put("k", b"data", bucket="plain")
    await client.put("k", b"data")
    with pytest.raises(InvalidRequest, match="bucket set plain --lock"):
        await client.set_legal_hold("k", True, bucket="plain")
    for until in (wall_clock.now() - 5, float("nan"), float("inf")):
        with pytest.raises(InvalidRequest):
            await client.set_retention("k", Retention("compliance", until))


async def test_a_delete_in_flight_loses_to_a_lock(grid, client):
    version = (await client.put("k", b"data")).version
    deleting, go_on = await held_at(grid, DELETE_OBJECTS, client.delete("k", version=version))
    await Backend(client).set_legal_hold(OpenVersion("default", "k", version), on=True)
    go_on()
    with pytest.raises(ObjectLocked):
        await deleting


@pytest.mark.usefixtures("quick_recovery")
async def test_a_jump_unlocks_nothing_across_a_restart_or_a_lost_catalog(grid, client, clock):
    version = await put_locked(client, "compliance")
    await grid.state.registry.exchange()
    clock.jump(400 * DAY_S)
    await assert_locked(client, version)
    await grid.stop_coordinator()
    await grid.start_coordinator()
    await assert_locked(client, version)
    await grid.stop("red")
    await lose_catalog(grid)
    await client.rebuild_catalog()
    await assert_locked(client, version)
    assert any("decastore clock --accept" in note for note in (await client.status()).notes)
    await client.clock(accept=True)
    await client.delete("k", version=version)


async def test_a_clock_that_is_behind_does_not_shorten_a_default_retention(client, clock):
    await client.configure_bucket("default", retention=DefaultRetention("compliance", days=1))
    clock.jump(-30 * DAY_S)
    version = (await client.put("k", b"data")).version
    clock.jump(30 * DAY_S)
    await assert_locked(client, version)


@pytest.mark.usefixtures("quick_recovery")
@pytest.mark.parametrize("doctored", [None, "ended", "unlocked"])
async def test_a_restored_backup_removes_no_lock(grid, client, tmp_path, doctored):
    version = (await client.put("k", b"data")).version
    unlocked = await grid.state.catalog.get(schema.MANIFESTS, version)
    await client.backup_catalog(tmp_path / "backup")
    await client.set_retention("k", Retention("compliance", wall_clock.now() + DAY_S))
    later = await put_locked(client, "compliance", "later")
    before = await listing(client)
    if doctored:  # A backup whose catalog says what no node has been told.
        locked = await grid.state.catalog.get(schema.MANIFESTS, version)

        async def doctor(transaction):
            if doctored == "ended":
                await end(transaction, locked)
            else:
                transaction.put(schema.MANIFESTS, version, replace(unlocked, generation=2**61))

        await grid.state.catalog.transact(doctor)
        await client.backup_catalog(tmp_path / "backup")
    await client.restore_catalog(tmp_path / "backup", replace=True)
    await client.gc(grace=0)
    assert await listing(client) == before
    await assert_locked(client, version)
    await assert_locked(client, later, "later")


async def test_an_upload_cannot_take_the_id_of_a_blob_that_is_in_use(client):
    await client.put_many({"a": b"1", "b": b"2"})
    backend = Backend(client)
    [pack] = (await backend.find("default", "a", None)).blobs
    with pytest.raises(Conflict, match="in use"):
        await backend.call(buckets.BEGIN_MULTIPART, buckets.Multipart("default", "x", pack))


@pytest.mark.usefixtures("quick_recovery")
async def test_an_old_copy_of_the_catalog_deletes_neither_a_version_nor_a_bucket(grid, tmp_path):
    client, others = grid.client, ("green", "blue", "yellow")
    version = (await client.put("k", b"data")).version
    await client.configure_bucket("empty", lock=True)
    await grid.stop("red")
    await copy_catalog(grid, tmp_path / "old")
    await grid.state.membership.probe()
    await client.configure_bucket("default", lock=True)
    await client.set_retention("k", Retention("compliance", wall_clock.now() + DAY_S))
    await client.put("k", b"data", bucket="empty")
    await grid.state.registry._own.make_checkpoint()
    await grid.state.registry.exchange()
    await grid.stop(*others)
    await put_back(grid, tmp_path / "old")
    await grid.start("red")
    with pytest.raises(Unreachable, match="Too few nodes"):
        await deletes.delete_one(grid.state, api.DeleteObject("default", "k", version, "0" * 32))
    with pytest.raises(Unreachable, match="Too few nodes"):
        await bucket_calls.delete(grid.state, buckets.BucketName("empty"))
    await grid.start(*others)

    async def has_noticed():
        return await grid.state.catalog.get(schema.RECOVERY, "")

    await eventually(has_noticed)
    await caught_up(grid)
    await assert_locked(client, version)
    assert (await client.bucket_config("empty")).lock
