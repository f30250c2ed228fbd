"""Seals as files and as rows, which read as one."""

import errno
import random

import pytest
from msgspec.structs import replace

from decastore_node.disk import Disk
from decastore_node.folder import DataFolder
from decastore_node.seals import Seals
from decastore_protocol.api.node import PutSeal, SealName
from decastore_protocol.errors import Unreachable
from decastore_protocol.formats.records import Charter, Extent, Manifest, Part, Seal
from tests.support.shards import PROFILE, STORE

PART = Part(0, 10, PROFILE.id)


@pytest.fixture
def seals(tmp_path):
    folder = DataFolder(Disk(tmp_path), name="red-1", cluster="red", init=True)
    folder.join(Charter(STORE, PROFILE, PROFILE, spread=False))
    return Seals(folder)


def version(number):
    return random.Random(number).randbytes(16).hex()


def order(number, *, generation=0, packed=True, deleted=False):
    manifest = Manifest("bucket", f"key-{number}", version(number), (PART,), 1.0, number)
    extents = (Extent("a" * 32, PART, 0, 10, bytes(16)),) if packed else ()
    return PutSeal(Seal(STORE, replace(manifest, extents=extents, generation=generation)), deleted)


def listed(seals, limit):
    names, after = [], ""
    while after is not None:
        page = seals.page(after, limit)
        names, after = names + list(page.seals), page.next
    return names


@pytest.mark.parametrize("seed", range(8))
def test_records_of_one_version_may_arrive_in_any_order(seals, seed):
    orders = [order(1, packed=False), order(1, generation=5), order(1, generation=9)]
    orders += [order(2, packed=False), order(2, generation=5, deleted=True), order(2, generation=3)]
    random.Random(seed).shuffle(orders)
    for each in orders:
        seals.put([each])
    live, deleted = seals.read([version(1), version(2)])
    assert (live.state, live.seal.manifest.generation, deleted.state) == ("sealed", 9, "deleted")
    seals.drop_outdated({version(1): 9, version(2): 99})
    assert [each.state for each in seals.read([version(1), version(2)])] == ["sealed", "deleted"]
    seals.bury([version(1), version(2)])
    assert seals.drop([SealName(version(n), deleted=True) for n in (1, 2)]) > 0
    assert listed(seals, 10) == []


@pytest.mark.parametrize("limit", [1, 2, 7, 100])
def test_a_listing_merges_files_and_rows(seals, limit):
    seals.put([order(n, deleted=n % 4 == 0) for n in range(10)])
    seals.put([order(n, packed=False) for n in range(5, 15)])
    expected = {SealName(version(n), n % 4 == 0) for n in range(10)}
    expected |= {SealName(version(n)) for n in range(5, 15)}
    assert listed(seals, limit) == sorted(expected, key=lambda name: (name.version, name.deleted))


def test_a_row_takes_a_fraction_of_a_block_and_gives_it_back(seals, tmp_path):
    seals.put([order(n) for n in range(1000)])
    assert (tmp_path / "seals.sqlite").stat().st_size < 300 * 1000
    seals.drop([SealName(version(n)) for n in range(1000)])
    assert (tmp_path / "seals.sqlite").stat().st_size <= 3 * 4096


@pytest.mark.parametrize("seed", range(40))
def test_damage_to_the_table_never_forges_a_seal_or_a_tombstone(seals, tmp_path, seed):
    rng, path, orders = (
        random.Random(seed),
        tmp_path / "seals.sqlite",
        [order(n) for n in range(100)],
    )
    seals.put(orders)
    data = bytearray(path.read_bytes())
    for _ in range(5):  # Most are near the start of a page, where its structure is.
        data[rng.randrange(0, len(data), 4096) + rng.randrange(rng.choice([120, 4096]))] ^= (
            1 << rng.randrange(8)
        )
    path.write_bytes(data)
    versions = [version(n) for n in range(100)]
    assert not any(name.deleted for name in listed(seals, 30))
    for found, each in zip(seals.read(versions), orders, strict=True):
        assert found.state in ("missing", "corrupt") or (found.state, found.seal) == (
            "sealed",
            each.seal,
        )
    for _ in range(2):  # The first may be what finds the damage.
        seals.put(orders)
    assert [found.seal for found in seals.read(versions)] == [each.seal for each in orders]


def test_a_table_that_cannot_be_opened_is_never_taken_for_an_empty_one(seals, monkeypatch):
    def denied(*_, **__):
        raise OSError(errno.EACCES, "Permission denied")

    seals.put([order(1)])
    monkeypatch.setattr(Disk, "database", denied)
    assert seals.read([version(1)])[0].state == "corrupt"
    assert seals.scan("", 10).unreadable == ("seals.sqlite",)
    with pytest.raises(Unreachable, match="cannot read its file"):
        seals.page("", 10)
