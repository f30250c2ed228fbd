"""Sync in both directions, and above all what it must not delete."""

import os

import pytest

from decastore import AccessDenied, DecastoreError, InvalidRequest, NotFound
from decastore._folders import scope
from decastore_protocol.limits import PACK_BELOW_BYTES
from tests.support.grid import payload
from tests.support.trees import files_in, keys_in, objects_in, plant

FILES = {"a.txt": b"1", "a/b": b"2", "a0": b"3", "run": b"4"}


def counts(report):
    assert report.failed == ()
    return report.count, report.unchanged, report.updated, report.deleted


def attributes_in(root):
    return {name: ((s := (root / name).stat()).st_mtime_ns, s.st_mode) for name in files_in(root)}


def make_unreadable(monkeypatch, folder):
    """Permissions would not stop root."""
    scandir = os.scandir

    def refusing(path):
        if path == str(folder):
            raise PermissionError(13, "Permission denied", path)
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refusing)


async def test_only_what_differs_moves_and_times_and_modes_are_kept(any_grid, tmp_path):
    client, target = any_grid.client, tmp_path / "out"
    source = plant(tmp_path / "in", FILES | {"large": payload(PACK_BELOW_BYTES)})
    (source / "run").chmod(0o755)
    (source / "large").chmod(0o400)

    async def both_ways(expected, **options):
        for sync, folder in ((client.sync_from_folder, source), (client.sync_to_folder, target)):
            assert counts(await sync("p", folder, dry_run=True, **options)) == expected
            assert counts(await sync("p", folder, **options)) == expected

    await both_ways((5, 0, 0, 0))
    await both_ways((0, 5, 0, 0))
    assert attributes_in(target) == attributes_in(source)
    (source / "a0").write_bytes(b"x")
    os.utime(source / "a0", ns=(0, 10**18))
    (source / "run").chmod(0o700)
    await both_ways((1, 3, 1, 0))
    (source / "a/b").unlink()
    assert counts(await client.sync_from_folder("p", source)) == (0, 4, 0, 0)
    await both_ways((0, 4, 0, 1), delete=True)
    plant(target, {"extra": b""})
    assert counts(await client.sync_to_folder("p", target)) == (0, 4, 0, 0)
    (target / "extra").unlink()
    assert (files_in(target), attributes_in(target)) == (files_in(source), attributes_in(source))
    assert not (target / "a").exists()


async def test_foreign_objects_are_fetched_once_and_never_setuid(grid, tmp_path):
    await grid.client.put("p/bare", b"1")
    await grid.client.put("p/odd", b"2", metadata={"mtime": "soon", "mode": "106755"})
    await grid.client.put("p/marker/", b"")
    report = await grid.client.sync_to_folder("p", tmp_path / "out")
    assert (counts(report), report.skipped[0].key) == ((2, 0, 0, 0), "p/marker/")
    assert (tmp_path / "out/odd").stat().st_mode == 0o100755
    assert counts(await grid.client.sync_to_folder("p", tmp_path / "out")) == (0, 2, 0, 0)


async def test_objects_are_deleted_only_if_their_files_are_known_to_be_gone(grid, tmp_path):
    kept = ["p-old/a", "p/broken", "p/d/", "p/d/x.log", "p/link/a", "p/logs/a", "p/pipe"]
    await grid.client.put_many(dict.fromkeys([*kept, "p/d/gone", "p/gone/", "p/link2"], b""))
    source = plant(tmp_path / "in", {"link.txt": b""})
    (source / "d").mkdir()
    (source / "link").symlink_to(tmp_path)
    (source / "broken").symlink_to("nowhere")
    os.mkfifo(source / "pipe")
    report = await grid.client.sync_from_folder(
        "p", source, delete=True, exclude=["*.log", "logs/"]
    )
    assert counts(report) == (1, 0, 0, 3)
    assert await keys_in(grid.client) == sorted([*kept, "p/link.txt"])


