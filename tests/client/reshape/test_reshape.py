"""A store changes its shape while it serves, and its objects stay what they were."""

import asyncio
import time

import pytest

from decastore import Client, Conflict, InvalidRequest, SettingsError
from decastore._reshape import run
from decastore.backend import Backend
from decastore_protocol.api import shapes as api
from decastore_protocol.api.coordinator import OFFER_UPLOAD
from decastore_protocol.runtime.tasks import cancel_all
from tests.support.grid import STRIPE_BYTES, TOKEN, eventually, held_at, payload, running_grid
from tests.support.shapes import (
    SIZES,
    THREE,
    add_cluster,
    blobs_in_use,
    blobs_on_disk,
    descriptions,
    lose,
    profiles,
    store_parts,
)

FIVE = ("red", *THREE, "purple")
OTHER_CODE = "10,8x10,9"


async def test_a_fifth_cluster_is_added(grid):
    objects = await grid.put_all(SIZES)
    await grid.client.put("described", b"x", metadata={"a": "b"})
    before = await descriptions(grid)
    await add_cluster(grid, "purple")
    status = await grid.client.status()
    assert [node.state for node in status.nodes[-3:]] == ["standby"] * 3
    assert f"reshape --clusters {','.join(FIVE)}" in status.notes[0]

    report = await grid.client.reshape(clusters=FIVE)
    assert (report.finished, report.objects) == (True, len(before))
    assert await descriptions(grid) == before
    assert blobs_on_disk(grid) == await blobs_in_use(grid)  # Without any gc.
    status = await grid.client.status()
    assert (status.clusters, status.needs_attention, status.reshaping) == (FIVE, False, False)
    grid.clusters = FIVE
    await grid.cluster_check(objects)
    await grid.wipe("purple")
    assert (await grid.client.repair()).chunks_rebuilt
    found = await grid.client.scrub()
    assert (found.corrupt, found.missing, found.stripes > len(before)) == (0, 0, True)


async def test_a_lost_cluster_is_given_up_and_cannot_come_back_with_its_data(grid):
    objects = await grid.put_all(SIZES)
    await lose(grid, "red")
    assert (await grid.client.status()).tolerates.clusters == 0
    report = await grid.client.reshape(clusters=THREE)
    assert (report.tolerates_before.clusters, report.tolerates_after.clusters) == (0, 1)
    status = await grid.client.status()
    assert (status.needs_attention, status.tolerates.clusters, len(status.nodes)) == (False, 1, 9)
    assert not (await grid.client.gc(grace=0)).unreachable
    grid.clusters = THREE
    await grid.cluster_check(objects)
    with pytest.raises(Conflict, match="given up cluster red"):
        await grid.start("red-1")


async def test_a_live_cluster_is_emptied(grid):
    objects = await grid.put_all(SIZES)
    assert (await grid.client.reshape(clusters=THREE)).finished
    await grid.client.gc(grace=0)
    assert not any(path for node in grid.pick("red") for path in node.path.glob("s*/*/*"))
    await grid.stop("red")
    for node in grid.pick("red"):
        await grid.client.retire(node.name)
    assert not (await grid.client.status()).needs_attention
    grid.clusters = THREE
    await grid.cluster_check(objects)


async def test_a_store_moves_to_a_margin(grid):
    objects = await grid.put_all(SIZES)
    report = await grid.client.reshape(survive="cluster+node")
    assert (report.after.code, report.objects) == ("12,10x9,7", 3)  # Copies stay as they are.
    assert (await grid.client.status()).tolerates.nodes_after_cluster == 1
    async with grid.without("green", "red-2"):
        await grid.assert_reads(objects)


async def test_spread_is_turned_on_and_off(grid):
    objects = await grid.put_all(SIZES)
    for spread, nodes in ((True, 3), (False, 2)):
        report = await grid.client.reshape(spread=spread)
        assert (report.finished, report.objects) == (True, 3)
        assert (await grid.client.status()).tolerates.nodes == nodes
    await grid.assert_reads(objects)


async def test_a_dry_run_changes_nothing_and_foretells_the_traffic(grid):
    await grid.put_all(SIZES)
    files = grid.files()
    plan = await grid.client.reshape(clusters=THREE, dry_run=True)
    assert grid.files() == files
    assert (await grid.client.status()).shape == plan.before
    served = (await grid.served())[1]
    done = await grid.client.reshape(clusters=THREE)
    assert (done.objects, done.bytes_read) == (plan.objects, plan.bytes_read) == (6, sum(SIZES))
    assert (await grid.served())[1] - served == pytest.approx(plan.bytes_read, rel=0.01)
    on_disk = sum(path.stat().st_size for n in grid.nodes.values() for path in n.shard_files())
    assert plan.bytes_written < done.bytes_written == pytest.approx(on_disk, rel=0.01)
    assert sum(plan.space_needed.values()) == plan.bytes_written


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"clusters": FIVE}, Conflict, "purple is without a node"),
        ({"clusters": ["red"]}, InvalidRequest, "2 to 64 clusters"),
        ({"clusters": THREE, "code": "12,10x12,10"}, SettingsError, "3 c"),
        ({"code": "twelve"}, InvalidRequest, "not a product code"),
        ({"survive": "everything"}, InvalidRequest, "one of"),
        ({"survive": "cluster+node", "code": "12,10x12,10"}, SettingsError, "12,10"),
    ],
)
async def test_a_shape_that_cannot_be_is_refused(grid, changes, error, words):
    before = grid.state.descriptor
    with pytest.raises(error, match=words):
        await grid.client.reshape(**changes)
    assert await grid.state.descriptors.refresh() == before


