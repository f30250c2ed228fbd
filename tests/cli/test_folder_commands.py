"""sync, cp, mv, du, buckets and the flags for folders, as a user types them."""

import pytest

from tests.support.trees import files_in, plant

FILES = {"a": b"1", "d/b": b"22"}


def test_a_folder_is_synced_both_ways(store, tmp_path):
    source = plant(tmp_path / "in", FILES | {"x.tmp": b""})
    (source / "broken").symlink_to("nowhere")
    done = store.json("sync", source, "s", "--exclude", "*.tmp", "--jobs", 2, "--rate", "1MB")
    assert (done["transferred"], done["unchanged"], done["failed"]) == (2, 0, [])
    assert [each["key"] for each in done["skipped"]] == ["s/broken"]
    target = plant(tmp_path / "out", {"extra": b""})
    planned = store.json("sync", "--get", "s", target, "--delete", "--dry-run")["planned"]
    steps = [(each["action"], each["key"]) for each in planned]
    assert steps == [("get", "s/a"), ("get", "s/d/b"), ("delete", "s/extra")]
    done = store.run("sync", "--get", "s", target, "--delete")
    assert done.stdout == b"Fetched 2 files: 3 B. 0 unchanged, 1 deleted.\n"
    assert files_in(target) == FILES


def test_objects_are_copied_moved_listed_and_added_up(store, tmp_path):
    store.run("put", "-r", plant(tmp_path, FILES), "c")
    assert "Add -r" in store.json("cp", "c", "e", exits=3)["message"]
    assert store.json("cp", "-r", "c", "", "--to-bucket", "copies")["count"] == 2
    assert store.json("mv", "a", "e/", "--bucket", "copies")["key"] == "e/a"
    assert store.json("ls", "--folders", "--bucket", "copies") == {
        "objects": [],
        "folders": ["d/", "e/"],
    }
    planned = store.run("rm", "-r", "c", "--exclude", "d/", "--dry-run").stdout
    assert planned == b'Would delete "c/a"\nWould delete 1 object.\n'
    assert store.json("rm", "c/a", "--dry-run")["count"] == 1
    usage = store.json("du", "c")
    assert (usage["objects"], usage["size"], usage["folders"][0]["prefix"]) == (2, 3, "c/d/")
    assert [each["name"] for each in store.json("buckets")["buckets"]] == ["copies", "default"]


@pytest.mark.parametrize(
    ("arguments", "exits", "cause"),
    [
        (["sync", ".", "", "--delete"], 2, "--all"),
        (["sync", "absent", "p", "--delete"], 3, "absent: No such file"),
        (["sync", "--get", "absent", "out"], 3, "No key begins"),
        (["get", "k", "--dry-run"], 2, "with -r"),
        (["put", "-r", ".", "--jobs", "0"], 2, "from 1 to"),
    ],
)
def test_mistakes_are_named_and_leave_nothing(store, tmp_path, arguments, exits, cause):
    assert cause in store.json(*arguments, exits=exits, cwd=tmp_path)["message"]
    assert not list(tmp_path.iterdir())
