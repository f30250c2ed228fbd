"""Nodes whose disks fail, whose files cannot be read, and whose clocks jump."""

import errno
import os
import time

import pytest

from decastore import AccessDenied
from decastore_coordinator.catalog.schema import ENDED
from decastore_node import disk_health, heartbeat
from decastore_protocol.api import node as node_api
from decastore_protocol.api.heartbeats import REPORT_NODE
from decastore_protocol.grants import ANY_VERSION, Grant, Operation
from decastore_protocol.net.transport import Nothing, ask
from decastore_protocol.runtime import wall_clock
from tests.faults.test_damage import assert_clean, chunk_places, rot
from tests.support.grid import SECRET, STRIPE_BYTES, eventually, running_grid
from tests.support.shards import flip
from tests.support.sick_disks import WRITES, DiskFaults

DAY_S = 86400


@pytest.fixture
def faults(monkeypatch):
    return DiskFaults(monkeypatch)


@pytest.fixture
async def small(tmp_path, monkeypatch):
    """Four nodes that notice things quickly."""
    monkeypatch.setattr(disk_health, "PROBE_INTERVAL_S", 0.1)
    monkeypatch.setattr(disk_health, "RETRY_INTERVAL_S", 0.1)
    monkeypatch.setattr(heartbeat, "HEARTBEAT_INTERVAL_S", 0.1)
    monkeypatch.setattr(heartbeat, "UPGRADE_CHECK_INTERVAL_S", 0.3)
    async with running_grid(tmp_path, nodes=1) as grid:
        yield grid


async def red_becomes(grid, condition):
    async def holds():
        return condition((await grid.state.membership.node_map()).named("red-1"))

    await eventually(holds)
    return (await grid.state.membership.node_map()).named("red-1")


@pytest.mark.parametrize(
    ("where", "number"), [("*", errno.EROFS), ("shards/*", errno.EACCES), ("drafts/*", errno.EIO)]
)
async def test_an_idle_node_finds_its_fault_serves_reads_and_recovers(small, faults, where, number):
    objects, red = await small.put_all([STRIPE_BYTES]), small.nodes["red-1"]
    before = set(red.path.rglob("*")) - set(red.path.rglob(".probe"))
    with faults.failing(red.path / where, WRITES, number):
        node = await red_becomes(small, lambda node: node.failing and node.failing_s > 0)
        assert os.strerror(number) in node.disk_fault
        assert (node.state, node.writable, node.coordinators) == ("up", False, (small.url,))
        await small.stop("red-1")
        await small.start("red-1")
        async with small.without("blue"):
            await small.assert_reads(objects)
        await red_becomes(small, lambda node: node.failing)
    await red_becomes(small, lambda node: node.writable and not node.failing_s)

    async def no_probe_is_left():
        return set(red.path.rglob("*")) == before

    await eventually(no_probe_is_left)


async def test_a_disk_that_fails_on_and_off_keeps_its_count(small, faults):
    failed_s = 0
    for _ in range(2):
        with faults.failing(small.nodes["red-1"].path / "*", WRITES, errno.EIO):
            assert (await red_becomes(small, lambda node: node.failing)).failing_s >= failed_s
            enough_s = failed_s + 0.5
            failed_s = (await red_becomes(small, lambda n, s=enough_s: n.failing_s > s)).failing_s
        await red_becomes(small, lambda node: not node.failing)


async def test_a_node_over_its_quota_is_full_and_not_failing(small, faults):
    with faults.failing(small.nodes["red-1"].path / "*", ("create",), errno.EDQUOT):
        assert not (await red_becomes(small, lambda node: not node.has_room)).failing
    await red_becomes(small, lambda node: node.writable)


async def test_a_coordinator_of_the_first_release_gets_plain_heartbeats(small, faults):
    handler = small.routes.pop(("POST", REPORT_NODE.path))
    with faults.failing(small.nodes["red-1"].path / "*", WRITES, errno.EROFS):
        await red_becomes(small, lambda n: n.up and not n.has_room and not n.coordinators)
        small.routes["POST", REPORT_NODE.path] = handler
        await red_becomes(small, lambda node: node.failing and node.has_room)


