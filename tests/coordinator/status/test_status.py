"""What `status` reports of usage, nodes, workers and chores, and the advice that it gives."""

import asyncio
import dataclasses
import time

import msgspec
import pytest

from decastore_coordinator.catalog import schema
from decastore_coordinator.catalog.schema import Member
from decastore_coordinator.nodes.node_map import MIN_FREE_BYTES, Node, NodeMap
from decastore_coordinator.status import usage, workers
from decastore_protocol.api import coordinator as coordinator_api
from decastore_protocol.api import maintenance as maintenance_api
from decastore_protocol.api.recovery import RecoveryProgress
from decastore_protocol.formats.records import Profile
from decastore_protocol.runtime import wall_clock
from decastore_protocol.runtime.tasks import cancel_all
from tests.support.grid import STRIPE_BYTES, eventually

V1_FIELDS = {"store", "health", "tolerates", "clusters", "nodes", "profiles", "notes"}


def afflict(grid, monkeypatch, names, **condition):
    """Have the coordinator see these nodes and clusters in a condition."""
    real, ids = grid.state.membership.node_map, {node.id for node in grid.pick(*names)}

    async def node_map():
        nodes = (await real()).nodes
        changed = {key: dataclasses.replace(nodes[key], **condition) for key in ids}
        return NodeMap({**nodes, **changed})

    monkeypatch.setattr(grid.state.membership, "node_map", node_map)


async def notes_of(grid):
    return " ".join((await grid.client.status()).notes)


async def test_a_small_store_is_counted_exactly_and_says_that_it_has_one_coordinator(grid):
    status = await grid.client.status()
    assert (status.objects, status.used_bytes, status.needs_attention) == (0, 0, False)
    assert (status.tolerates.clusters, status.tolerates.nodes) == (1, 2)
    assert [each.state for each in status.coordinators] == ["up"]
    assert (status.etcd_members, status.workers, status.recovery) == ((), (), None)
    assert status.catalog.startswith("One coordinator")
    assert status.shared_disk
    assert 0 < status.usable_bytes < status.nodes[0].total_bytes / 1.44

    await grid.put_all([0, 10, STRIPE_BYTES])
    await grid.client.put("object-10", b"longer than before")
    await grid.client.delete("object-0")
    status = await grid.client.status()
    assert (status.objects, status.used_bytes, status.counted_s_ago) == (2, STRIPE_BYTES + 18, 0)


async def test_a_large_store_is_not_scanned_for_every_status(grid, monkeypatch):
    monkeypatch.setattr(usage, "MAX_OBJECTS_COUNTED_AT_ONCE", 2)
    monkeypatch.setattr(usage, "MIN_RECOUNT_AFTER_S", 3600)
    await grid.put_all([1, 2, 3])

    async def counts(expected):
        status = await grid.client.status()
        return (status.objects, status.used_bytes) == expected

    await eventually(lambda: counts((3, 6)))
    await grid.put_all([4])
    engine, scanned = grid.state.catalog.engine, []
    scan = engine.scan
    monkeypatch.setattr(engine, "scan", lambda *range_: scanned.append(range_[0]) or scan(*range_))
    status = await grid.client.status()
    assert status.objects == 3 and status.counted_s_ago > 0
    assert not any(start.startswith(schema.OBJECTS.key("")) for start in scanned)

    monkeypatch.setattr(usage, "MIN_RECOUNT_AFTER_S", 0)
    monkeypatch.setattr(usage, "RECOUNT_AFTER_DURATIONS", 0)
    await eventually(lambda: counts((4, 10)))


