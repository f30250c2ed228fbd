"""The repair worker."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from decastore import AccessDenied, Client
from decastore._repair import watch
from decastore_coordinator.catalog.schema import CLAIMS
from decastore_protocol.api import node as node_api
from decastore_protocol.api.repair import MAX_CLAIMED_SEGMENTS
from decastore_protocol.formats.envelope import PREFIX_BYTES
from decastore_protocol.formats.shard import decode_head, head_size
from decastore_protocol.runtime.tasks import cancel_all
from tests.support.grid import STRIPE_BYTES, TOKEN, eventually, payload, running_grid


@pytest.fixture(autouse=True)
def quick_surveys(monkeypatch):
    monkeypatch.setattr(watch, "SURVEY_EVERY_S", 0.05)


@asynccontextmanager
async def worker(grid, **options):
    async with Client(grid.url, TOKEN) as client:
        task = asyncio.ensure_future(client.watch(**options))
        try:
            yield
            assert not task.done(), task.exception()
        finally:
            await cancel_all([task])


async def healed(grid):
    async def healthy():
        return (await grid.client.status()).health == "healthy"

    await eventually(healthy)


async def writing_began(grid, cluster):
    async def began():
        return any(node.shard_files() for node in grid.pick(cluster))

    await eventually(began)


async def test_a_blank_cluster_is_filled_without_waiting_for_the_grace_time(grid):
    objects = await grid.put_all([10, 2 * STRIPE_BYTES])
    async with worker(grid, grace=3600):
        await grid.wipe("green")
        await healed(grid)
    await grid.cluster_check(objects)


async def test_a_node_that_flaps_inside_the_grace_time_causes_no_traffic(grid):
    await grid.put_all([10, 2 * STRIPE_BYTES])
    async with worker(grid, grace=60):
        for _ in range(3):
            async with grid.without("red-1"):
                assert (await grid.client.status()).health == "degraded"
                await asyncio.sleep(0.3)
    assert await grid.served() == (0, 0)
    assert (await grid.client.repair()).bytes_read == 0
    assert not await grid.client.traffic()


async def test_a_node_that_stays_down_is_given_up_after_the_grace_time(grid):
    objects = await grid.put_all([2 * STRIPE_BYTES])
    async with worker(grid, grace=1.5):
        await grid.stop("red-1")
        await healed(grid)
    await grid.stop("blue")
    await grid.assert_reads(objects)


async def test_the_stripes_nearest_to_loss_go_first(old_grid):
    grid = old_grid
    async with grid.without("blue-1"):
        await grid.client.put("safer", payload(STRIPE_BYTES))
        async with grid.without("blue-2", "blue-3"):
            await grid.client.put("nearer", payload(STRIPE_BYTES))
    keys = []

    async def note_key(request):
        prefix = await request.body.exactly(PREFIX_BYTES)
        rest = await request.body.exactly(head_size(prefix) - PREFIX_BYTES)
        keys.append(decode_head(prefix + rest).stripe.key)
        await asyncio.Future()

    async def noted():
        return keys

    grid.nodes["blue-1"].routes["POST", node_api.WRITE_PATH] = note_key
    async with worker(grid):
        await eventually(noted)
    assert keys[0] == "nearer"


async def test_a_second_worker_finishes_what_a_crashed_one_held(tmp_path):
    async with running_grid(tmp_path, repair_lease=1.0) as grid:
        objects = await grid.put_all([8 * STRIPE_BYTES])
        await grid.wipe("red")
        async with worker(grid, rate=600_000):
            await writing_began(grid, "red")
        assert (await grid.client.status()).health == "degraded"
        async with worker(grid):
            await healed(grid)
        await grid.cluster_check(objects)


async def test_workers_share_the_work_and_do_none_twice(grid):
    """One claim cannot hold everything, and no write goes through until all is claimed."""
    count, all_claimed = MAX_CLAIMED_SEGMENTS + 4, asyncio.Event()
    await grid.put_all(range(3000, 3000 + count))
    await grid.wipe("blue")

    async def hold(request, real):
        await all_claimed.wait()
        return await real(request)

    async def two_leases():
        claims = await grid.state.catalog.page(CLAIMS, count)
        return len(claims) == count and len({claim.lease for _, claim in claims}) == 2

    async def all_recorded():
        reports = await grid.client.traffic()
        return sum(report.chunks_rebuilt for report in reports if report.finished) >= count * 36

    for node in grid.pick("blue"):
        node.intercept(node_api.WRITE_PATH, hold)
    async with worker(grid), worker(grid):
        await eventually(two_leases)
        all_claimed.set()
        await healed(grid)
        await eventually(all_recorded)
    rebuilt = [report.chunks_rebuilt for report in await grid.client.traffic()]
    assert sum(rebuilt) == count * 36 > max(rebuilt)


async def test_a_worker_outlasts_too_many_failures_and_a_coordinator_restart(grid, caplog):
    objects = await grid.put_all([STRIPE_BYTES])

    async def warned():
        return "Too many nodes are down" in caplog.text

    await grid.stop("red", "green")
    async with worker(grid, grace=0):
        await eventually(warned)
        await grid.stop_coordinator()
        await grid.start_coordinator()
        await grid.start("red")
        await grid.wipe("green")
        await healed(grid)
    await grid.cluster_check(objects)


async def test_a_worker_with_a_wrong_token_stops_and_says_so(grid):
    async with Client(grid.url, "not-the-token") as client:
        with pytest.raises(AccessDenied):
            await client.watch()
