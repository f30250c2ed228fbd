"""Rot, cuts and files in the wrong place: what reads, repair and scrub make of them."""

import asyncio
import random
from itertools import combinations, product

import pytest

from decastore import DataUnavailable
from decastore_coding.codes import ProductCode
from decastore_coding.decoding.elimination import unsolvable
from decastore_protocol.api import node as node_api
from decastore_protocol.formats.shard import decode_head, head_size
from decastore_protocol.net.routes import Response
from tests.support.grid import CHUNK_BYTES, STRIPE_BYTES, payload, running_grid
from tests.support.shards import flip

CODE = ProductCode(12, 10, 12, 10)


def chunk_places(grid):
    """For a store of one stripe: the node, the file and the offset of each position."""
    places = {}
    for node in grid.nodes.values():
        for path in node.shard_files():
            data = path.read_bytes()
            header = decode_head(data)
            for slot, position in enumerate(header.positions):
                places[position] = node, path, head_size(data) + slot * header.stripe.chunk_bytes
    return places


def rot(places, positions):
    for position in positions:
        flip(*places[position][1:])


async def assert_clean(grid):
    found = await grid.client.scrub(dry_run=True)
    assert (found.corrupt, found.missing, found.unreachable) == (0, 0, ())
    assert (await grid.client.status()).health == "healthy"


async def test_scrub_names_rot_of_every_kind_and_sends_no_chunk(grid):
    objects = await grid.put_all([STRIPE_BYTES])
    places = chunk_places(grid)
    data, row_parity, column_parity, corner = 13, 11, 132, 143
    rot(places, [data, row_parity, column_parity, corner])
    before = grid.files()
    found = await grid.client.scrub(dry_run=True)
    assert sorted(p for finding in found.findings for p in finding.positions) == [11, 13, 132, 143]
    assert all(places[f.positions[0]][0].name == f.node for f in found.findings)
    assert (found.corrupt, found.missing, found.bytes_checked) == (4, 0, 144 * CHUNK_BYTES)
    assert (await grid.served(), grid.files()) == ((0, 0), before)
    assert (await grid.client.scrub()).repair.chunks_rebuilt == 4
    assert any("quarantine" in path.parts for path in grid.files())
    await assert_clean(grid)
    await grid.client.gc()
    assert grid.files() == before
    await grid.cluster_check(objects)


async def test_scrub_repairs_a_rotten_header_a_lost_file_and_their_seals(grid):
    await grid.put_all([STRIPE_BYTES])
    before = grid.files()
    flip(grid.nodes["red-1"].shard_files()[0], 40)
    grid.nodes["blue-1"].shard_files()[0].unlink()
    seals = sorted(path for path in before if "seals" in path.parts)
    flip(seals[0], 30)
    seals[1].unlink()
    found = await grid.client.scrub()
    assert (found.corrupt, found.missing) == (12 + 1, 12 + 1)
    await assert_clean(grid)


async def test_scrub_assumes_nothing_of_a_node_that_is_down(grid):
    await grid.put_all([STRIPE_BYTES])
    async with grid.without("red-1"):
        found = await grid.client.scrub()
    assert (found.missing, found.unreachable, found.repair.bytes_read) == (0, ("red-1",), 0)
    await assert_clean(grid)


async def test_a_read_reports_what_it_finds_for_repair(grid):
    objects = await grid.put_all([STRIPE_BYTES])
    rot(chunk_places(grid), [0])
    await grid.assert_reads(objects)
    assert (await grid.client.status()).health == "degraded"
    assert (await grid.client.repair()).chunks_rebuilt == 1
    await assert_clean(grid)


@pytest.mark.parametrize("harm", ["cut to nothing", "cut in half", "cut in transit", "rotten"])
async def test_a_repair_without_a_scrub_goes_around_a_bad_helper(grid, harm):
    objects = await grid.put_all([STRIPE_BYTES])
    helper = grid.nodes["green-1"]
    [path] = helper.shard_files()
    data = path.read_bytes()

    async def cut_short(request, real):
        return Response([b"".join((await real(request)).body)[:-100]])

    if harm == "cut in transit":
        helper.intercept(node_api.READ_PATH, cut_short)
    else:
        rotten = data[: head_size(data)] + bytes(len(data) - head_size(data))
        path.write_bytes(
            {"cut to nothing": b"", "cut in half": data[:8000], "rotten": rotten}[harm]
        )
    await grid.wipe("red-1")
    report = await grid.client.repair()
    assert not report.unrecoverable and not report.left_undone
    await grid.client.scrub()
    assert chunk_places(grid).keys() == set(range(144))
    await assert_clean(grid)
    await grid.assert_reads(objects)


