"""A local store follows its reshapes, on real processes."""

import json
import shutil

import pytest

from decastore_deploy.local.store import LocalStore
from tests.support.etcd import require_etcd
from tests.support.grid import payload
from tests.support.processes import Store, decastore, running_store
from tests.support.releases import unpack

DATA = payload(300_000)
FIRST = ("--clusters", "3", "--nodes", "1", "--code", "6,4x6,4")


def restart(store, *flags):
    """Returns the shape, and the names of the processes, that a healthy store comes back with."""
    store.down()
    store.up(*flags)
    assert (store.started["health"], store.started["notes"]) == ("healthy", [])
    assert store.get("kept") == DATA
    return store.started["shape"], set(store.started["processes"]) - {"s3"}


def test_a_store_with_a_margin_shows_its_search_and_loses_two_clusters(tmp_path):
    store, flags = Store(tmp_path / "store"), ("--clusters=6", "--nodes=1", "--survive=2-clusters")
    try:
        said = store.run("up", "--detach", "--dir", store.root, *flags)
        assert "Searching for a layout" in said.stderr
        assert b"code 12,10x9,7, to survive two clusters" in said.stdout
        store.put("kept", DATA)
        assert restart(store, *flags)[0]["survive"] == "2-clusters"
        store.chaos("kill", "red", "blue")
        assert store.get("kept") == DATA
    finally:
        store.down()


def test_clusters_are_added_and_given_up(tmp_path):
    with running_store(tmp_path / "store", *FIRST) as store:
        store.put("kept", DATA)
        store.up("--clusters", "4")
        assert [node["state"] for node in store.started["nodes"]] == ["up"] * 3 + ["standby"]
        assert "decastore reshape --clusters red,green,blue,yellow" in store.started["notes"][0]
        store.down()
        store.up(*FIRST)
        assert store.started["nodes"][-1]["state"] == "standby"

        store.run("reshape", "--clusters=4")
        shape, _ = restart(store, *FIRST)
        assert (len(shape["clusters"]), shape["code"]) == (4, "12,10x12,10")

        store.chaos("kill", "red")
        shutil.rmtree(store.root / "nodes" / "red-1")
        store.run("reshape", "--clusters=green,blue,yellow")
        assert restart(store, *FIRST)[1] == {"coordinator", "green-1", "blue-1", "yellow-1"}

        store.chaos("wipe", "red")  # It comes back, and green is left on standby.
        store.run("reshape", "--clusters=red,blue,yellow", "--code=6,4x6,4")
        _, processes = restart(store, "--clusters=red,blue,yellow", "--code=6,4x6,4")
        assert processes == {"coordinator", "red-1", "blue-1", "yellow-1"}
        for flag in ("--clusters=2", "--survive=cluster+node"):
            refusal = decastore("up", "--detach", "--dir", store.root, flag, exits=2)
            assert "decastore reshape" in refusal.stderr


def test_with_ha_the_catalog_leaves_a_cluster_that_was_given_up(tmp_path):
    require_etcd()
    with running_store(tmp_path / "store", "--ha", *FIRST) as store:
        store.put("kept", DATA)
        store.chaos("kill", "red")
        store.up("--clusters=4")
        store.chaos("kill", "red")
        shutil.rmtree(store.root / "etcd" / "etcd-red")
        store.run("reshape", "--clusters=green,blue,yellow", "--code=6,4x6,4")
        _, processes = restart(store, "--ha", *FIRST)
        assert {"etcd-yellow", "coordinator-yellow"} < processes
        assert not any("red" in name for name in processes)
        assert store.json("status")["tolerates"]["clusters"] == 1
        store.chaos("kill", "green")
        assert store.get("kept") == DATA


def test_a_store_of_the_first_release_needs_an_upgrade_for_a_new_cluster(tmp_path):
    new = Store(tmp_path / "store")
    old = Store(new.root, unpack("format-1", tmp_path / "old"))
    try:
        old.up(*FIRST)
        old.down()
        refusal = new.run("up", "--detach", "--dir", new.root, "--clusters=4", exits=2)
        assert "upgrade" in refusal.stderr
        assert len(old.down()) == 5
        new.up()
        new.run("upgrade")
        new.up("--clusters=4")
        assert new.started["nodes"][-1]["state"] == "standby"
    finally:
        new.down()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--survive=cluster+node", "--code=12,10x12,10"], "Use the code 12,10x9,7"),
        (["--survive=2-clusters", "--clusters=2"], "at least 3 clusters"),
    ],
)
def test_an_impossible_margin_is_refused_at_once(tmp_path, flags, cause):
    assert cause in decastore("up", "--dir", tmp_path / "store", *flags, exits=2).stderr
    assert not (tmp_path / "store").exists()


def test_a_store_that_never_came_up_takes_another_shape(tmp_path):
    LocalStore.prepare(tmp_path, {"survive": "cluster+node"})
    LocalStore.prepare(tmp_path, {"clusters": 3})
    shape = json.loads((tmp_path / "store.json").read_text())["shape"]
    assert (shape["code"], shape["survive"]) == ("10,8x12,10", "cluster")
