"""Puts go around nodes that cannot take data, and are judged again at the commit."""

import asyncio
import errno
from contextlib import ExitStack
from dataclasses import replace
from itertools import combinations

import pytest

from decastore import NoSpace, NotFound, WriteRefused
from decastore._data import detours, stripe_writer
from decastore._data.part_writer import PartWriter
from decastore._data.sources import Source
from decastore_coordinator.nodes.node_map import NodeMap
from decastore_coordinator.objects import commit_check, fresh_uploads
from decastore_coordinator.repair.holdings import all_holdings
from decastore_protocol.api import buckets as bucket_api
from decastore_protocol.api import coordinator as api
from decastore_protocol.api import node as node_api
from decastore_protocol.errors import UnknownRoute
from decastore_protocol.formats.profiles import code_of
from decastore_protocol.limits import SEGMENT_STRIPES
from tests.support.grid import STRIPE_BYTES, eventually, intercept, payload, running_grid
from tests.support.sick_disks import WRITES, DiskFaults

DATA = payload(6 * STRIPE_BYTES + 5)
ONE_OF_EACH = ("red-1", "green-1", "blue-1", "yellow-1")


@pytest.fixture(autouse=True)
def no_put_is_short(monkeypatch):
    monkeypatch.setattr(stripe_writer, "FRESH_SEGMENT_S", -1)
    monkeypatch.setattr(fresh_uploads, "FRESH_UPLOAD_S", -1)


async def placements(grid):
    holdings = [holding async for holding in all_holdings(grid.state.catalog)]
    return [await grid.state.layouts.placement(holding.placement) for holding in holdings]


async def holder_counts(grid):
    return {len(set(placement.nodes)) for placement in await placements(grid)}


async def put_across(grid, event, *, stripes=2, data=DATA, **options):
    """Put `data`, and let `event` happen once its first stripes are on the nodes."""
    before = sum(len(node.shard_files()) for node in grid.nodes.values())

    async def stored():
        return sum(len(node.shard_files()) for node in grid.nodes.values()) >= before + 12 * stripes

    async def pieces():
        yield data[: stripes * STRIPE_BYTES]
        await eventually(stored)
        await event()
        yield data[stripes * STRIPE_BYTES :]

    return await grid.client.put("k", pieces(), **options)


def before_commit(grid, event, call=api.OFFER_UPLOAD):
    async def handle(request, real):
        await event()
        return await real(request)

    return intercept(grid.routes, call.path, handle)


async def refuse(request, real):
    raise NoSpace("The disk is full.")


async def no_such_route(request):
    raise NotFound(UnknownRoute.MESSAGE_START)


async def hang(request, real):
    await asyncio.Future()


def altered(node_map, **changes_by_name):
    return NodeMap(
        {
            node_id: replace(node, **changes_by_name.get(node.member.name.replace("-", "_"), {}))
            for node_id, node in node_map.nodes.items()
        }
    )


async def test_with_any_two_nodes_down_new_data_survives_any_cluster(grid):
    node_map, shape = await grid.state.membership.node_map(), grid.state.shape
    pairs = list(combinations(grid.nodes, 2))
    assert len(pairs) == 66
    for pair in pairs:
        view = altered(node_map, **{name.replace("-", "_"): {"up": False} for name in pair})
        for profile in (shape.coded, shape.small):
            layout = await grid.state.layouts.for_new_data(profile, view)
            assert not view.out_of_reach(layout.placement), pair
            for cluster in shape.clusters:
                nodes = {node.member.id for node in node_map.in_cluster(cluster)}
                lost = frozenset(p for p, n in enumerate(layout.placement.nodes) if n in nodes)
                assert code_of(profile).decodes(lost), (pair, cluster)