@pytest.mark.parametrize("other", ["another stripe", "another node"])
async def test_right_bytes_in_the_wrong_place_are_found_and_put_right(grid, other):
    objects = await grid.put_all([2 * STRIPE_BYTES])
    first, second = grid.nodes["red-1"].shard_files()
    if other == "another node":
        second = grid.nodes["blue-2"].shard_files()[0]
    before, contents = grid.files(), (first.read_bytes(), second.read_bytes())
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    await grid.assert_reads(objects)
    scrubs = await asyncio.gather(grid.client.scrub(), grid.client.scrub())
    await grid.client.gc(grace=0)
    assert sum(scrub.repair.chunks_rebuilt for scrub in scrubs) == 24
    assert grid.files() == before
    await assert_clean(grid)
    await grid.cluster_check(objects)


async def test_every_pattern_gives_exact_bytes_or_an_error(tmp_path):
    code, rng = ProductCode(6, 4, 6, 4), random.Random(0)
    rows, columns = range(6), range(0, 36, 6)
    in_one_line = [
        c for line in (rows, columns) for n in range(1, 7) for c in combinations(line, n)
    ]
    sampled = [rng.sample(range(36), rng.randint(12, 24)) for _ in range(40)]
    smallest_stopping_set = [r * 6 + c for r, c in product((0, 2, 5), (1, 3, 4))]
    outcomes = set()
    async with running_grid(tmp_path, 1, code=code, small_object_size=0) as grid:
        data = payload(1000)
        await grid.client.put("k", data)
        places = chunk_places(grid)
        for pattern in (*in_one_line, *sampled, smallest_stopping_set):
            files = {path: path.read_bytes() for _, path, _ in places.values()}
            rot(places, pattern)
            readable = not unsolvable(code, pattern) & set(code.data_positions)
            try:
                assert await grid.client.get("k") == data
            except DataUnavailable:
                assert not readable
            else:
                assert readable
            outcomes.add(readable)
            for path, content in files.items():
                path.write_bytes(content)
            for path in tmp_path.glob("nodes/*/quarantine/*/*"):
                path.unlink()  # These copies would rescue later patterns.
    assert outcomes == {True, False}


async def test_elimination_is_the_last_resort_and_is_reported(grid, caplog):
    objects = await grid.put_all([STRIPE_BYTES])
    ring = [row * 12 + column for row in range(5) for column in range(5) if (row - column) % 5 < 3]
    assert not CODE.decodes(ring)
    rot(chunk_places(grid), ring)
    await grid.assert_reads(objects)
    assert "elimination" in caplog.text
    status = await grid.client.status()
    assert (status.health, status.tolerates.nodes) == ("degraded", 0)
    report = await grid.client.repair()
    assert (report.ml_stripes, report.chunks_rebuilt) == (1, 15)
    await assert_clean(grid)


async def test_one_object_that_cannot_be_decoded_does_not_stop_the_other_99(tmp_path):
    async with running_grid(tmp_path, nodes=1) as grid:
        objects = await grid.put_all([3000])
        doomed = [path for node in grid.pick("green", "blue") for path in node.shard_files()]
        others = await grid.put_all(range(3001, 3100))
        for path in doomed:
            path.unlink()
        await grid.wipe("red")
        report = await grid.client.repair()
        assert [lost.key for lost in report.unrecoverable] == list(objects)
        assert report.chunks_rebuilt == 99 * 36
        await grid.stop("yellow")
        await grid.assert_reads(others)


async def test_an_object_that_becomes_undecodable_during_a_get_leaves_no_file(grid, tmp_path):
    await grid.client.put("k", payload(8 * STRIPE_BYTES))
    (tmp_path / "out").mkdir()

    def lose_the_end(done, total):
        for node in grid.pick("red", "blue"):
            for path in node.shard_files()[7:]:
                path.unlink()

    with pytest.raises(DataUnavailable, match="stripe 7"):
        await grid.client.get_file("k", tmp_path / "out" / "k", progress=lose_the_end)
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.parametrize("hidden", ["nodes", "files"])
async def test_what_is_only_hidden_is_never_purged(grid, hidden):
    objects = await grid.put_all([10, STRIPE_BYTES])
    nodes = grid.pick("red", "green", "blue")
    if hidden == "nodes":
        await grid.stop("red", "green", "blue")
    for node in nodes:
        (node.path / "shards").rename(node.path / "hidden")
    await grid.client.scrub()
    assert (await grid.client.repair()).unrecoverable_count == 1
    assert (await grid.client.gc(grace=0)).bytes_freed == 0
    for node in nodes:
        for path in node.path.glob("hidden/*/*"):
            (node.path / "shards" / path.parent.name).mkdir(parents=True, exist_ok=True)
            path.replace(node.path / "shards" / path.parent.name / path.name)
    await grid.start("red", "green", "blue")
    await grid.cluster_check(objects)
    await grid.client.repair()
    await assert_clean(grid)
