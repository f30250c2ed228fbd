"""Repairs in which nodes send each other sums, and the count of what crosses between clusters."""

import asyncio
import threading

import pytest
from msgspec.structs import replace

from decastore import AccessDenied, Client, InvalidRequest
from decastore._repair.run import _Run
from decastore_node import combining, peers
from decastore_protocol.api import combining as api
from decastore_protocol.api.coordinator import OPEN_EXTENTS, REPORT_DAMAGE, Damage, OpenObject
from decastore_protocol.api.node import COMBINE_PATH, READ_PATH
from decastore_protocol.api.repair import LIST_REPAIRS_V1, ListRepairs
from decastore_protocol.formats.shard import StripeName
from tests.support.grid import CHUNK_BYTES, STRIPE_BYTES, TOKEN, payload
from tests.support.shards import flip

OBJECTS = {"k": payload(2 * STRIPE_BYTES)}


@pytest.fixture
async def filled(grid):
    await grid.client.put("k", OBJECTS["k"])
    return grid


async def assert_whole(grid):
    found = await grid.client.scrub(dry_run=True)
    assert (found.corrupt, found.missing, (await grid.client.status()).health) == (0, 0, "healthy")


def per_stripe(size_bytes):
    return size_bytes / CHUNK_BYTES / 2


async def test_a_cluster_is_rebuilt_at_the_bound_and_the_client_carries_no_chunk(
    filled, monkeypatch
):
    await filled.wipe("red")
    for method in ("read", "write"):
        monkeypatch.delattr(type(filled.client._session.nodes), method)
    planned = await filled.client.repair(minimize="crossing", dry_run=True)
    report = await filled.client.repair(minimize="crossing")
    assert per_stripe(report.bytes_crossing) == per_stripe(report.crossing_bound) == 84
    assert (report.chunks_rebuilt, report.fallback_stripes, report.bound_applies) == (72, 0, False)
    assert (planned.bytes_crossing, planned.bytes_read) == (
        report.bytes_crossing,
        report.bytes_read,
    )
    assert await filled.served() == (report.chunks_read, report.bytes_read)
    assert await filled.client.traffic() == (report,)
    old = await filled.client._session.coordinators.call(LIST_REPAIRS_V1, ListRepairs())
    assert old.repairs == (report.as_v1(),)
    await assert_whole(filled)


async def test_what_crosses_depends_on_where_the_client_is(filled):
    crossed = {}
    for cluster in (None, "red", "blue"):
        await filled.wipe("red")
        async with Client(filled.url, TOKEN, cluster=cluster) as client:
            report = await client.repair()
        crossed[cluster] = per_stripe(report.bytes_crossing)
        assert per_stripe(report.crossing_bound) == 84
    from_blue = per_stripe(sum(flow.bytes for flow in report.flows if flow.source == "blue"))
    assert crossed == {None: 100 + 36, "red": 100, "blue": 100 - from_blue + 36}


async def test_a_repair_warns_of_a_cluster_that_the_store_lacks(grid, caplog):
    for cluster in (None, "red", "rde"):
        async with Client(grid.url, TOKEN, cluster=cluster) as client:
            await client.repair()
    [warning] = [line for line in caplog.messages if "no cluster" in line]
    assert "'rde'" in warning


async def test_losses_in_two_clusters_and_small_objects(filled):
    objects = OBJECTS | await filled.put_all([0, 100, 5000])
    await filled.wipe("red-1")
    await filled.stop("blue-2")
    report = await filled.client.repair(minimize="crossing")
    assert (report.fallback_stripes, report.left_undone, report.crossing_bound) == (0, (), None)
    assert 0 < report.bytes_crossing < report.bytes_read / 2
    await filled.stop("green")
    await filled.assert_reads(objects)


async def test_one_node_of_each_helper_cluster_makes_the_sums_of_a_segment(filled):
    async def note(request, real):
        asked.add(request.headers["Decastore-Node"])
        return await real(request)

    asked = set()
    await filled.wipe("red")
    for node in filled.pick("green", "blue", "yellow"):
        node.intercept(COMBINE_PATH, note)
    await filled.client.repair(minimize="crossing")
    assert len(asked) == 3


async def hang(request, real):
    await asyncio.sleep(2)
    return await real(request)


async def send_wrong_sums(request, real):
    async def altered(pieces):
        async for piece in pieces:
            yield bytes(len(piece)) if len(piece) == CHUNK_BYTES else piece

    response = await real(request)
    return type(response)([], more=altered(response.more))


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (None, "older release"),
        (hang, "did not answer in time"),
        (send_wrong_sums, "wrong sum"),
    ],
)
async def test_a_bad_helper_makes_the_repair_fall_back_and_say_so(
    filled, monkeypatch, fault, reason
):
    monkeypatch.setattr(peers, "STALL_S", 1.0)
    await filled.wipe("red-1")
    for node in filled.pick("green"):
        if fault:
            node.intercept(COMBINE_PATH, fault)
        else:
            del node.routes["POST", COMBINE_PATH]
    report = await filled.client.repair(minimize="crossing")
    assert (report.fallback_stripes, report.chunks_rebuilt, report.left_undone) == (2, 24, ())
    assert reason in report.fallback_reasons[0]
    await assert_whole(filled)