@pytest.mark.parametrize(
    "flaw", [{"disk_fault": "read-only"}, {"slow": True}, {"free_bytes": 0, "total_bytes": 1}]
)
async def test_new_data_avoids_a_failing_slow_or_full_node(grid, flaw):
    node_map, shape = altered(await grid.state.membership.node_map(), red_1=flaw), grid.state.shape
    for profile in (shape.coded, shape.small):
        layout = await grid.state.layouts.for_new_data(profile, node_map)
        assert "red-1" not in {node.name for node in layout.nodes}


async def test_a_slow_node_is_used_when_its_cluster_has_no_better(grid):
    down = {"up": False}
    node_map = await grid.state.membership.node_map()
    node_map = altered(node_map, red_1={"slow": True}, red_2=down, red_3=down)
    layout = await grid.state.layouts.for_new_data(grid.state.shape.coded, node_map)
    assert {node.name for node in layout.nodes if node.cluster == "red"} == {"red-1"}


@pytest.mark.parametrize(
    ("pair", "known"), [(("red-1", "green-1"), True), (("blue-2", "blue-3"), False)]
)
async def test_a_put_with_two_nodes_down_survives_a_cluster_and_later_goes_home(grid, pair, known):
    objects = {"k": DATA, "small": b"small"}
    async with grid.without(*pair):
        if known:
            await grid.client.status()
        for key, data in objects.items():
            assert not (await grid.client.put(key, data, require_full=True)).degraded
        await grid.assert_reads(objects)
    await grid.cluster_check(objects)
    await grid.client.repair()
    assert await holder_counts(grid) == {4, 12}
    assert (await grid.client.repair()).bytes_read == 0
    await grid.client.gc(grace=0)
    await grid.cluster_check(objects)


async def test_chunks_go_home_as_each_node_returns_or_is_replaced(grid):
    await grid.stop("red-1", "green-1")
    await grid.client.put("k", DATA)
    await grid.start("red-1")
    report = await grid.client.repair()
    assert (report.chunks_copied, report.chunks_rebuilt) == (7 * 12, 0)
    assert await holder_counts(grid) == {11}
    await grid.wipe("green-1")
    assert (await grid.client.repair()).chunks_copied == 7 * 12
    assert await holder_counts(grid) == {12}
    await grid.cluster_check({"k": DATA})


async def test_a_node_that_flaps_past_the_grace_time_does_not_draw_data_back_and_forth(tmp_path):
    async with running_grid(tmp_path, 2) as grid:
        await grid.client.put("old", DATA)
        moved = []
        for _ in range(3):
            async with grid.without("red-1"):
                await grid.client.put("new", payload(5000))
                moved.append((await grid.client.repair()).bytes_written)
            moved.append((await grid.client.repair()).bytes_written)
        assert moved[0] > 5000 > max(moved[1:])
        await grid.client.rebalance()
        await grid.client.repair()
        async with grid.without("red-1"):
            await grid.client.put("new", DATA)
        await grid.client.repair()
        assert await holder_counts(grid) == {8}


@pytest.mark.parametrize("fault", ["dies", "fills", "hangs", "is swapped"])
async def test_nodes_that_fail_in_the_middle_leave_no_hole(grid, monkeypatch, fault):
    async def fail():
        names = ("red-1", "green-2")
        if fault == "dies":
            await grid.stop(*names)
        elif fault == "is swapped":
            await grid.wipe(*names)
        else:
            monkeypatch.setattr(stripe_writer, "WRITE_PATIENCE_S", 1.0)
            for node in grid.pick(*names):
                node.intercept(node_api.WRITE_PATH, refuse if fault == "fills" else hang)

    assert not (await put_across(grid, fail, require_full=True)).degraded
    assert not [h async for h in all_holdings(grid.state.catalog) if h.missing]
    if fault == "is swapped":
        assert await holder_counts(grid) == {12}
    else:
        await grid.stop("red-1", "green-2")
    await grid.stop("blue")
    await grid.assert_reads({"k": DATA})


