"""Putting, getting, listing and deleting on a healthy store."""

import asyncio
import io
from functools import partial

import pytest

from decastore import BlockingClient, Client, InvalidRange, InvalidRequest, NotFound, Unreachable
from decastore_protocol.api import coordinator as api
from decastore_protocol.limits import SEGMENT_STRIPES
from tests.support.grid import CHUNK_BYTES, SMALL_BYTES, STRIPE_BYTES, TOKEN, payload, running_grid

SEGMENT_BYTES = SEGMENT_STRIPES * STRIPE_BYTES
BOUNDARIES = (1, 100, SMALL_BYTES, 3000, STRIPE_BYTES, 2 * STRIPE_BYTES, SEGMENT_BYTES)
SIZES = sorted({size + step for size in BOUNDARIES for step in (-1, 0, 1)})


async def pieces_of(data, size):
    for start in range(0, len(data), size):
        yield data[start : start + size]
        yield b""


async def test_sizes_around_every_boundary_round_trip_from_every_kind_of_source(tmp_path):
    async with running_grid(tmp_path, nodes=1) as grid:
        for size in SIZES:
            data = payload(size)
            for source in (data, io.BytesIO(data), pieces_of(data, 7001)):
                result = await grid.client.put("k", source)
                assert (result.size, result.degraded) == (size, False)
                assert await grid.client.get("k") == data


async def test_small_objects_are_copied_and_larger_ones_coded(grid):
    await grid.put_all([0, SMALL_BYTES - 1, SMALL_BYTES])
    infos = [await grid.client.stat(f"object-{n}") for n in (0, SMALL_BYTES - 1, SMALL_BYTES)]
    assert [info.profile for info in infos] == ["4 copies", "4 copies", "12,10x12,10"]
    assert infos[1].stored_bytes == 4 * (SMALL_BYTES - 1)


async def test_a_threshold_of_zero_codes_even_one_byte(tmp_path):
    async with running_grid(tmp_path, small_object_size=0) as grid:
        objects = await grid.put_all([0, 1, 99, 101])
        assert (await grid.client.stat("object-1")).profile == "12,10x12,10"
        await grid.cluster_check(objects)


async def test_ranges_give_the_same_bytes_as_slices(grid):
    data = payload(SEGMENT_BYTES + 5000)
    await grid.client.put("k", data)
    for offset in (0, 1, CHUNK_BYTES - 1, STRIPE_BYTES - 3, SEGMENT_BYTES - 2, len(data) - 1):
        for length in (0, 1, 5, CHUNK_BYTES + 1, STRIPE_BYTES + 7):
            got = await grid.client.get("k", offset=offset, length=length)
            assert got == data[offset : offset + length]
    assert await grid.client.get("k", offset=-10) == data[-10:]
    with pytest.raises(InvalidRange, match="no byte"):
        await grid.client.get("k", offset=len(data))


async def test_a_healthy_read_fetches_only_the_chunks_it_needs(grid):
    await grid.client.put("k", payload(3 * STRIPE_BYTES))
    await grid.client.get("k", offset=STRIPE_BYTES + CHUNK_BYTES - 5, length=10)
    assert await grid.served() == (2, 2 * CHUNK_BYTES)
    await grid.client.get("k")
    assert (await grid.served())[0] == 2 + 300


async def test_keys_are_never_paths(grid):
    keys = ["a", "a/", "a//b", "/a", "..", "../../x", "a+b", "a%2Fb", "\xe9", "e\u0301", "\0", " "]
    keys.append("\U0001f600" * 256)
    for key in keys:
        await grid.client.put(key, key.encode())
    assert [o.key async for o in grid.client.list()] == sorted(keys, key=str.encode)
    await grid.assert_reads({key: key.encode() for key in keys})


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"key": ""}, "1 to 1024 bytes"),
        ({"key": "x" * 1025}, "has 1025"),
        ({"key": "\udc80"}, "not valid UTF-8"),
        ({"bucket": "a/b"}, "cannot name a bucket"),
        ({"metadata": {"a": "x" * 9000}}, "Metadata takes at most"),
        ({"data": "text"}, "Cannot put a str"),
    ],
)
async def test_bad_arguments_are_refused_before_any_request(arguments, cause):
    async with Client("127.0.0.1:1", TOKEN) as client:
        with pytest.raises(InvalidRequest, match=cause):
            await client.put(**{"key": "k", "data": b""} | arguments)


