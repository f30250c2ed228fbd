"""The main story, on real processes and through the command."""

import os
import subprocess

import pytest

from decastore import BlockingClient
from tests.support.grid import payload
from tests.support.processes import answer, wait_until

OBJECTS = {"large": payload(50_000_000), "small": payload(10), "empty": b""}


@pytest.fixture(scope="module", autouse=True)
def stored(store):
    results = {key: store.put(key, data) for key, data in OBJECTS.items()}
    return results, store.bytes_on_nodes()


def assert_all_read(store):
    with BlockingClient.from_config(store.config) as client:
        for key, data in OBJECTS.items():
            assert client.get(key) == data, key


def test_fifty_megabytes_take_at_most_1_46_times_their_size(stored):
    results, on_disk = stored
    assert 1.44 * 50_000_000 < results["large"]["stored_bytes"] < on_disk <= 1.46 * 50_000_000


def test_each_cluster_can_be_killed(store):
    for cluster in ("red", "green", "blue", "yellow"):
        store.chaos("kill", cluster)
        status = store.json("status")
        assert {node["cluster"] for node in status["nodes"] if node["state"] == "down"} == {cluster}
        assert (status["health"], status["tolerates"]["clusters"]) == ("degraded", 0)
        assert_all_read(store)
        store.chaos("start", cluster)
    assert store.json("status")["tolerates"] == {
        "clusters": 1,
        "nodes": 2,
        "nodes_after_cluster": 0,
    }


def test_with_two_clusters_down_a_get_says_which_and_leaves_no_file(store, tmp_path):
    store.chaos("kill", "red", "blue")
    assert "red and blue are down" in store.run("get", "large", tmp_path / "out", exits=4).stderr
    assert not os.listdir(tmp_path)
    assert [lost["key"] for lost in store.json("repair", exits=4)["unrecoverable"]] == ["large"]
    store.chaos("start", "red", "blue")
    assert_all_read(store)


@pytest.mark.parametrize(("lost", "most_reads"), [("green", 2.8), ("blue-2", 4.4)])
def test_blank_disks_are_repaired_within_the_bound(store, lost, most_reads):
    store.chaos("wipe", lost)
    report = store.json("repair")
    assert 1 < report["chunks_read"] / report["chunks_rebuilt"] <= most_reads < report["bound"]
    assert store.json("repair")["bytes_read"] == 0
    assert store.json("traffic")["repairs"][0] == report
    assert "Reed-Solomon (computed)" in store.run("traffic").stdout.decode()


def test_reads_and_writes_go_around_a_hung_node_and_a_hung_cluster(store):
    data = payload(1_000_000)
    for hung in ("yellow-1", "yellow"):
        store.chaos("pause", hung)
        stored = store.put("while-hung", data)
        assert (stored["degraded"], stored["survives"]) == (False, "cluster")
        assert store.get("while-hung") == data
        assert_all_read(store)
    store.chaos("resume", "yellow")
    assert store.json("reshape")["objects"] == 1
    assert store.get("while-hung") == data
    store.run("rm", "while-hung")


def test_a_killed_worker_is_followed_by_another_that_stops_on_sigterm(store):
    store.chaos("wipe", "red")
    with store.spawn("repair", "--watch", "--rate", "5MB") as first:
        try:
            wait_until(lambda: not all(r["finished"] for r in store.json("traffic")["repairs"]))
        finally:
            first.kill()
    with store.spawn("repair", "--watch", stdout=subprocess.DEVNULL) as second:
        wait_until(lambda: store.json("status")["health"] == "healthy")
        second.terminate()
        log = second.stderr.read().decode()
        assert second.wait() == 0
    assert "Watching" in log
    logs = log + "".join(path.read_text() for path in store.root.glob("logs/*"))
    assert not any(path.read_text().strip() in logs for path in store.root.glob("secrets/*"))


def test_the_demo_tells_the_story_with_a_file_of_the_user(tmp_path):
    (tmp_path / "mine").write_bytes(payload(1_234_567))
    told = answer("demo", tmp_path / "mine", "--nodes", "1")
    assert told["put"]["size"] == 1_234_567
    assert [(read["without"], read["sha256"]) for read in told["reads"]] == [
        ("red", told["sha256"]),
        ("green", told["sha256"]),
    ]
    assert told["repair"]["chunks_rebuilt"] == 36