async def test_puts_go_on_with_a_read_only_disk_in_every_cluster(grid, monkeypatch):
    objects, faults = await grid.put_all([STRIPE_BYTES]), DiskFaults(monkeypatch)

    async def noticed():
        return sum(node.failing for node in await grid.state.membership.node_map()) == 4

    with ExitStack() as stack:
        for node in grid.pick(*ONE_OF_EACH):
            stack.enter_context(faults.failing(node.path / "*", WRITES, errno.EROFS))
        assert not (await grid.client.put("unnoticed", DATA)).degraded
        await eventually(noticed)
        assert not (await grid.client.put("noticed", DATA)).degraded
        report = await grid.client.repair()
        assert (report.chunks_copied, report.chunks_rebuilt, report.left_undone) == (48, 0, ())
    await grid.stop(*ONE_OF_EACH, "blue")
    await grid.assert_reads(objects | {"unnoticed": DATA, "noticed": DATA})


async def test_a_substitute_that_fails_too_is_replaced_in_turn(grid):
    async def fail():
        await grid.stop("red-1")
        grid.nodes["red-2"].intercept(node_api.WRITE_PATH, refuse)

    assert not (await put_across(grid, fail)).degraded
    await grid.stop("red-2", "blue")
    await grid.assert_reads({"k": DATA})


async def test_a_node_that_dies_after_the_last_stripe_leaves_no_hole(grid):
    data = DATA[: 2 * STRIPE_BYTES]
    assert not (await put_across(grid, lambda: grid.stop("red-1"), data=data)).degraded
    await grid.stop("blue")
    await grid.assert_reads({"k": data})


async def test_a_cluster_that_returns_during_a_put_gets_all_its_chunks(grid, monkeypatch):
    monkeypatch.setattr(detours, "RETRY_NODE_AFTER_S", 0)
    await grid.stop("red")
    await grid.client.status()

    async def stored():
        return len(grid.nodes["blue-1"].shard_files()) == 2

    async def pieces():
        yield DATA[: 2 * STRIPE_BYTES]
        await eventually(stored)
        await grid.start("red")
        yield DATA[2 * STRIPE_BYTES :]

    assert not (await grid.client.put("k", pieces())).degraded
    await grid.cluster_check({"k": DATA})


async def test_a_put_whose_disks_were_swapped_under_it_is_refused(grid):
    await grid.client.put("k", b"old")

    async def swap():
        for name in ("red-1", "red-2", "red-3", "green-1", "green-2", "green-3"):
            await grid.wipe(name)
            await grid.client.repair()

    with pytest.raises(WriteRefused, match="would not decode"):
        await put_across(grid, swap, stripes=1, data=DATA[:STRIPE_BYTES])
    assert await grid.client.get("k") == b"old"


@pytest.mark.parametrize("harm", ["stop", "wipe"])
async def test_the_commit_is_refused_if_the_nodes_are_gone_by_then(grid, harm):
    await grid.client.put("k", b"old")
    before_commit(grid, lambda: getattr(grid, harm)("red", "green"))
    with pytest.raises(WriteRefused, match=r"would not decode.\nNodes green-1, .* red-3 are down"):
        await grid.client.put("k", DATA)
    assert await grid.client.get("k") == b"old"


async def test_the_commit_names_a_lost_node_also_when_it_is_repeated(grid):
    requests = []

    async def note(request, real):
        requests.append((await request.message(api.OfferUpload)).commit)
        undo()
        await grid.stop("red-2")
        raise NoSpace("Held back, for the test to send it.")

    undo = intercept(grid.routes, api.OFFER_UPLOAD.path, note)
    intercept(grid.routes, api.ABORT_UPLOAD.path, refuse)
    with pytest.raises(NoSpace):
        await grid.client.put("k", DATA)
    call = grid.client._session.coordinators.call
    with pytest.raises(WriteRefused, match="full put was required"):
        await call(api.OFFER_UPLOAD, api.OfferUpload(requests[0], True, False))
    first = await call(api.COMMIT_UPLOAD, requests[0])
    assert first.unsealed == ("red-2",)
    assert await call(api.COMMIT_UPLOAD, requests[0]) == first
    await grid.stop("green", "blue")
    await grid.client.status()
    assert (await call(api.COMMIT_UPLOAD, requests[0])).committed_at == first.committed_at