async def test_scrub_reports_and_repairs_files_that_cannot_be_read(small):
    objects = await small.put_all([3 * STRIPE_BYTES])
    before = small.files()
    first, second, third = small.nodes["red-1"].shard_files()
    [seal] = small.nodes["red-1"].path.glob("seals/*/*")
    for path, make in ((first, os.mkdir), (second, os.mkfifo), (seal, os.mkdir)):
        path.unlink()
        make(path)
    flip(third, -1)
    found = await small.client.scrub()
    assert (found.corrupt, found.missing, found.unreachable) == (36 + 36 + 1 + 1, 0, ())
    await assert_clean(small)
    assert (await small.client.gc(grace=0)).unreachable == ()
    assert {path: size for path, size in small.files().items() if path.is_file()} == before
    await small.cluster_check(objects)


async def test_gc_goes_past_an_unreadable_folder_and_keeps_the_tombstones(small, faults):
    await small.client.put("k", bytes(STRIPE_BYTES))
    red = small.nodes["red-1"]
    [seal] = red.path.glob("seals/*/*")
    async with small.without("red-1"):
        await small.client.delete("k")
    with faults.failing(f"{seal.parent}*", ("names", "open"), errno.EACCES):
        assert (await small.client.gc(grace=0)).unreachable == ("red-1",)
    assert not red.shard_files()
    assert len(list(small.root.glob("nodes/[!r]*/seals/*/*.deleted"))) == 3
    assert await small.state.catalog.get(ENDED, seal.name)
    await small.client.gc(grace=0)
    assert not small.files()


async def test_gc_sweeps_a_node_of_the_first_release(small):
    for call in (node_api.SCAN, node_api.SCAN_SEALS):
        del small.nodes["red-1"].routes["POST", call.path]
    await small.client.put("k", bytes(STRIPE_BYTES))
    await small.client.delete("k")
    assert (await small.client.gc(grace=0)).unreachable == ()
    assert not small.files()


@pytest.mark.parametrize("harm", ["headers", "unreadable for a while", "all unreadable"])
async def test_quarantined_chunks_rescue_a_stripe(small, faults, harm):
    objects = await small.put_all([STRIPE_BYTES])
    rot(chunk_places(small), [0])
    if harm == "headers":
        for node in small.pick("red", "green", "blue"):
            flip(node.shard_files()[0], 40)
        await small.client.scrub()
    else:
        nodes = "*" if harm == "all unreadable" else "[rgb]*"
        pattern = small.root / "nodes" / nodes / "*" / "??" / "*-*-*"
        with faults.failing(pattern, ("open",), errno.EIO):
            assert (await small.client.scrub()).repair.unrecoverable_count == 1
        assert not small.nodes["red-1"].shard_files()
        assert (await small.client.gc(grace=0)).bytes_freed == 0
        await small.assert_reads(objects)
        assert not (await small.client.repair()).unrecoverable
    await small.client.scrub()
    await assert_clean(small)
    await small.cluster_check(objects)


@pytest.mark.parametrize("jump_s", [DAY_S, -DAY_S])
async def test_grants_work_across_a_jump_of_the_clock(tmp_path, monkeypatch, jump_s):
    monkeypatch.setattr(heartbeat, "HEARTBEAT_INTERVAL_S", 3600)
    monkeypatch.setattr(heartbeat, "TIME_REFRESH_INTERVAL_S", 0)
    monkeypatch.setattr(heartbeat, "TIME_REFRESH_TIMEOUT_S", 30)
    async with running_grid(tmp_path, (1, 0, 0, 0)) as grid:
        red = grid.nodes["red-1"]

        async def use(expires_at):
            grant = Grant(Operation.IDENTIFY, ANY_VERSION, int(expires_at))
            headers = node_api.node_headers(red.id, SECRET.sign(grid.state.store_id, grant))
            await ask(grid.transport, red.url, node_api.IDENTIFY, Nothing(), headers, 30)

        monkeypatch.setattr(wall_clock, "now", lambda: time.time() + jump_s)
        for now in (time.time(), wall_clock.now(), time.time()):
            await use(now + 600)
        with pytest.raises(AccessDenied, match="expired"):
            await use(min(time.time(), wall_clock.now()) - 10)
