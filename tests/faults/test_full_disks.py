"""Disks that are really full: small file systems, under real processes."""

import os
import subprocess
from contextlib import ExitStack, suppress

import pytest

from decastore import BlockingClient, NoSpace
from decastore_deploy.local.store import LocalStore
from tests.support.grid import payload
from tests.support.processes import running_store, wait_until

DATA = payload(200_000)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    root = tmp_path_factory.mktemp("full")
    LocalStore.prepare(root, {"nodes": (2, 1, 1, 1)})
    with ExitStack() as stack:
        for name in ("coordinator", "nodes/red-1", "nodes/red-2", "nodes/blue-1"):
            (root / name).mkdir(parents=True)
            if subprocess.run(
                ["mount", "-t", "tmpfs", "-o", "size=80m", "none", root / name]
            ).returncode:
                pytest.skip("needs the right to mount a tmpfs")
            stack.callback(subprocess.run, ["umount", root / name], check=True)
        yield stack.enter_context(running_store(root))


def fill(folder):
    with suppress(OSError), (folder / "filler").open("ab", buffering=0) as file:
        while True:
            file.write(bytes(1 << 20))
    assert os.statvfs(folder).f_bavail == 0


def assert_get_restart_and_rm_work(store):
    store.down()
    store.up()
    assert store.get("kept") == DATA
    store.run("rm", "kept")
    assert store.json("gc", "--grace", "0")["bytes_freed"] > len(DATA)


def test_full_nodes(store):
    store.put("kept", DATA)
    nodes = store.root / "nodes"
    fill(nodes / "red-1")
    wait_until(lambda: "red-1 is full" in str(store.json("status")["notes"]))
    assert not store.put("around", DATA)["degraded"]
    fill(nodes / "red-2")
    assert store.put("without red", DATA)["survives"] == "cluster"
    assert "without a node that can take data" in store.run("reshape", exits=1).stderr
    fill(nodes / "blue-1")
    assert "disk is full" in store.run("put", "-", "refused", input=DATA, exits=1).stderr
    assert_get_restart_and_rm_work(store)
    for filler in nodes.glob("*/filler"):
        filler.unlink()
    wait_until(lambda: "full" not in str(store.json("status")["notes"]))
    store.run("repair")
    assert store.json("reshape")["objects"] == 1
    assert store.get("without red") == DATA
    assert store.json("status")["health"] == "healthy"


def test_a_full_catalog(store):
    store.put("kept", DATA)
    fill(store.root / "coordinator")
    acknowledged = []
    with BlockingClient.from_config(store.config) as client:
        with pytest.raises(NoSpace, match="catalog's disk is full"):
            for number in range(1000):
                acknowledged.append(client.put(f"small/{number}", b"x").key)
        assert {found.key for found in client.list("small/")} == set(acknowledged)
    assert_get_restart_and_rm_work(store)
    (store.root / "coordinator" / "filler").unlink()
    assert not store.put("again", DATA)["degraded"]
