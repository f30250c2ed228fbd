"""This release beside the first: one store, upgraded a program at a time and rolled back again."""

import pytest

from tests.support.grid import payload
from tests.support.processes import Store, wait_until
from tests.support.releases import unpack

SHAPE = ("--clusters=3", "--nodes=2", "--code=6,4x6,4")
CLUSTERS = ("red", "green", "blue")


@pytest.fixture
def releases(tmp_path):
    """One store, as the old release's commands see it and as the new one's do."""
    new = Store(tmp_path / "store")
    old = Store(new.root, unpack("format-1", tmp_path / "old"))
    old.run("retire", "red-1", exits=2)  # It really is the old one.
    yield old, new
    new.down()


def restart_coordinator(store, lose_catalog=False):
    store.run("chaos", "kill", "--dir", store.root, "--node=coordinator")
    for path in store.root.glob("coordinator/catalog.*") if lose_catalog else ():
        path.unlink()
    store.run("chaos", "start", "--dir", store.root, "--node=coordinator")
    wait_until(lambda: [n["state"] for n in store.json("status")["nodes"]] == ["up"] * 6)


@pytest.mark.timeout(600)
def test_each_release_works_with_the_servers_and_the_data_of_the_other(releases, tmp_path):
    old, new = releases
    objects = {}

    def put(store, key):
        objects[key] = payload(100_000, key)
        assert not store.put(key, objects[key])["degraded"]

    def check(store):
        folder = tmp_path / f"check-{len(objects)}-{store is old}"
        store.run("get", "-r", "", folder)
        assert {path.name: path.read_bytes() for path in folder.iterdir()} == objects

    old.up(*SHAPE)
    put(old, "all old")
    put(new, "by a new client")
    assert new.json("status")["health"] == "healthy"
    old.run("catalog", "backup", tmp_path / "old.backup")

    restart_coordinator(new, lose_catalog=True)  # A new coordinator, with old nodes.
    assert old.json("catalog", "rebuild")["objects"] == 2
    put(old, "through a new coordinator")

    new.chaos("kill", *CLUSTERS)
    new.chaos("start", *CLUSTERS)
    new.run("catalog", "restore", tmp_path / "old.backup", "--replace")
    new.chaos("kill", "red-1")
    old.run("status")  # An old client cannot go around a node that is not yet known to be down.
    put(old, "around a dead node")
    new.chaos("wipe", "red-1")
    new.run("token", "create", "app", "--role=admin")
    old.run("token", "revoke", "app")
    for command in ("repair", "scrub", "gc"):
        old.run(command)
    check(old)
    new.run("catalog", "backup", tmp_path / "new.backup")

    restart_coordinator(old)  # An old coordinator, with new nodes and what they all wrote.
    new.run("catalog", "restore", tmp_path / "new.backup", "--replace")
    put(new, "through an old coordinator")
    for command in ("repair", "scrub", "gc"):
        new.run(command)

    new.down()
    old.up()
    assert old.json("scrub")["missing"] == 0
    old.chaos("kill", "green")
    check(old)
    check(new)