@pytest.mark.parametrize(
    ("host", "changes", "expected"),
    [
        ("{name}.example", {}, 2000),
        ("{name}.example", {"a1": {"free_bytes": MIN_FREE_BYTES + 100}}, 1100),
        ("{name}.example", {"a1": {"disk_fault": "read-only"}}, 1000),
        ("{name}.example", {"a1": {"free_bytes": 5}, "a2": {"free_bytes": 5}}, 0),
        ("{name}.example", {"a1": {"up": False}, "a2": {"up": False}}, 2000),
        ("127.0.0.1", {}, 500),
    ],
)
def test_usable_bytes_are_limited_by_the_fullest_cluster(host, changes, expected):
    two_copies = Profile(None, ("a", "b"), bytes([0, 1]), 1024)
    nodes = {}
    for name in ("a1", "a2", "b1", "b2"):
        url = f"http://{host.format(name=name)}:7401"
        node = Node(Member(name, name, name[0], url, url), True, 0, MIN_FREE_BYTES + 1000, 10**12)
        nodes[name] = dataclasses.replace(node, **changes.get(name, {}))
    assert usage.usable_bytes(two_copies, NodeMap(nodes)) == expected


@pytest.mark.parametrize(
    ("condition", "state", "words"),
    [
        ({"disk_fault": "Read-only file system"}, "failing", "red-1 is failing"),
        ({"slow": True}, "slow", "red-1 is slow"),
        ({"free_bytes": 1}, "up", "red-1 is full"),
    ],
)
async def test_a_sick_node_needs_attention_and_is_up_on_v1(
    grid, monkeypatch, condition, state, words
):
    afflict(grid, monkeypatch, ["red-1"], **condition)
    status = await grid.client.status()
    assert (status.nodes[0].state, status.needs_attention) == (state, True)
    call = grid.client._session.coordinators.call
    released = await call(coordinator_api.STATUS, coordinator_api.GetStatus())
    assert set(msgspec.to_builtins(released)) == V1_FIELDS
    assert released.nodes[0].state == "up"
    assert words in " ".join(released.notes)


@pytest.mark.parametrize("condition", [{"disk_fault": "Read-only file system"}, {"free_bytes": 1}])
async def test_a_store_that_would_refuse_puts_is_not_healthy(grid, monkeypatch, condition):
    afflict(grid, monkeypatch, ["red", "green"], **condition)
    status = await grid.client.status()
    assert (status.health, status.usable_bytes) == ("degraded", 0)


async def test_with_a_coordinator_of_the_first_release_the_new_figures_are_none(grid):
    for call in (maintenance_api.FULL_STATUS, maintenance_api.CHORE_FINISHED):
        del grid.routes["POST", call.path]
    await grid.client.gc()
    status = await grid.client.status()
    assert (status.health, len(status.nodes), status.needs_attention) == ("healthy", 12, False)
    assert status.objects is status.used_bytes is status.coordinators is status.workers is None


async def test_repair_is_advised_only_where_it_can_help(grid):
    async with grid.without("red-1"):
        assert "red-1 is down" in await notes_of(grid)
    await grid.put_all([10, STRIPE_BYTES])
    async with grid.without("red-1"):
        assert "decastore repair" in await notes_of(grid)
    async with grid.without("red"):
        notes = await notes_of(grid)
        assert "Cluster red is down" in notes and "decastore repair" not in notes
        assert "decastore reshape --clusters green,blue,yellow" in notes
        async with grid.without("green"):
            notes = await notes_of(grid)
            assert "cannot be decoded" in notes and "decastore" not in notes
            assert "or blank" not in notes
    await grid.wipe("red")
    assert "decastore repair" in await notes_of(grid)


async def test_stripes_that_went_around_a_node_are_sent_home_once_it_is_back(grid):
    async with grid.without("red-1"):
        await grid.client.status()
        await grid.put_all([STRIPE_BYTES])
        notes = await notes_of(grid)
        assert "crowded" in notes and "repair" not in notes and "rebalance" not in notes
    [note] = (await grid.client.status()).notes
    assert "crowded" in note and "decastore repair" in note
    await grid.client.repair()
    assert not (await grid.client.status()).needs_attention


async def test_puts_go_around_four_failing_nodes(grid, monkeypatch):
    afflict(grid, monkeypatch, ["red-1", "green-1", "blue-1", "yellow-1"], disk_fault="read-only")
    status = await grid.client.status()
    assert status.health == "degraded" and status.usable_bytes > 0
    assert "refused" not in " ".join(status.notes)


