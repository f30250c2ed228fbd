"""A put while a cluster is down is as safe as any other, and gets the usual profile afterwards."""

import asyncio
from itertools import combinations

import pytest

from decastore import NoSpace, NotFound, WriteRefused
from decastore._reshape import run
from decastore.backend import Backend
from decastore_coordinator.placement import placing
from decastore_coordinator.placement.new_data import prepare_placements
from decastore_protocol.api.buckets import LIST_PARTS, ListParts
from decastore_protocol.api.encryption import ADD_SALTED_PART
from decastore_protocol.api.node import WRITE_PATH
from decastore_protocol.limits import SEGMENT_STRIPES
from decastore_protocol.runtime.tasks import cancel_all
from tests.support.grid import STRIPE_BYTES, eventually, intercept, payload, running_grid
from tests.support.recovery import keys, lose_catalog
from tests.support.shapes import (
    SIZES,
    THREE,
    blobs_in_use,
    blobs_on_disk,
    descriptions,
    lose,
    profiles,
    store_parts,
)

DATA = payload(3 * STRIPE_BYTES + 5)


async def survives_each_further_cluster(grid, objects):
    for cluster in THREE:
        async with grid.without(cluster):
            await grid.assert_reads(objects)


@pytest.mark.parametrize("noticed", [True, False])
async def test_a_put_while_red_is_down_survives_the_loss_of_another_cluster(grid, noticed):
    await (lose(grid, "red") if noticed else grid.stop("red"))
    result = await grid.client.put("k", DATA, require_full=noticed)
    assert (result.degraded, result.survives) == (False, "cluster")
    assert (await grid.client.stat("k")).profile == "10,8x12,10"
    await survives_each_further_cluster(grid, {"k": DATA})


@pytest.mark.parametrize("noticed", [True, False])
async def test_a_small_object_gets_as_many_copies_as_usual(grid, noticed):
    await (lose(grid, "red") if noticed else grid.stop("red"))
    version = (await grid.client.put("k", b"small")).version
    holders = [n for n in grid.nodes.values() if any(version in p.name for p in n.shard_files())]
    assert len(holders) == 4
    assert {node.cluster for node in holders} == set(THREE)
    for three in combinations(holders, 3):
        async with grid.without(*(node.name for node in three)):
            await grid.assert_reads({"k": b"small"})


async def test_a_cluster_that_looks_well_and_refuses_everything_is_gone_around(grid):
    async def refuse(request, real):
        raise NoSpace("Refused by the test.")

    for node in grid.pick("red"):
        node.intercept(WRITE_PATH, refuse)
    assert (await grid.client.put("k", DATA)).survives == "cluster"
    await grid.stop("red", "blue")
    await grid.assert_reads({"k": DATA})


