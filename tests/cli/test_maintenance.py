"""status, scrub, gc, drain, rebalance and token, as a user types them."""

from tests.support.grid import payload
from tests.support.processes import answer, decastore
from tests.support.shards import flip

DATA = payload(300_000)


def test_a_store_is_scrubbed_drained_rebalanced_and_emptied(store):
    empty_bytes = store.bytes_on_nodes()
    store.put("k", DATA)
    flip(next(store.root.glob("nodes/green-2/shards/*/*")), -1)
    assert 'corrupt on green-2: "k"' in store.run("scrub", "--dry-run").stdout.decode()
    assert [store.json("scrub")["corrupt"] for _ in range(2)] == [1, 0]
    assert "drained, and can be stopped" in store.run("drain", "red-3").stdout.decode()
    store.run("drain", "red-3", "--cancel")
    assert store.json("rebalance")["chunks_copied"] >= 12
    assert store.get("k") == DATA
    store.run("rm", "k")
    assert "must wait" in store.run("gc").stdout.decode()
    assert store.json("gc", "--grace", "0")["bytes_freed"] > 1.44 * len(DATA)
    assert store.bytes_on_nodes() == empty_bytes


def test_status_check_tells_by_its_exit_code_and_plain_status_does_not(store):
    store.put("checked", DATA)
    status = store.json("status", "--check")
    assert (status["objects"], status["used_bytes"], status["workers"]) == (1, len(DATA), [])
    assert status["usable_bytes"] > 0 and len(status["coordinators"]) == 1
    try:
        store.chaos("kill", "red")
        assert "One coordinator" in store.run("status", "--check", exits=1).stdout.decode()
        store.chaos("kill", "green")
        assert store.json("status", "--check", exits=4)["health"] == "unavailable"
        store.run("status")
    finally:
        store.chaos("start", "red", "green")
    store.run("rm", "checked")


def test_a_read_only_token_reads_and_no_more(store, tmp_path):
    store.put("shared", b"text")
    token = store.run("token", "create", "guest", "--role", "read-only").stdout.decode().strip()
    config = tmp_path / "guest.yaml"
    config.write_text(f"coordinators: {store.json('settings')['coordinators']}\ntoken: {token}\n")
    assert decastore("get", "shared", "-", config=config).stdout == b"text"
    assert answer("rm", "shared", config=config, exits=5)["error"] == "access-denied"
    assert [token["name"] for token in store.json("token", "list")["tokens"]] == ["guest"]
    store.run("token", "revoke", "guest")
    decastore("ls", config=config, exits=5)
