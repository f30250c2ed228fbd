"""One bad file in a data folder costs that file only."""

import errno
import os

import pytest

from decastore_node.disk import Disk, File
from decastore_node.folder import DataFolder
from decastore_node.seals import Seals
from decastore_node.shards import Shards
from decastore_protocol.api.node import DeleteChunks, SalvageChunks
from decastore_protocol.errors import CorruptData, SettingsError, Unreachable
from decastore_protocol.formats.records import Charter
from decastore_protocol.formats.shard import table_digest
from tests.node.test_folder import open_folder
from tests.node.test_shards import STRIPE, write
from tests.support.shards import CHUNKS, PROFILE, STORE, flip, stripe
from tests.support.sick_disks import WRITES, DiskFaults

NAME, VERSION = STRIPE.name, STRIPE.name.version


@pytest.fixture
def faults(monkeypatch):
    return DiskFaults(monkeypatch)


@pytest.fixture
def folder(tmp_path):
    folder = DataFolder(Disk(tmp_path), name="red-1", cluster="red", init=True)
    folder.join(Charter(STORE, PROFILE, PROFILE, spread=False))
    return folder


@pytest.fixture
def shards(folder):
    write(shards := Shards(folder), 0, 1)
    return shards


@pytest.fixture
def path(shards, tmp_path):
    return next(tmp_path.glob("shards/*/*"))


def salvage(shards):
    return shards.salvage(SalvageChunks(NAME, (0, 1), 8, table_digest(STRIPE.checksums))).chunks


@pytest.mark.parametrize("number", [errno.EACCES, errno.EIO])
def test_an_unreadable_shard_is_damaged_and_kept_when_written_over(shards, path, faults, number):
    write(shards, 0, header=stripe(1))
    with faults.failing(path, ("open",), number):
        assert shards.check(NAME, quarantine=False).unreadable
        with pytest.raises(CorruptData, match="cannot read"):
            shards.read(NAME, [0])
        assert [entry.positions for entry in shards.list("", 10).shards] == [(), (0,)]
        assert write(shards, 3) == (3,)
    assert salvage(shards) == {0: CHUNKS[0], 1: CHUNKS[1]}


@pytest.mark.parametrize("make", [os.mkdir, os.mkfifo])
def test_something_else_in_a_shards_place_can_be_deleted(shards, path, make):
    path.unlink()
    make(path)
    [entry] = shards.list("", 10).shards
    shards.delete(DeleteChunks(NAME, entry.write_id))
    assert shards.list("", 10).shards == ()


@pytest.mark.parametrize("number", [errno.EMFILE, errno.ENOMEM])
def test_a_shortage_is_neither_damage_nor_a_failing_disk(folder, shards, path, faults, number):
    with faults.failing(path, ("open",), number), pytest.raises(OSError, match=path.name):
        shards.check(NAME, quarantine=True)
    with faults.failing("*", ("create",), number), pytest.raises(OSError, match="drafts"):
        write(shards, 3)
    assert (shards.check(NAME, quarantine=True).intact, folder.failed_write) == ((0, 1), None)


def test_a_passing_io_error_is_tried_again(shards, path, faults, monkeypatch, tmp_path):
    read, calls = File.read, []

    def every_other(file, *span):
        calls.append(span)
        if len(calls) % 2:
            raise OSError(errno.EIO, "loose cable")
        return read(file, *span)

    monkeypatch.setattr(File, "read", every_other)
    with faults.failing(path, ("open",), errno.EIO, times=1):
        assert shards.check(NAME, quarantine=True).intact == (0, 1)
    assert not (tmp_path / "quarantine").exists()


@pytest.mark.parametrize("offset", [40, -1])
def test_a_shard_that_cannot_be_quarantined_stays(shards, path, faults, offset):
    flip(path, offset)
    damaged = path.read_bytes()
    with faults.failing("*/quarantine/??/*", ("link", "rename"), errno.EIO):
        shards.check(NAME, quarantine=True)
        with pytest.raises(OSError, match="quarantine"):
            write(shards, 3)
    assert path.read_bytes() == damaged


def test_quarantine_keeps_every_copy_even_without_hard_links(shards, path, faults, tmp_path):
    copies = []
    with faults.failing("*", ("link",), errno.EPERM):
        for offset in (40, -1, 41):
            flip(path, offset)
            copies.append(path.read_bytes())
            write(shards, 0, 1)
    assert [p.read_bytes() for p in sorted(tmp_path.glob("quarantine/*/*"))] == copies
    for entry in shards.list("", 3).shards:
        assert shards.delete(DeleteChunks(NAME, entry.write_id, quarantined=True))
    assert list(tmp_path.glob("*/*/*")) == [path]


def test_strays_stop_neither_a_listing_nor_a_write(shards, path, tmp_path):
    for name in ("0" * 200, os.fsdecode(b"\xff"), f"{path.name}.1"):
        (path.parent / name).touch()
    (tmp_path / "shards" / "ff").touch()
    page = shards.list("", 1)
    assert [entry.name for entry in page.shards] == [NAME]
    assert shards.list(page.next, 1).shards == ()
    assert write(shards, 0, header=stripe(0, "f" * 32)) == (0,)


def test_a_listing_owns_up_to_a_folder_that_it_cannot_read(shards, path, faults):
    write(shards, 0, header=stripe(0, "f" * 32))
    with faults.failing(path.parent, ("names",), errno.EACCES):
        scan = shards.scan("", 10)
        assert (len(scan.page.shards), scan.unreadable) == (1, (f"shards/{VERSION[:2]}",))
        with pytest.raises(Unreachable, match="cannot read its folder"):
            shards.list("", 10)


@pytest.mark.parametrize(("suffix", "state"), [("", "corrupt"), (".deleted", "deleted")])
def test_an_unreadable_seal_is_judged_by_its_name(folder, faults, suffix, state):
    folder.write(f"seals/{VERSION[:2]}/{VERSION}{suffix}", [b"a seal"])
    with faults.failing("*/seals/*", ("open",), errno.EACCES):
        assert Seals(folder).read([VERSION])[0].state == state
        with faults.failing("*", ("names",), errno.EACCES), pytest.raises(PermissionError):
            Seals(folder).read([VERSION])


def test_a_fault_of_one_folder_lasts_until_that_folder_works(folder, shards, path, faults):
    with faults.failing(path.parent / "*", WRITES, errno.EACCES):
        for attempt in (lambda: write(shards, 3), folder.test_write):
            with pytest.raises(PermissionError):
                attempt()
            assert folder.failed_write
    folder.test_write()
    assert (folder.failed_write, list(path.parent.iterdir())) == (None, [path])


def test_strays_do_not_stop_a_start(folder, tmp_path):
    (tmp_path / "drafts" / "@eaDir" / "thumbnails").mkdir(parents=True)
    (tmp_path / "drafts" / "leftover").touch()
    (tmp_path / "charter").unlink()
    os.mkfifo(tmp_path / "charter")
    assert open_folder(tmp_path).identity == folder.identity
    assert os.listdir(tmp_path / "drafts") == ["@eaDir"]
    (tmp_path / "drafts").rename(tmp_path / "old")
    (tmp_path / "drafts").touch()
    open_folder(tmp_path).join(folder.charter)
    assert open_folder(tmp_path).charter == folder.charter


def test_a_failed_start_names_the_file(tmp_path):
    (tmp_path / "identity.json").mkdir()
    with pytest.raises(SettingsError, match=f"{tmp_path}/identity.json: Is a directory"):
        open_folder(tmp_path, init=True)
