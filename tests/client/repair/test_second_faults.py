"""A repair that meets a second fault neither loses chunks nor goes on for ever."""

import asyncio
import errno
from contextlib import suppress

from decastore._repair.watch import RepairWatch
from decastore_protocol.api import node as node_api
from decastore_protocol.api import repair as repair_api
from tests.coordinator.placement.test_detours import DATA
from tests.support.grid import STRIPE_BYTES
from tests.support.shards import flip
from tests.support.sick_disks import DiskFaults


async def test_chunks_go_home_once_while_a_second_node_stays_away(grid):
    await grid.stop("red-1")
    await grid.client.put("k", DATA)
    moved = []
    for _ in range(4):
        async with grid.without("green-1"):
            moved.append((await grid.client.repair()).bytes_written)
        moved.append((await grid.client.repair()).bytes_written)
    assert not any(moved[2:]), moved


async def test_a_merge_onto_a_shard_that_cannot_be_opened_for_a_moment(grid, monkeypatch):
    """The repair's own write takes the substitute's chunks away, and records nothing."""
    await grid.client.put("k", DATA)
    await grid.stop("red-1")
    faults, real = DiskFaults(monkeypatch), grid.nodes["red-2"]

    async def write(request, handler):
        undo()
        with faults.failing(real.path / "shards/*/*", ("open",), errno.EIO, times=3):
            return await handler(request)

    undo = real.intercept(node_api.WRITE_PATH, write)
    await grid.client.repair()
    await grid.client.repair()
    assert (await grid.client.scrub(dry_run=True)).missing == 0


async def test_hopeless_work_backs_off_while_another_worker_holds_a_lease(grid):
    await grid.client.put("lost", DATA[:STRIPE_BYTES])
    for node in grid.pick("red", "green"):
        for path in node.shard_files():
            flip(path, -1)
            path.write_bytes(path.read_bytes()[: -11 * 1024])
    await grid.client.scrub()
    before = {path for node in grid.nodes.values() for path in node.shard_files()}
    await grid.client.put("other", DATA[:STRIPE_BYTES])
    for path in set(grid.nodes["blue-1"].shard_files()) - before:
        path.unlink()
    await grid.client.get("other")
    session, scope = grid.client._session, repair_api.Scope(grace_s=600, skip_hopeless=True)
    holdings = (await session.coordinators.call(repair_api.SURVEY, scope)).holdings
    assert len(holdings) == 2
    other = min(holdings, key=lambda holding: len(holding.missing))
    await session.coordinators.call(repair_api.CLAIM, repair_api.ClaimWork(scope, other))
    reads = []

    def count(request, real):
        reads.append(1)
        return real(request)

    grid.nodes["yellow-1"].intercept(node_api.READ_PATH, count)
    with suppress(TimeoutError):
        async with asyncio.timeout(4.8):  # The first pause is 5 s.
            await RepairWatch(session, scope, None).run()
    assert len(reads) <= 2, len(reads)