async def test_a_full_put_is_refused_if_a_node_is_lost_just_before_the_commit(grid):
    before_commit(grid, lambda: grid.stop("red-2"))
    with pytest.raises(WriteRefused, match="full put was required"):
        await grid.client.put("k", DATA, require_full=True)
    with pytest.raises(NotFound):
        await grid.client.get("k")


async def test_the_commit_asks_nodes_that_are_only_believed_to_be_down(grid):
    async def doubt():
        for node in grid.nodes.values():
            node.intercept(node_api.IDENTIFY.path, unanswered)
        intercept(grid.routes, api.HEARTBEAT.path, refuse)
        await grid.state.membership.probe()
        failing.clear()

    def unanswered(request, real):
        return refuse(request, real) if failing else real(request)

    failing = [True]
    before_commit(grid, doubt)
    assert not (await grid.client.put("k", DATA)).degraded


async def test_the_commit_judges_earlier_segments_too(tmp_path):
    async with running_grid(tmp_path, 1, chunk_size=64, small_object_size=64) as grid:
        data = payload(SEGMENT_STRIPES * 6400 + 1)

        async def pieces():
            yield data[:-1]
            await grid.wipe("red", "green")
            yield data[-1:]

        with pytest.raises(WriteRefused, match="chunks of a stripe are out of reach"):
            await grid.client.put("k", pieces())


async def test_a_multipart_upload_is_judged_by_the_parts_that_it_names(grid):
    session, name = grid.client._session, bucket_api.MultipartName("default", "k", "a" * 32)
    call = session.coordinators.call
    await grid.client.put("k", b"old")
    await call(
        bucket_api.BEGIN_MULTIPART, bucket_api.Multipart(name.bucket, name.key, name.version)
    )

    async def store_part():
        begun = await call(bucket_api.BEGIN_PART, name)
        writer = PartWriter(session, api.BeginUpload(name.bucket, name.key), begun.upload)
        part, segment = await writer.write(begun.attempt, Source(DATA))
        stored = bucket_api.StoredPart(1, part, "etag", {})
        await call(bucket_api.ADD_PART, bucket_api.AddPart(name.version, stored, segment))
        return api.CommitUpload(name.version, (part,), None)

    commit = await store_part()
    await grid.wipe("red", "green")
    with pytest.raises(WriteRefused, match="would not decode"):
        await call(api.COMMIT_UPLOAD, commit)
    await grid.stop("blue-1")
    assert not (await call(api.COMMIT_UPLOAD, await store_part())).unsealed
    await grid.assert_reads({"k": DATA})


async def test_a_short_healthy_put_asks_nothing_more(grid, monkeypatch):
    monkeypatch.setattr(stripe_writer, "FRESH_SEGMENT_S", 600)
    monkeypatch.setattr(fresh_uploads, "FRESH_UPLOAD_S", 600)
    monkeypatch.setattr(commit_check, "OVERDUE_HEARTBEAT_S", 600)
    asked = []

    async def count(*arguments):
        asked.append(arguments)

    intercept(grid.routes, api.FIND_DETOUR.path, count)
    monkeypatch.setattr(grid.state.membership, "probe", count)
    assert not (await grid.client.put("k", DATA)).degraded
    assert not asked


async def test_with_a_coordinator_of_the_first_release_a_put_leaves_holes(grid):
    for call in (api.FIND_DETOUR, api.OFFER_UPLOAD):
        grid.routes["POST", call.path] = no_such_route
    assert not (await grid.client.put("full", DATA, require_full=True)).degraded
    result = await put_across(grid, lambda: grid.stop("red-1"))
    assert result.missing_nodes == ("red-1",)
    await grid.assert_reads({"k": DATA})
