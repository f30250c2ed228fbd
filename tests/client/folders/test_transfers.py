"""put_many, put_folder and get_folder."""

import asyncio
import errno
import os
import threading
import time

import pytest

from decastore import BlockingClient, DataUnavailable, InvalidRequest, NotFound
from decastore._folders import download, lanes, small_files
from decastore_protocol.limits import PACK_BELOW_BYTES
from tests.support.grid import TOKEN, payload
from tests.support.trees import files_in, keys_in, objects_in, plant

LARGE = payload(PACK_BELOW_BYTES)
FILES = {"empty": b"", "a.txt": b"text", "a/b/c": payload(5000), "large": LARGE}


async def test_a_folder_goes_in_and_out(any_grid, tmp_path):
    client, shown = any_grid.client, []
    source = plant(tmp_path / "in", FILES | {"a/left.out": b"x"})
    planned = await client.put_folder("p", source, exclude=["*.out"], dry_run=True)
    assert await keys_in(client) == []
    put = await client.put_folder(
        "p", source, exclude=["*.out"], metadata={"by": "me"}, progress=lambda n, _: shown.append(n)
    )
    size = sum(map(len, FILES.values()))
    assert (put.count, put.size) == (planned.count, planned.size) == (4, size)
    assert (shown[-1], put.failed, put.survives) == (size, (), "cluster")
    assert (await client.stat("p/a.txt")).metadata == {"by": "me"}
    assert (await client.get_folder("p", tmp_path / "out", dry_run=True)).count == 4
    with pytest.raises(NotFound):
        await client.get_folder("q", tmp_path / "out")
    assert not (tmp_path / "out").exists()
    plant(tmp_path / "out", {"a.txt": b"old"}).joinpath("a.txt").chmod(0o640)
    assert (await client.get_folder("p", tmp_path / "out", jobs=1)).size == size
    assert files_in(tmp_path / "out") == FILES
    assert (tmp_path / "out/a.txt").stat().st_mode & 0o777 == 0o640


async def test_many_small_objects_share_files_on_the_nodes(grid, tmp_path):
    objects = {f"{n % 7}/{n}": payload(100, n) for n in range(1100)}
    assert (await grid.client.put_many(objects)).count == len(objects)
    assert len(grid.files()) < len(objects) / 4
    await grid.stop("red")
    await grid.client.get_folder("", tmp_path / "out")
    assert files_in(tmp_path / "out") == objects


async def test_the_later_of_two_objects_wins_and_a_bad_one_stops_nothing(grid):
    reused = bytearray(b"1")

    async def pairs():
        for pair in [("a", b"small"), ("a", LARGE), ("b", LARGE), ("b", b"small"), ("c", reused)]:
            yield pair
        reused[:] = b"2"
        for pair in [("d", reused), ("", b"no key"), ("e", "text")]:
            yield pair

    report = await grid.client.put_many(pairs())
    assert [(each.key, type(each.error)) for each in report.failed] == [
        ("", InvalidRequest),
        ("e", InvalidRequest),
    ]
    assert await objects_in(grid.client) == {"a": LARGE, "b": b"small", "c": b"1", "d": b"2"}


@pytest.mark.parametrize("keep_time", [False, True])
async def test_a_small_file_that_changes_while_it_is_read_fails(
    grid, tmp_path, monkeypatch, keep_time
):
    source = plant(tmp_path / "in", {"busy": b"first", "calm": b"calm"})
    await grid.client.put("busy", b"old")
    take_note, before = small_files._WholeFile._take_note, (source / "busy").stat()

    def change_first(self, piece):
        if piece == b"first":
            (source / "busy").write_bytes(b"later")
            os.utime(source / "busy", ns=(0, before.st_mtime_ns if keep_time else 0))
        take_note(self, piece)

    monkeypatch.setattr(small_files._WholeFile, "_take_note", change_first)
    [failure] = (await grid.client.put_folder("", source)).failed
    assert "changed while it was read" in str(failure.error)
    assert await objects_in(grid.client) == {"busy": b"old", "calm": b"calm"}


async def test_objects_that_cannot_be_decoded_leave_their_files_alone(grid, tmp_path):
    await grid.client.put_many({"small": payload(300_000), "large": LARGE})
    target = plant(tmp_path / "out", {"small": b"old"})
    await grid.stop("red", "green", "blue")
    report = await grid.client.get_folder("", target)
    assert [type(each.error) for each in report.failed] == [DataUnavailable] * 2
    assert files_in(target) == {"small": b"old"}


async def test_a_full_disk_or_a_cancellation_ends_a_get_with_no_partial_file(
    grid, tmp_path, monkeypatch
):
    await grid.client.put_many({"a": b"1", "b": b"2"})
    writing = threading.Event()

    def fill_up(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def dawdle(*_):
        writing.set()
        time.sleep(0.3)

    monkeypatch.setattr(download.Attributes, "apply", fill_up)
    with pytest.raises(OSError, match="No space"):
        await grid.client.sync_to_folder("", tmp_path / "out")
    assert files_in(tmp_path / "out") == {}
    monkeypatch.setattr(download.Attributes, "apply", dawdle)
    getting = asyncio.ensure_future(grid.client.sync_to_folder("", tmp_path / "out"))
    await asyncio.to_thread(writing.wait, 30)
    getting.cancel()
    with pytest.raises(asyncio.CancelledError):
        await getting
    assert files_in(tmp_path / "out") in ({"a": b"1"}, {"b": b"2"})


async def test_a_rate_holds_for_one_object_and_for_many(grid, tmp_path):
    client, data = grid.client, payload(1000)
    source = plant(tmp_path / "in", {str(n): data[:100] for n in range(10)})
    for transfer in (
        lambda rate: client.put("one", data, rate=rate),
        lambda rate: client.get_file("one", tmp_path / "one", rate=rate),
        lambda rate: client.put_folder("many", source, rate=rate),
        lambda rate: client.get_folder("many", tmp_path / "out", rate=rate),
    ):
        began = time.monotonic()
        await transfer(2500)
        assert time.monotonic() - began > 0.39
        with pytest.raises(InvalidRequest, match="above zero"):
            await transfer(0)


async def test_a_slow_transfer_commits_as_it_goes(grid, monkeypatch):
    monkeypatch.setattr(lanes, "ROUND_S", 0.02)
    stored, stored_before = [], []

    def pairs():
        for number in range(5):
            stored_before.append(len(stored))
            yield str(number), bytes(100)

    await grid.client.put_many(pairs(), rate=10_000, on_event=stored.append)
    assert (stored_before, len(stored)) == ([0, 0, 2, 2, 4], 5)


async def test_the_blocking_client_has_the_same_calls(grid):
    def work():
        with BlockingClient(grid.url, TOKEN) as client:
            client.put_many([("a/b", b"x")])
            client.move_prefix("a", "c")
            return list(client.list_folders()), client.usage().size

    assert await asyncio.to_thread(work) == (["c/"], 1)