async def test_a_shape_is_refused_for_a_cluster_that_is_down_or_has_no_room(grid, monkeypatch):
    await grid.put_all(SIZES)
    async with grid.without("blue"):
        with pytest.raises(Conflict, match="blue is without a node that can take data"):
            await grid.client.reshape(code=OTHER_CODE)
    monkeypatch.setattr("decastore_coordinator.status.usage.MIN_FREE_BYTES", 2**61)
    with pytest.raises(Conflict, match=r"The new shape needs .* is free"):
        await grid.client.reshape(code=OTHER_CODE)
    assert grid.state.descriptor.epoch == 1


async def test_a_multipart_object_keeps_its_parts(grid):
    pieces = [payload(STRIPE_BYTES + 1), payload(STRIPE_BYTES // 2), b"tail"]
    backend = Backend(grid.client)
    await backend.complete(*await store_parts(grid, "k", pieces))
    parts = (await backend.open("default", "k")).manifest.parts
    await grid.client.reshape(code=OTHER_CODE)
    assert (await backend.open("default", "k")).manifest.parts == parts
    assert await profiles(grid) == {OTHER_CODE}
    assert (
        await grid.client.get("k", offset=STRIPE_BYTES - 9) == b"".join(pieces)[STRIPE_BYTES - 9 :]
    )


async def test_an_upload_that_outlasts_the_cluster_it_began_on_is_recoded(grid):
    data = payload(2 * STRIPE_BYTES)
    upload = await store_parts(grid, "k", [data])
    assert (await grid.client.reshape(clusters=THREE)).finished
    assert (await Backend(grid.client).complete(*upload)).survives == "cluster"
    await grid.stop("red", "green")
    await grid.assert_reads({"k": data})


async def test_a_commit_during_a_reshape_does_not_rely_on_the_clusters_that_are_leaving(grid):
    data = payload(2 * STRIPE_BYTES)
    put, let_commit = await held_at(grid, OFFER_UPLOAD, grid.client.put("k", data))
    two = grid.client.reshape(clusters=("blue", "yellow"))
    reshape, let_end = await held_at(grid, api.END_RESHAPE, two)
    let_commit()
    assert (await put).survives == "cluster"
    await grid.stop("red", "green", "blue")
    await grid.assert_reads({"k": data})
    let_end()
    assert (await reshape).finished


async def test_a_get_in_flight_follows_the_object_to_its_new_blob(grid):
    data = payload(12 * STRIPE_BYTES)
    await grid.client.put("k", data)
    pieces = grid.client.stream("k", offset=5)
    first = await anext(pieces)
    for code in (OTHER_CODE, "12,10x12,10"):
        await grid.client.reshape(code=code)
    assert first + b"".join([piece async for piece in pieces]) == data[5:]


@pytest.mark.parametrize("change", ["overwrite", "delete"])
async def test_a_rewrite_loses_to_a_user(grid, change):
    await grid.client.put("k", payload(STRIPE_BYTES))
    reshape, go_on = await held_at(grid, api.SWITCH_REWRITE, grid.client.reshape(code=OTHER_CODE))
    await (grid.client.put("k", b"new") if change == "overwrite" else grid.client.delete("k"))
    go_on()
    assert ((await reshape).finished, reshape.result().objects) == (True, 0)
    await grid.client.gc(grace=0)
    assert [await grid.client.get(each.key) async for each in grid.client.list()] == (
        [b"new"] if change == "overwrite" else []
    )
    assert blobs_on_disk(grid) == await blobs_in_use(grid)


async def test_an_object_that_cannot_be_decoded_is_named_and_holds_up_no_other(grid):
    objects = await grid.put_all(SIZES)
    version = (await grid.client.put("lost", payload(STRIPE_BYTES))).version
    for node in grid.pick("red", "green"):
        for path in node.path.glob(f"shards/*/{version}*"):
            path.unlink()
    report = await grid.client.reshape(code=OTHER_CODE)
    assert (report.finished, [each.key for each in report.unrecoverable]) == (False, ["lost"])
    assert report.objects == 3
    await grid.assert_reads(objects)
    await grid.client.delete("lost")
    assert (await grid.client.reshape()).finished


async def test_a_worker_finishes_what_a_command_began_within_its_share_of_the_rate(
    grid, monkeypatch
):
    monkeypatch.setattr(run, "LOOK_EVERY_S", 0.1)
    objects = await grid.put_all([STRIPE_BYTES + n for n in range(4)])
    command, _ = await held_at(
        grid, api.LIST_STALE, grid.client.reshape(code=OTHER_CODE, rate=1_000_000)
    )
    await cancel_all([command])
    began_at = time.monotonic()
    async with Client(grid.url, TOKEN) as client:
        worker = asyncio.ensure_future(client.watch(gc_every=0, scrub_every=0))

        async def finished():
            return not (await grid.client.status()).reshaping

        await eventually(finished)
        await cancel_all([worker])
    assert time.monotonic() - began_at >= 4 * STRIPE_BYTES * 2.39 / 500_000
    assert await profiles(grid) == {OTHER_CODE}
    await grid.assert_reads(objects)


async def test_two_commands_share_the_objects(grid):
    await grid.put_all(range(5000, 5024))
    reports = await asyncio.gather(*(grid.client.reshape(code=OTHER_CODE) for _ in range(2)))
    assert all(report.finished for report in reports)
    assert sum(report.objects for report in reports) == 24
    assert sum(report.bytes_read for report in reports) == reports[0].bytes_planned


async def test_a_coordinator_starts_with_the_settings_of_any_shape_that_the_store_has_had(tmp_path):
    async with running_grid(tmp_path, clusters=("red", *THREE)) as grid:
        await grid.client.reshape(clusters=THREE)
        await grid.stop_coordinator()
        await grid.start_coordinator()
        assert grid.state.shape.clusters == THREE
