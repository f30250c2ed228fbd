"""up, down and chaos."""

import json
import os
import signal
import socket
import subprocess

import pytest

from decastore_deploy.local.store import LocalStore
from tests.support.processes import COMMAND, Store, decastore, running_store

SMALL = ("--clusters", "no,01", "--nodes", "1", "--code", "4,2x4,2")


def test_a_store_resumes_after_it_was_moved_and_its_port_taken(tmp_path):
    with running_store(tmp_path / "here", *SMALL) as store:
        store.put("kept", bytes(100_000))
        first = store.started["processes"]
        store.up()
        assert store.started["processes"] == first
    store = Store(store.root.rename(tmp_path / "over there"))
    port = json.loads((store.root / "store.json").read_text())["ports"]["coordinator"]
    with socket.create_server(("127.0.0.1", port)), running_store(store.root, "--nodes", "2,1"):
        assert store.get("kept") == bytes(100_000)
        assert [node["name"] for node in store.json("status")["nodes"]] == ["no-1", "no-2", "01-1"]
    assert "cannot change" in decastore("up", "--dir", store.root, "--spread", exits=2).stderr
    assert all(path.stat().st_mode & 0o777 == 0o600 for path in store.root.glob("secrets/*"))


def test_an_emptied_data_folder_is_not_taken_for_a_new_node(tmp_path):
    with running_store(tmp_path / "store", *SMALL) as store:
        store.put("kept", bytes(100_000))
        store.chaos("kill", "no-1")
        folder = store.root / "nodes" / "no-1"
        folder.rename(tmp_path / "unmounted")
        folder.mkdir()
        refusal = decastore("chaos", "start", "--dir", store.root, "--node", "no-1", exits=1)
        assert "not mounted" in refusal.stderr
        store.down()
        assert "not mounted" in decastore("up", "--detach", "--dir", store.root).stderr
        assert store.get("kept") == bytes(100_000)
        assert not os.listdir(folder)
        (tmp_path / "unmounted").rename(folder)
        store.chaos("start", "no-1")
        assert store.json("status")["health"] == "healthy"


def test_in_the_foreground_ctrl_c_stops_everything(tmp_path):
    arguments = [*COMMAND, "up", "--dir", tmp_path / "store", "--worker", *SMALL]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as up:
        try:
            assert b"healthy" in up.stdout.readline()
            assert len(LocalStore(tmp_path / "store").running()) == 5
        finally:
            up.send_signal(signal.SIGINT)
        assert up.wait() == 0
    assert not LocalStore(tmp_path / "store").running()


def test_a_stale_process_id_is_never_signalled(tmp_path):
    store = LocalStore.prepare(tmp_path, {})
    with subprocess.Popen(["sleep", "60"]) as bystander:
        (tmp_path / "run").mkdir()
        (tmp_path / "run" / "red-1.pid").write_text(str(bystander.pid))
        assert Store(store.root).down() == []
        assert bystander.poll() is None
        bystander.kill()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["up"], "has files"),
        (["up", "--nodes", "0"], "needs a node"),
        (["up", "--nodes", "1,2"], "4 clusters and 2 counts"),
        (["up", "--clusters", "a,A"], "different names"),
        (["down"], "no local store"),
        (["chaos", "kill"], "--cluster red"),
    ],
)
def test_mistakes_touch_nothing(tmp_path, arguments, cause):
    (tmp_path / "mine").touch()
    assert cause in decastore(*arguments, "--dir", tmp_path, exits=2).stderr
    assert os.listdir(tmp_path) == ["mine"]
