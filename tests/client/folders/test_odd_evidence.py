"""What a sync or a recursive delete must keep, when its evidence is odd or old."""

import pytest

from decastore import NotFound
from decastore_protocol.api.batches import DELETE_OBJECTS
from tests.support.grid import held_at


async def keys(client):
    return [o.key async for o in client.list("")]


def tree(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(name)
    return root


async def test_an_empty_alternative_in_a_pattern_deletes_nothing(grid, tmp_path):
    root = tree(tmp_path / "f", "top", "docs/a.txt", "photos/2025/b.jpg")
    await grid.client.sync_from_folder("p", root)
    before = await keys(grid.client)
    report = await grid.client.sync_from_folder("p", root, delete=True, exclude=["{*.tmp,*.bak,}"])
    assert (await keys(grid.client), report.deleted) == (before, 0)


async def test_a_file_that_is_back_before_the_deletes_keeps_its_object(grid, tmp_path):
    root = tree(tmp_path / "f", "a/doc", "z")
    await grid.client.sync_from_folder("p", root)
    (root / "a/doc").rename(tmp_path / "aside")
    (root / "z").write_text("changed")

    def on_event(event):
        if event.action == "put":
            (tmp_path / "aside").rename(root / "a/doc")

    await grid.client.sync_from_folder("p", root, delete=True, on_event=on_event)
    assert (root / "a/doc").exists() and "p/a/doc" in await keys(grid.client)


async def test_a_folder_with_an_empty_folder_is_replaced_by_a_file(grid, tmp_path):
    root = tree(tmp_path / "f", "a/x")
    (root / "a/empty").mkdir()
    await grid.client.put("p/a", b"now a file")
    reports = [await grid.client.sync_to_folder("p", root, delete=True) for _ in range(2)]
    assert [(r.deleted, r.failed_count) for r in reports] == [(1, 0), (0, 0)]


async def test_a_prefix_with_only_a_marker_does_not_empty_the_folder(grid, tmp_path):
    root = tree(tmp_path / "f", "a/x", "b")
    await grid.client.put("p/", b"")
    with pytest.raises(NotFound):
        await grid.client.sync_to_folder("p", root, delete=True)
    assert (root / "a/x").exists() and (root / "b").exists()


async def test_a_key_that_another_client_has_just_deleted_is_no_failure(grid):
    await grid.client.put("p/a", b"1")
    task, go = await held_at(grid, DELETE_OBJECTS, grid.client.delete_prefix("p"))
    await grid.client.delete("p/a")
    go()
    assert (await task).failed == ()