async def test_a_source_in_doubt_deletes_no_object(grid, tmp_path, monkeypatch):
    await grid.client.put_many({"p/gone": b"", "p/locked/a": b""})
    source = plant(tmp_path / "in", {"locked/a": b""})
    (tmp_path / "unmounted").mkdir()
    for folder, error in (
        (tmp_path / "mistyped", FileNotFoundError),
        (source / "locked/a", NotADirectoryError),
        (tmp_path / "unmounted", DecastoreError),
        ("", InvalidRequest),
    ):
        with pytest.raises(error):
            await grid.client.sync_from_folder("p", folder, delete=True)
    make_unreadable(monkeypatch, source / "locked")
    report = await grid.client.sync_from_folder("p", source, delete=True)
    assert ([each.key for each in report.failed], report.deletes_withheld) == (["p/locked"], 1)
    assert await keys_in(grid.client) == ["p/gone", "p/locked/a"]


def after_listing(monkeypatch, act):
    list_manifests = scope.list_manifests

    async def listing(*arguments):
        async for opened in list_manifests(*arguments):
            yield opened
        await act()

    monkeypatch.setattr(scope, "list_manifests", listing)


async def test_what_is_written_during_a_sync_is_not_deleted(grid, tmp_path, monkeypatch):
    client, folder = grid.client, plant(tmp_path / "in", {"z": b""})
    await client.put("p/raced", b"old")
    with monkeypatch.context() as patch:
        after_listing(patch, lambda: client.put("p/raced", b"new"))
        report = await client.sync_from_folder("p", folder, delete=True)
    assert (report.deleted, report.skipped[0].key) == (0, "p/raced")
    assert await objects_in(client, "p/") == {"raced": b"new", "z": b""}
    plant(folder, {"edited": b"old"})
    report = await client.sync_to_folder(
        "p", folder, delete=True, progress=lambda *_: plant(folder, {"edited": b"newer"})
    )
    assert (report.deleted, report.skipped[0].key) == (0, "p/edited")
    assert files_in(folder)["edited"] == b"newer"


async def test_files_are_deleted_only_inside_the_folder_and_if_not_excluded(grid, tmp_path):
    await grid.client.put("p/a", b"")
    root = plant(tmp_path / "all", {"outside/x": b"", "out/d/x.log": b"", "out/d/e/gone": b""})
    (root / "out/link").symlink_to(root / "outside")
    (root / "out/file-link").symlink_to(root / "outside/x")
    report = await grid.client.sync_to_folder("p", root / "out", delete=True, exclude=["*.log"])
    assert counts(report) == (1, 0, 0, 1)
    assert [each.key for each in report.skipped] == ["p/file-link", "p/link"]
    assert sorted(files_in(root)) == ["out/a", "out/d/x.log", "outside/x"]


async def test_a_listing_in_doubt_deletes_no_file(grid, tmp_path, monkeypatch):
    await grid.client.put_many({"p/b": b"", "bad//key": b""})
    target = plant(tmp_path / "out", {"a": b"", "z": b""})
    for prefix, bucket in (("mistyped", "default"), ("p", "mistyped")):
        with pytest.raises(NotFound):
            await grid.client.sync_to_folder(prefix, target, bucket=bucket, delete=True)
    assert (await grid.client.sync_to_folder("bad", target, delete=True)).deletes_withheld == 2

    async def refuse():
        raise AccessDenied("The token was revoked.")

    after_listing(monkeypatch, refuse)
    with pytest.raises(AccessDenied):
        await grid.client.sync_to_folder("p", target, delete=True)
    assert {"a", "z"} <= set(files_in(target))


async def test_a_file_and_a_folder_trade_places_only_with_delete(grid, tmp_path):
    wanted = {"was-file/a": b"1", "was-folder": b"2"}
    await grid.client.put_many(wanted)
    target = plant(tmp_path / "out", {"was-file": b"", "was-folder/deep/a": b""})
    assert (await grid.client.sync_to_folder("", target)).failed_count == 2
    for dry_run in (True, False):
        report = await grid.client.sync_to_folder("", target, delete=True, dry_run=dry_run)
        assert counts(report) == (2, 0, 0, 2)
    assert files_in(target) == wanted