@pytest.mark.parametrize(("serving", "health"), [(True, "degraded"), (False, "unavailable")])
async def test_a_store_in_recovery_is_never_healthy(grid, monkeypatch, serving, health):
    progress = RecoveryProgress("waiting", 1.0, ("red-1",), serving, "It awaits red-1.")

    async def recovery_progress(state):
        return progress

    monkeypatch.setattr("decastore_coordinator.status.health.recovery_progress", recovery_progress)
    status = await grid.client.status()
    assert (status.health, status.recovery, status.notes) == (health, progress, (progress.note,))
    assert status.objects == (0 if serving else None)


async def test_runs_by_hand_are_shown_and_leave_the_schedule_alone(grid, monkeypatch):
    await grid.client.scrub(dry_run=True)
    await grid.client.gc(dry_run=True)
    status = await grid.client.status()
    assert status.last_scrub is status.last_gc is None
    began_at = time.time()
    await grid.client.scrub()
    await grid.client.gc()
    status = await grid.client.status()
    assert began_at <= status.last_scrub.finished_at <= status.last_gc.finished_at <= time.time()
    assert await grid.state.catalog.page(schema.CHORES, 10) == []

    monkeypatch.setattr(wall_clock, "now", lambda: time.time() - 600)
    assert (await grid.client.status()).last_gc.age_s is None
    await grid.state.catalog.put(schema.CHORES, "gc", schema.Chore(done_at := wall_clock.now()))
    assert (await grid.client.status()).last_gc.finished_at == done_at


async def worker_states(grid):
    return [worker.state for worker in (await grid.client.status()).workers]


async def test_a_worker_is_listed_until_it_is_stopped_and_writes_only_once(grid, monkeypatch):
    monkeypatch.setattr(maintenance_api, "WORKER_HEARTBEAT_S", 0.02)
    watching = asyncio.ensure_future(grid.client.watch(scrub_every=0, gc_every=0))
    await eventually(lambda: worker_states(grid))
    [worker] = (await grid.client.status()).workers
    key = workers.WORKERS.key(worker.id)
    written = await grid.state.catalog.engine.get(key)
    await asyncio.sleep(0.2)
    assert await grid.state.catalog.engine.get(key) == written
    assert await worker_states(grid) == ["running"]
    await cancel_all([watching])
    status = await grid.client.status()
    assert (status.workers, status.needs_attention) == ((), False)


async def test_a_worker_that_died_needs_attention_until_another_starts(grid, monkeypatch):
    async def beat(worker, running_s):
        heartbeat = maintenance_api.WorkerHeartbeat(worker * 32, f"host-{worker}", running_s)
        await grid.client._session.coordinators.call(maintenance_api.WORKER_HEARTBEAT, heartbeat)

    await beat("a", 0)
    monkeypatch.setattr(wall_clock, "now", lambda: time.time() + 600)
    assert await worker_states(grid) == ["running"]
    let_time_pass(monkeypatch, grid.state, 2 * workers.SILENT_AFTER_S)
    await beat("b", 3600)  # It ran beside the first, and so does not replace it.
    assert await worker_states(grid) == ["running", "silent"]
    assert "host-a has gone silent" in await notes_of(grid)
    await beat("c", 0)
    assert await worker_states(grid) == ["running", "running"]
    assert not (await grid.client.status()).needs_attention


async def test_a_worker_that_restarts_with_its_coordinator_is_listed_once(grid):
    await grid.state.catalog.put(workers.WORKERS, "a" * 32, workers.Worker("host", time.time() - 9))
    status = await grid.client.status()
    assert (status.workers[0].state, status.needs_attention) == ("unknown", False)
    heartbeat = maintenance_api.WorkerHeartbeat("b" * 32, "host", 0)
    await grid.client._session.coordinators.call(maintenance_api.WORKER_HEARTBEAT, heartbeat)
    assert await worker_states(grid) == ["running"]


def let_time_pass(monkeypatch, state, seconds):
    heartbeats = state.monitor.workers
    clock = heartbeats._clock
    monkeypatch.setattr(heartbeats, "_clock", lambda: clock() + seconds)
