"""A catalog that is lost or set back while nodes are away as well."""

import asyncio

import pytest

from decastore import AccessDenied, Client, Conflict, NotFound
from decastore_coordinator.garbage import sweeps
from decastore_coordinator.recovery import job
from decastore_coordinator.recovery.progress import recovery_progress
from decastore_protocol.api import node as node_api
from decastore_protocol.errors import UnknownRoute, Unreachable
from decastore_protocol.formats.registry import MERGE_REGISTRY
from decastore_protocol.runtime.tasks import cancel_all
from tests.support.clocks import TestClock
from tests.support.grid import STRIPE_BYTES, eventually, payload
from tests.support.recovery import caught_up, keepers, keys, lose_catalog

pytestmark = pytest.mark.usefixtures("quick_recovery")


@pytest.mark.parametrize("size", [10, STRIPE_BYTES])
async def test_with_all_its_seals_away_an_object_is_neither_discarded_nor_stale(grid, size):
    await grid.client.put("k", payload(3 * STRIPE_BYTES))
    away = keepers(grid, (await grid.client.put("k", payload(size))).version)
    before = grid.files()
    await grid.stop(*away)
    await lose_catalog(grid)
    client = grid.client
    for act in (client.rebuild_catalog(discard_unsealed=True), client.gc(grace=0), client.get("k")):
        with pytest.raises(Conflict, match="decastore retire") as refusal:
            await act
        assert all(name in str(refusal.value) for name in away)
    status = await client.status()
    assert (status.health, len(status.nodes)) == ("unavailable", 12)
    assert grid.files() == before
    await grid.start(*away)
    await caught_up(grid)
    await client.gc(grace=0)
    await grid.cluster_check({"k": payload(size)})


async def test_nodes_that_keep_no_member_list_cannot_have_their_objects_discarded(grid):
    async def as_the_first_release(request, real):
        raise UnknownRoute(UnknownRoute.MESSAGE_START)

    away = keepers(grid, (await grid.client.put("k", payload(STRIPE_BYTES))).version)
    before = grid.files()
    await grid.stop(*away)
    for node in grid.nodes.values():
        node.intercept(MERGE_REGISTRY.path, as_the_first_release)
    await lose_catalog(grid)
    assert (await grid.client.rebuild_catalog(discard_unsealed=True)).unsealed_versions == 1
    await grid.client.gc(grace=0)
    assert grid.files() == before


@pytest.mark.parametrize("size", [10, STRIPE_BYTES])
async def test_what_is_deleted_while_members_are_awaited_stays_deleted(grid, monkeypatch, size):
    [keeper] = {*keepers(grid, (await grid.client.put("k", payload(size))).version)} & {
        node.name for node in grid.pick("red")
    }
    away = sorted([keeper, "red-3" if keeper != "red-3" else "red-2"])
    await grid.stop(*away)
    await lose_catalog(grid)
    assert (await grid.client.rebuild_catalog()).awaited == tuple(away)
    await grid.client.delete("k")
    TestClock(monkeypatch).pass_time(2 * sweeps.REMEMBER_ENDED_S)
    assert (await grid.client.gc()).bytes_freed == 0
    await grid.start(*away)
    await caught_up(grid)
    assert not (await grid.client.rebuild_catalog()).incomplete
    assert not await keys(grid)
    await grid.client.gc()
    assert not grid.files()


async def test_a_delete_reaches_a_cluster_whose_keeper_is_down(grid):
    away = keepers(grid, (await grid.client.put("k", b"data")).version)
    async with grid.without(*away):
        await grid.client.delete("k")
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    assert not await keys(grid)


async def test_retiring_the_awaited_nodes_lets_the_store_go_on(grid):
    objects = await grid.put_all([10, STRIPE_BYTES])
    await grid.client.put("garbage", b"x")
    await grid.client.delete("garbage")
    await grid.stop("red", "green-3", "blue-3")
    await lose_catalog(grid)
    with pytest.raises(Conflict, match="decastore retire"):
        await grid.client.rebuild_catalog()
    with pytest.raises(Conflict, match="is running"):
        await grid.client.retire("green-1")
    with pytest.raises(NotFound, match="no node"):
        await grid.client.retire("mauve-1")
    await grid.client.retire("green-3")
    assert await keys(grid) == set(objects)
    await grid.start("red")
    await grid.client.retire("blue-3")
    await caught_up(grid)
    await grid.client.repair()
    assert (await grid.client.gc(grace=0)).bytes_freed > 0
    await lose_catalog(grid)
    assert not (await grid.client.rebuild_catalog()).awaited
    await grid.cluster_check(objects)


async def test_blank_replacements_do_not_vouch_for_their_cluster(grid):
    await grid.put_all([10])
    await grid.stop("blue", "yellow")
    await lose_catalog(grid)
    await grid.wipe("red")
    with pytest.raises(Conflict, match="no object is served"):
        await grid.client.rebuild_catalog()


