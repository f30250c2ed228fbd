"""Patterns, times, modes and the order of a walk, which need no store."""

import os
from types import SimpleNamespace

import pytest

from decastore import InvalidRequest
from decastore._folders import spool
from decastore._folders.attributes import Attributes, metadata_of
from decastore._folders.exclusions import Exclusions
from decastore._folders.target import Target, identity_of
from decastore._folders.walk import walk
from tests.support.trees import files_in, plant

S = 10**9


@pytest.mark.parametrize(
    ("pattern", "excluded", "kept"),
    [
        ("*.tmp", ["a.tmp", "d/.tmp", "d.tmp/a", "a\n.tmp"], ["a.tmp2", "atmp", "a.tmp\n"]),
        ("build", ["build", "build/", "a/build/b"], ["rebuild", "build.py"]),
        ("build/", ["build/", "a/build/b"], ["build", "a/build"]),
        ("/build", ["build", "build/a"], ["a/build"]),
        ("./build/", ["build/a"], ["a/build/a"]),
        ("a/*.c", ["a/b.c", "x/a/b.c"], ["a/x/b.c", "xa/b.c"]),
        ("/a/**/c", ["a/c", "a/x/y/c"], ["a/xc"]),
        ("**/c", ["c", "a/b/c"], ["ac"]),
        ("a/**", ["a/b/c"], ["a", "ab/c"]),
        ("a?[0-9][!x]", ["ab1y"], ["a/1y", "ab1x", "ab1/"]),
        ("*.{jpg,p?g}", ["a.jpg", "a.png"], ["a.gif"]),
        (r"\*[]]{a}[", ["*]{a}["], ["x]{a}["]),
    ],
)
def test_patterns(pattern, excluded, kept):
    exclusions = Exclusions(pattern)
    assert [name for name in excluded + kept if exclusions.match(name)] == excluded


@pytest.mark.parametrize("pattern", ["", "/", "[z-a]"])
def test_a_pattern_that_cannot_match_is_refused(pattern):
    with pytest.raises(InvalidRequest, match="pattern"):
        Exclusions([pattern])


def attributes(**metadata):
    return Attributes.of_object(SimpleNamespace(metadata=metadata, committed_at=7.5))


@pytest.mark.parametrize(
    ("ns", "text"),
    [(0, "0"), (100 * S, "100"), (S + 1, "1.000000001"), (-S // 2, "-0.5"), (15 * S // 10, "1.5")],
)
def test_times_and_modes_are_written_as_rclone_writes_them(ns, text):
    metadata = metadata_of(SimpleNamespace(st_mtime_ns=ns, st_mode=0o104750))
    assert metadata == {"mtime": text, "mode": "100750"}
    assert attributes(**metadata) == Attributes(ns, 0o750)


@pytest.mark.parametrize(
    ("mtime", "mode"), [("", ""), ("nan", "rwx"), ("1e400", "33261"), ("9" * 30, "120777")]
)
def test_foreign_values_are_ignored(mtime, mode):
    assert attributes(mtime=mtime, mode=mode) == Attributes(7_500_000_000, None)


@pytest.mark.parametrize("text", ["755", "0755", "4755", "106755", "0100755"])
def test_only_permissions_are_taken_from_a_mode(text):
    assert attributes(mode=text).mode == 0o755


@pytest.mark.parametrize(
    ("stored", "mtime_ns", "ctime_ns", "same"),
    [
        ("101.5", 100 * S, 200 * S, True),
        ("101.5", 101 * S, 201 * S, True),
        ("101.5", 102 * S, 200 * S, False),
        ("101.5", 100 * S, 201 * S, False),
        ("101.5", 101 * S, 200 * S + 7, False),
        ("1.000000199", S + 100, 200 * S + 300, True),
    ],
)
def test_only_a_coarse_file_system_may_round_a_time(stored, mtime_ns, ctime_ns, same):
    file = SimpleNamespace(st_mtime_ns=mtime_ns, st_ctime_ns=ctime_ns)
    assert attributes(mtime=stored).same_time(file) is same


async def test_a_walk_is_in_the_order_of_a_listing(tmp_path):
    names = ["a-b", "a.txt", "a/b", "a/b.c/d", "a0", "\uffee", "\U0001f600"]
    plant(tmp_path, dict.fromkeys(names, b""))
    found = [entry.name async for entry in walk(str(tmp_path), Exclusions([]))]
    assert found == sorted(names, key=str.encode)


async def test_a_long_spool_keeps_any_name(monkeypatch):
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 10)
    items = [("line\nbreak", 1), (os.fsdecode(b"\xff"), 2**70)]
    with spool.Spool() as spooled:
        for item in items:
            spooled.add(item)
        assert [item async for item in spooled.items()] == items


def test_a_link_that_is_swapped_in_after_the_walk_is_not_followed(tmp_path):
    plant(tmp_path, {"root/folder/file": b"x"})
    seen = identity_of((tmp_path / "root/folder/file").stat())
    (tmp_path / "root/folder").rename(tmp_path / "outside")
    (tmp_path / "root/folder").symlink_to(tmp_path / "outside")
    (tmp_path / "root/file").symlink_to(tmp_path / "outside/file")
    target = Target(str(tmp_path / "root"))
    with pytest.raises(OSError, match="root/folder/file"):
        target.delete("folder/file", seen)
    assert not target.delete("file", seen)
    assert not target.set_mode("file", 0o700)
    assert files_in(tmp_path) == {"outside/file": b"x"}
    assert not (tmp_path / "outside/file").stat().st_mode & 0o100