async def test_listing_pages_filters_and_keeps_buckets_apart(grid, monkeypatch):
    monkeypatch.setattr(api, "ListObjects", partial(api.ListObjects, limit=10))
    keys = [f"p/{number:04}" for number in range(32)]
    await asyncio.gather(*(grid.client.put(key, b"") for key in keys))
    await grid.client.put("q", b"1", metadata={"owner": "me"})
    await grid.client.put("p/other", b"22", bucket="default2")
    assert [o.key async for o in grid.client.list("p/")] == keys
    assert [o.key async for o in grid.client.list(after=keys[-2])] == [keys[-1], "q"]
    assert [(o.key, o.size) async for o in grid.client.list(bucket="default2")] == [("p/other", 2)]
    assert (await grid.client.stat("q")).metadata == {"owner": "me"}


async def test_a_reader_keeps_its_version_through_an_overwrite_and_a_delete(grid):
    old = payload(SEGMENT_BYTES + STRIPE_BYTES)
    await grid.client.put("k", old)
    reading = grid.client.stream("k")
    first = await anext(reading)
    await grid.client.put("k", b"new")
    assert await grid.client.get("k") == b"new"
    await grid.client.delete("k")
    assert first + b"".join([piece async for piece in reading]) == old
    for gone in (grid.client.get, grid.client.stat, grid.client.delete):
        with pytest.raises(NotFound, match='no object "k"'):
            await gone("k")


async def test_racing_puts_leave_one_whole_version(grid):
    versions = [payload(STRIPE_BYTES + 1, seed) for seed in range(8)]
    await asyncio.gather(*(grid.client.put("k", data) for data in versions))
    assert await grid.client.get("k") in versions


async def test_a_source_that_fails_commits_nothing(grid):
    async def failing():
        yield payload(2 * STRIPE_BYTES)
        raise OSError("the source broke")

    await grid.client.put("k", b"old")
    with pytest.raises(OSError, match="the source broke"):
        await grid.client.put("k", failing())
    assert await grid.client.get("k") == b"old"


async def test_a_slow_upload_keeps_its_lease(tmp_path):
    async def slow():
        for _ in range(5):
            await asyncio.sleep(0.5)
            yield b"x"

    async with running_grid(tmp_path, upload_lease=2) as grid:
        await grid.client.put("k", slow())
        assert await grid.client.get("k") == b"xxxxx"


async def test_everything_is_there_after_the_coordinator_restarts(grid):
    objects = await grid.put_all([10, STRIPE_BYTES + 1])
    await grid.stop_coordinator()
    with pytest.raises(Unreachable, match="coordinator is running"):
        await grid.assert_reads(objects)
    await grid.start_coordinator()
    await grid.assert_reads(objects)
    assert not (await grid.client.put("more", payload(5000))).degraded


async def test_the_blocking_client_does_the_same(grid, tmp_path):
    data = payload(STRIPE_BYTES + 1)
    (tmp_path / "in").write_bytes(data)
    (tmp_path / "client.yaml").write_text(f"coordinators: {grid.url}\ntoken: {TOKEN}\n")

    def use():
        seen = []
        with BlockingClient.from_config(tmp_path / "client.yaml") as client:
            client.put_file("k", tmp_path / "in", progress=lambda *done: seen.append(done))
            assert client.get_file("k", tmp_path / "out").size == len(data)
            assert b"".join(client.stream("k")) == data
            assert [summary.key for summary in client.list()] == ["k"]
            client.delete("k")
            with pytest.raises(NotFound):
                client.get("k")
        assert seen[-1] == (len(data), len(data))

    await asyncio.to_thread(use)
    assert (tmp_path / "out").read_bytes() == data


def test_the_blocking_client_has_every_method_of_the_other():
    def public(kind):
        return {name for name in dir(kind) if not name.startswith("_")}

    assert public(BlockingClient) == public(Client)


async def test_a_blocking_stream_can_be_left_half_read(grid, caplog):
    await grid.client.put("k", payload(8 * STRIPE_BYTES))

    def use():
        with BlockingClient(grid.url, TOKEN) as client:
            kept = client.stream("k")
            assert next(kept) == next(client.stream("k"))
        kept.close()

    await asyncio.to_thread(use)
    assert not caplog.records
