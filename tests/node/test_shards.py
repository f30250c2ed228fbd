"""Shards in a data folder."""

import errno
import os

import pytest

from decastore_node.disk import Disk, File
from decastore_node.folder import DataFolder
from decastore_node.shards import Shards
from decastore_protocol.api.node import DeleteChunks
from decastore_protocol.errors import Conflict, CorruptData, NotFound, Unreachable
from decastore_protocol.formats.records import Charter
from tests.support.shards import CHUNKS, PROFILE, STORE, flip, stripe

STRIPE = stripe()


@pytest.fixture
def root(tmp_path):
    (tmp_path / "data").mkdir()
    return tmp_path / "data"


@pytest.fixture
def shards(root):
    folder = DataFolder(Disk(root), name="red-1", cluster="red", init=True)
    folder.join(Charter(STORE, PROFILE, PROFILE, spread=False))
    return Shards(folder)


def write(shards, *positions, header=STRIPE):
    return shards.write(header, {position: [CHUNKS[position]] for position in positions})


def test_writes_merge_and_reads_choose(shards):
    assert write(shards, 3) == (3,)
    assert write(shards, 0, 1) == write(shards, 1) == (0, 1, 3)
    assert shards.read(STRIPE.name, [1, 2, 3]) == (
        STRIPE.checksums,
        {(1, 3): CHUNKS[1] + CHUNKS[3]},
    )
    assert shards.read(STRIPE.name, [0, 3])[1] == {(0,): CHUNKS[0], (3,): CHUNKS[3]}


def test_a_bad_sector_costs_one_chunk_of_a_run(shards, monkeypatch):
    write(shards, 0, 1, 3)
    read = File.read

    def failing(file, offset, size_bytes):
        if CHUNKS[1] in (data := read(file, offset, size_bytes)):
            raise OSError(errno.EIO, "bad sector")
        return data

    monkeypatch.setattr(File, "read", failing)
    assert shards.read(STRIPE.name, [0, 1, 3])[1] == {(0,): CHUNKS[0], (3,): CHUNKS[3]}


def test_a_chunk_damaged_on_the_way_is_not_stored(shards):
    with pytest.raises(CorruptData):
        shards.write(STRIPE, {0: [CHUNKS[1]]})
    with pytest.raises(NotFound):
        shards.read(STRIPE.name, [0])


def test_a_write_syncs_its_file_then_renames_then_syncs_its_folder(shards, root, monkeypatch):
    write(shards, 0)
    events, fsync, replace = [], os.fsync, os.replace
    monkeypatch.setattr(os, "fsync", lambda fd: (events.append(os.fstat(fd).st_ino), fsync(fd)))
    monkeypatch.setattr(os, "replace", lambda *paths: (events.append("rename"), replace(*paths)))
    write(shards, 1)
    [path] = root.glob("shards/*/*")
    assert events == [path.stat().st_ino, "rename", path.parent.stat().st_ino]


def test_a_write_on_a_full_disk_leaves_the_old_shard_and_no_draft(shards, root, monkeypatch):
    def full(self, pieces):
        raise OSError(errno.ENOSPC, "full")

    write(shards, 0)
    monkeypatch.setattr(File, "write", full)
    with pytest.raises(OSError, match="full"):
        write(shards, 1)
    assert shards.check(STRIPE.name, quarantine=False).intact == (0,)
    assert not os.listdir(root / "drafts")


def test_a_delete_must_quote_the_last_write(shards):
    write(shards, 0, 1)
    [stale] = shards.list("", 10).shards
    write(shards, 3)
    with pytest.raises(Conflict):
        shards.delete(DeleteChunks(STRIPE.name, stale.write_id))
    [entry] = shards.list("", 10).shards
    assert shards.delete(DeleteChunks(STRIPE.name, entry.write_id, keep=(1,))) == 16
    [entry] = shards.list("", 10).shards
    assert entry.positions == (1,)
    assert shards.delete(DeleteChunks(STRIPE.name, entry.write_id)) == entry.size_bytes
    assert shards.list("", 10).shards == ()


def test_a_listing_comes_in_pages(shards):
    headers = [stripe(n, version * 16) for version in ("00", "7f", "ff") for n in range(3)]
    for header in headers:
        shards.write(header, {0: [CHUNKS[0]]})
    names, after = [], ""
    while after is not None:
        page = shards.list(after, 2)
        names += [entry.name for entry in page.shards]
        after = page.next
    assert names == [header.name for header in headers]


def test_a_check_finds_rot_and_can_set_it_aside(shards, root):
    write(shards, 0, 1)
    [path] = root.glob("shards/*/*")
    flip(path, -1)
    rotten = path.read_bytes()
    for quarantine in (False, True):
        checked = shards.check(STRIPE.name, quarantine=quarantine)
        assert (checked.intact, checked.corrupt) == ((0,), (1,))
    assert shards.read(STRIPE.name, [0, 1])[1] == {(0,): CHUNKS[0]}
    assert [path.read_bytes() for path in root.glob("quarantine/*/*")] == [rotten]


def test_a_folder_that_vanishes_is_not_an_empty_one(shards, root, tmp_path):
    write(shards, 0)
    root.rename(tmp_path / "unmounted")
    root.mkdir()
    for act in (
        lambda: shards.read(STRIPE.name, [0]),
        lambda: shards.check(STRIPE.name, quarantine=True),
        lambda: shards.list("", 10),
        lambda: write(shards, 1),
    ):
        with pytest.raises(Unreachable, match="Mount its disk"):
            act()
    assert not os.listdir(root)
    (tmp_path / "unmounted").rename(root)
    assert write(shards, 1) == (0, 1)