async def test_a_pipe_whose_cluster_dies_halfway_is_recoded(tmp_path):
    async with running_grid(tmp_path, chunk_size=64, small_object_size=64) as grid:
        data = payload(2 * SEGMENT_STRIPES * 6400 + 1)

        async def pieces():
            yield data[: len(data) // 3]
            await lose(grid, "red")
            yield data[len(data) // 3 :]

        assert (await grid.client.put("k", pieces())).survives == "cluster"
        await survives_each_further_cluster(grid, {"k": data})
        await grid.client.gc(grace=0)
        assert blobs_on_disk(grid) == await blobs_in_use(grid)


async def test_a_put_keeps_its_profile_when_the_cluster_returns_halfway(tmp_path):
    async with running_grid(tmp_path, chunk_size=64, small_object_size=64) as grid:
        data = payload(2 * SEGMENT_STRIPES * 6400)
        await lose(grid, "red")

        async def pieces():
            yield data[:1000]
            await grid.start("red")
            yield data[1000:]

        await grid.client.put("k", pieces())
        assert await profiles(grid) == {"10,8x12,10"}
        await grid.cluster_check({"k": data})


async def test_the_parts_from_before_an_outage_are_recoded_at_the_commit(grid):
    pieces = [payload(STRIPE_BYTES + 1), payload(2 * STRIPE_BYTES), b"tail"]
    name, *upload = await store_parts(grid, "k", pieces)
    await lose(grid, "red")
    backend = Backend(grid.client)
    assert (await backend.complete(name, *upload)).survives == "cluster"
    manifest = (await backend.open("default", "k")).manifest
    assert manifest.version == name.version
    assert [part.size_bytes for part in manifest.parts] == list(map(len, pieces))
    await survives_each_further_cluster(grid, {"k": b"".join(pieces)})


async def test_a_completion_that_is_cut_off_keeps_the_parts_that_it_has_recoded(grid):
    name, *upload = await store_parts(grid, "k", [payload(STRIPE_BYTES)] * 2)
    await lose(grid, "red")
    backend, added = Backend(grid.client), asyncio.Event()

    async def once(request, real):
        if added.is_set():
            raise NoSpace("Refused by the test.")
        added.set()
        return await real(request)

    intercept(grid.routes, ADD_SALTED_PART.path, once)
    with pytest.raises(NoSpace):
        await backend.complete(name, *upload)
    first, second = (await backend.call(LIST_PARTS, ListParts(name))).parts
    assert first.part.profile != second.part.profile == grid.state.shape.coded.id


@pytest.mark.usefixtures("quick_recovery")
async def test_the_cluster_that_an_object_lacks_hears_of_its_delete(tmp_path):
    async with running_grid(tmp_path, 2, clusters=("red", "green", "blue")) as grid:
        await lose(grid, "red")
        await grid.client.put("k", b"small")
        await grid.start("red")
        async with grid.without("green"):
            await grid.client.delete("k")
        await grid.state.registry.exchange()  # The nodes learn green's new ports.
        await grid.stop("blue")
        await lose_catalog(grid)
        await grid.client.rebuild_catalog()
        assert not await keys(grid)


async def test_the_worker_converts_them_when_the_cluster_is_back(grid, monkeypatch):
    monkeypatch.setattr(run, "LOOK_EVERY_S", 0.1)
    await lose(grid, "red")
    objects = await grid.put_all(SIZES)
    before, blobs = await descriptions(grid), await blobs_in_use(grid)
    worker = asyncio.ensure_future(grid.client.watch(gc_every=0, scrub_every=0))
    await asyncio.sleep(0.5)
    assert await blobs_in_use(grid) == blobs
    await grid.start("red")

    async def converted():
        return not (await grid.client.status()).needs_attention

    await eventually(converted)
    await cancel_all([worker])
    assert await profiles(grid) == {"12,10x12,10", "4 copies"}
    assert await descriptions(grid) == before
    assert blobs <= blobs_on_disk(grid)  # Readers in flight get gc's grace time.
    await grid.client.gc(grace=0)
    assert blobs_on_disk(grid) == await blobs_in_use(grid)
    await grid.cluster_check(objects)


async def test_they_stay_as_they_are_while_the_usual_profile_would_be_weaker(grid):
    await lose(grid, "red")
    await grid.client.put("k", DATA)
    await grid.start("red-1")
    report = await grid.client.reshape()
    assert (report.finished, report.objects, report.bytes_written) == (False, 0, 0)
    assert "red-2 and red-3" in report.left_undone[0]
    await grid.start("red")
    assert any("decastore reshape" in note for note in (await grid.client.status()).notes)
    assert (await grid.client.reshape()).finished
    assert await profiles(grid) == {"12,10x12,10"}


async def test_no_put_waits_for_a_search(grid, monkeypatch):
    await prepare_placements(grid.state)
    searched, real = [], placing.new_placements

    def noting(profile, *arguments):
        searched.append(profile.code)
        return real(profile, *arguments)

    monkeypatch.setattr(placing, "new_placements", noting)
    await lose(grid, "blue")
    await grid.client.put("k", DATA)
    assert not any(searched)


@pytest.mark.parametrize(
    ("form", "margin", "away", "survives"),
    [
        (1, None, ["red"], "nothing"),
        (1, "node", ["red"], None),
        (2, "cluster", ["red"], "cluster"),
        (2, "none", ["red", "green"], None),
    ],
)
async def test_the_write_margin_refuses_a_put_that_would_survive_less(
    tmp_path, form, margin, away, survives
):
    async with running_grid(tmp_path, form=form, write_margin=margin) as grid:
        await lose(grid, *away)
        if survives:
            assert (await grid.client.put("k", DATA)).survives == survives
        else:
            with pytest.raises(WriteRefused):
                await grid.client.put("k", DATA)
            await grid.start(*away)
            with pytest.raises(NotFound):
                await grid.client.stat("k")


async def test_with_two_clusters_the_default_margin_refuses_and_status_says_so(tmp_path):
    async with running_grid(tmp_path, 1, clusters=("red", "blue")) as grid:
        await lose(grid, "red")
        with pytest.raises(WriteRefused, match="write_margin: node"):
            await grid.client.put("k", DATA)
        assert any("write_margin" in note for note in (await grid.client.status()).notes)
