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


@pytest.mark.timeout(600)
def test_an_upgrade_waits_for_the_old_servers_and_leaves_old_clients_working(releases, tmp_path):
    old, new = releases
    objects = {"coded": payload(3_000_000), "small": b"copies", "empty": b""}

    def check():
        assert {key: old.get(key) for key in objects} == objects
        assert old.get("coded", "--range=2000000-2000009") == objects["coded"][2000000:2000010]

    old.up(*SHAPE)
    versions = {key: old.put(key, data)["version"] for key, data in objects.items()}
    old.run("catalog", "backup", tmp_path / "old.backup")
    assert "coordinator is of the first release" in new.run("upgrade", exits=1).stderr
    restart_coordinator(new)
    assert "red-1 and red-2 are of the first release" in new.run("upgrade", exits=1).stderr
    assert "decastore upgrade" in new.run("reshape", "--code=8,6x8,6", exits=1).stderr
    new.chaos("kill", *CLUSTERS)
    new.chaos("start", *CLUSTERS)
    assert new.json("upgrade") == {"format": 2}

    new.chaos("kill", "red")
    old.run("status")
    objects["during an outage"] = payload(100_000)
    old.put("during an outage", objects["during an outage"])
    new.chaos("start", "red")
    assert new.json("reshape", "--survive=cluster+node")["finished"]
    check()
    assert {key: old.json("stat", key)["version"] for key in versions} == versions
    new.chaos("wipe", "blue")
    assert old.json("repair")["chunks_rebuilt"]
    assert old.json("scrub")["missing"] == 0
    old.run("rm", "empty")
    del objects["empty"]
    old.run("gc", "--grace=0")
    old.run("catalog", "backup", tmp_path / "new.backup")
    old.run("catalog", "restore", tmp_path / "old.backup", "--replace")
    old.run("catalog", "rebuild")
    new.chaos("kill", "green", "red-1")
    check()
    assert old.json("status")["health"] == "degraded"

    new.down()
    for server, folder in (("coordinator", "coordinator"), ("node", "nodes/red-1")):
        flags = ["--data", new.root / folder, "--secret-file", new.root / "secrets/node.secret"]
        flags += ["--coordinators=http://127.0.0.1:1"] if server == "node" else ["--port=0"]
        assert "has format version 2" in old.run(server, *flags, exits=1).stderr


def test_the_old_client_works_on_a_new_store(releases, tmp_path):
    old, new = releases
    new.up(*SHAPE)
    assert new.json("status")["format"] == 2
    old.put("old", payload(100_000))
    new.put("new", payload(100_001))
    assert (new.get("old"), old.get("new")) == (payload(100_000), payload(100_001))
    assert [each["key"] for each in old.json("ls")["objects"]] == ["new", "old"]
    assert old.json("status")["health"] == "healthy"

    new.run("cp", "new", "copy")
    old.put("old too", b"small")
    assert new.json("pack")["objects_packed"] == 0  # Only one blob is not the old client's.
    assert (old.get("copy"), old.get("old too")) == (payload(100_001), b"small")
    new.run("upgrade")
    assert new.json("pack")["objects_packed"] == 4
    assert "Upgrade decastore" in old.run("get", "old", tmp_path / "fetched", exits=1).stderr
    assert old.json("stat", "old")["size"] == 100_000
    old.run("rm", "old")
    new.chaos("wipe", "red")
    for command in (["repair"], ["scrub"], ["gc", "--grace=0"]):
        old.run(*command)
    new.chaos("kill", "green")
    assert (new.get("copy"), new.get("old too")) == (payload(100_001), b"small")