async def test_a_restored_catalog_knows_what_was_put_deleted_and_moved(grid, monkeypatch, tmp_path):
    monkeypatch.setattr(job, "MEMBERS_WAIT_S", 30)  # The backup has the nodes at old addresses.
    clock = TestClock(monkeypatch)
    objects = await grid.put_all([STRIPE_BYTES])
    for key in ("again", "collected", "ahead"):
        await grid.client.put(key, b"in the backup")
    await grid.client.backup_catalog(tmp_path / "backup")
    await grid.client.put("again", b"later")
    await grid.client.delete("collected")
    await grid.client.drain("red-1")
    await grid.client.gc(grace=0)
    clock.jump(86400)
    await grid.client.put("ahead", b"while the clock was ahead")
    clock.jump(-86400)
    await grid.stop(*grid.clusters)
    await grid.start("red-2", "red-3", "green", "blue", "yellow")
    await lose_catalog(grid)

    assert not (await grid.client.restore_catalog(tmp_path / "backup")).awaited
    assert await keys(grid) == {*objects, "again", "ahead"}
    assert await grid.client.get("again") == b"later"
    found = await grid.client.scrub(dry_run=True)
    assert (found.missing, found.unreachable) == (0, ())
    await grid.client.delete("again")
    await grid.client.put("ahead", b"the latest")
    await lose_catalog(grid)
    await grid.client.rebuild_catalog()
    assert await keys(grid) == {*objects, "ahead"}
    await grid.cluster_check(objects | {"ahead": b"the latest"})


async def test_revocations_outlive_the_catalog(grid, monkeypatch, tmp_path):
    monkeypatch.setattr(job, "MEMBERS_WAIT_S", 3)  # The backup has red at old addresses.
    await grid.put_all([10])
    revoked, kept = [await grid.client.create_token(name, "admin") for name in ("old", "kept")]
    key = await grid.client.create_access_key()
    await grid.client.backup_catalog(tmp_path / "backup")
    await grid.stop("red")
    await grid.client.revoke_token("old")
    await grid.client.revoke_access_key(key.id)
    await grid.stop(*grid.clusters)
    await grid.lose_catalog()
    await grid.start("red")  # It has heard of neither.
    assert len((await grid.client.restore_catalog(tmp_path / "backup")).awaited) == 9
    async with Client(grid.url, revoked) as thief, Client(grid.url, kept) as admin:
        with pytest.raises(Conflict, match="waits to read"):
            await thief.status()
        await grid.start("green", "blue", "yellow")
        await caught_up(grid)
        with pytest.raises(AccessDenied):
            await thief.status()
        assert [token.name for token in await admin.tokens()] == ["kept"]
        assert not await admin.access_keys()


async def test_a_rebuild_reads_nodes_at_once_outlives_its_client_and_resumes(grid):
    objects = await grid.put_all([*range(30), 12 * STRIPE_BYTES])
    await lose_catalog(grid)
    asked, waiting, go_on = [], set(), asyncio.Event()

    def hold_later_pages(node):
        async def listing(request, real):
            if asked.count(node.name):
                waiting.add(node.name)
                await go_on.wait()
            asked.append(node.name)
            return await real(request)

        node.intercept(node_api.SCAN.path, listing)

    for node in grid.nodes.values():
        hold_later_pages(node)
    seen = []
    client = asyncio.ensure_future(grid.client.rebuild_catalog(progress=seen.append))

    async def all_are_being_read():
        return len(waiting) == 12 and seen and seen[-1].fraction_done >= 0.3

    await eventually(all_are_being_read)
    await cancel_all([client])
    await grid.stop_coordinator()
    seal_reads = 0

    async def count(request, real):
        nonlocal seal_reads
        seal_reads += 1
        return await real(request)

    for node in grid.nodes.values():
        node.intercept(node_api.READ_SEAL.path, count)
    go_on.set()
    await grid.start_coordinator()
    await caught_up(grid)
    assert seal_reads <= len(objects), "the first stage was done again"
    await grid.assert_reads(objects)


async def test_a_node_that_cannot_be_listed_is_awaited_and_tried_again(grid):
    objects = await grid.put_all([10, STRIPE_BYTES])
    await lose_catalog(grid)

    async def fail(request, real):
        raise Unreachable("The disk failed.")

    mend = grid.nodes["red-1"].intercept(node_api.SCAN.path, fail)
    await grid.client.rebuild_catalog()
    await grid.assert_reads(objects)
    assert await recovery_progress(grid.state)
    mend()
    await caught_up(grid)


async def test_a_catalog_that_empties_under_its_coordinator_is_lost(grid):
    objects = await grid.put_all([10])
    engine = grid.state.catalog.engine
    engine._db.execute("DELETE FROM entries")

    async def noticed():
        return grid.state.obstacle

    await eventually(noticed)
    await grid.client.rebuild_catalog()
    await grid.assert_reads(objects)