async def test_rot_is_found_where_it_is_read_and_is_repaired_too(filled):
    for node in filled.pick("green"):
        flip(node.shard_files()[0], -1)
    await filled.wipe("red-1")
    report = await filled.client.repair(minimize="crossing")
    assert "damaged chunks" in report.fallback_reasons[0] and report.chunks_rebuilt > 24
    await filled.client.scrub()
    await assert_whole(filled)


async def test_a_helper_that_takes_long_is_waited_for_while_it_shows_life(filled, monkeypatch):
    async def slowly(job):
        await asyncio.sleep(1.5)
        return await run(job)

    run = combining._Job.run
    monkeypatch.setattr(combining._Job, "run", slowly)
    monkeypatch.setattr(combining, "KEEP_ALIVE_EVERY_S", 0.1)
    monkeypatch.setattr(peers, "STALL_S", 1.0)
    await filled.wipe("red-1")
    assert (await filled.client.repair(minimize="crossing")).fallback_stripes == 0


async def test_an_order_whose_thread_hangs_is_given_up(filled, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(combining, "_kernel", lambda: released.wait(30))
    monkeypatch.setattr(combining, "STALL_S", 0.5)
    await filled.wipe("red-1")
    report = await filled.client.repair(minimize="crossing")
    released.set()
    assert report.chunks_rebuilt == 24 and "its disk hangs" in report.fallback_reasons[0]


async def test_a_node_refuses_orders_that_are_unsigned_unfit_or_name_strangers(filled):
    session = filled.client._session
    opened = await session.coordinators.call(OPEN_EXTENTS, OpenObject("default", "k", 0))
    location, version = opened.location, opened.manifest.version
    layout, grant = location.layout, filled.state.signer.grant(api.COMBINE_NEEDS, version)
    [node] = [each for each in layout.nodes if each.id == layout.placement.nodes[0]]
    own = (api.Share(node.id, (0,)),)
    order = api.Combine(
        name=StripeName(version, 0, 0),
        profile=layout.profile,
        data_bytes=STRIPE_BYTES,
        digest=location.segment.stripes[0].digest,
        chunks=own,
        matrix=b"\1",
        destination=api.Destination("default", "k", own),
    )
    assert (await session.nodes.combine(node, grant, order)).refusal is None
    with pytest.raises(AccessDenied):
        await session.nodes.combine(node, location.grant, order)
    for unfit in ({"matrix": b"\1\1"}, {"chunks": ()}, {"chunks": (api.Share(node.id, (144,)),)}):
        with pytest.raises(InvalidRequest):
            await session.nodes.combine(node, grant, replace(order, **unfit))
    for change, reason in (
        ({"matrix": b"\2"}, "fails its checksum"),
        ({"chunks": (api.Share("f" * 16, (0,)),)}, "No coordinator has named"),
    ):
        outcome = await session.nodes.combine(node, grant, replace(order, **change))
        assert reason in outcome.refusal.message
    await assert_whole(filled)


async def test_a_small_object_is_read_from_the_clients_own_cluster(grid):
    async def note(request, real):
        asked.append(request.headers["Decastore-Node"])
        return await real(request)

    await grid.client.put("k", b"small")
    for node in grid.nodes.values():
        node.intercept(READ_PATH, note)
    async with Client(grid.url, TOKEN, cluster="Blue") as client:
        asked = []
        assert await client.get("k") == b"small"
        assert asked and set(asked) <= {node.id for node in grid.pick("blue")}
        await grid.stop("blue")
        assert await client.get("k") == b"small"


async def test_a_client_repairs_its_own_cluster_first(grid, monkeypatch):
    async def noting(run, work):
        order.extend(task.key for task in work.tasks)
        await carry_out(run, work)

    carry_out, order = _Run._carry_out, []
    monkeypatch.setattr(_Run, "_carry_out", noting)
    for key, clusters in (("urgent", ["red", "green"]), ("own", ["blue"])):
        version = (await grid.client.put(key, b"small")).version
        for node in grid.pick(*clusters):
            for path in node.path.glob(f"shards/*/{version}*"):
                path.unlink()
    for key in ("urgent", "own"):
        location = (
            await grid.client._session.coordinators.call(
                OPEN_EXTENTS, OpenObject("default", key, 0)
            )
        ).location
        damage = Damage(location.segment.name, location.segment.placement, 0, (0, 1, 2, 3))
        await grid.client._session.coordinators.call(REPORT_DAMAGE, damage)
    async with Client(grid.url, TOKEN, cluster="blue") as client:
        await client.repair()
    assert order == ["own", "urgent"]
