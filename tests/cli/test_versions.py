"""Versions, locks and lifecycle rules, as a user types them."""

from datetime import UTC, datetime

import pytest


def test_a_locked_bucket_is_emptied_by_mistake_and_brought_back(store):
    def run(*arguments, **options):
        return store.json(*arguments, "--bucket", "b", **options)

    config = store.json("bucket", "set", "b", "--lock", "--retain", "1d", "--mode", "governance")
    assert (config["versioning"], config["retention"]["days"]) == ("enabled", 1)
    version = run("put", "-", "d/k", input=b"good")["version"]
    line = store.run("ls", "--versions", "--bucket", "b").stdout.decode()
    assert f"{version} latest  d/k  (governance until " in line
    assert run("lock", "d/k", "--hold")["legal_hold"]
    run("rm", "-r", "d")
    marker, old = run("ls", "--versions")["objects"]
    assert (marker["marker"], old["version"]) == (True, version)
    assert run("rm", "d/k", "--version", version, exits=1)["error"] == "object-locked"
    assert store.get("d/k", "--bucket", "b", "--version", version) == b"good"

    before = datetime.fromtimestamp((old["modified"] + marker["modified"]) / 2, UTC).isoformat()
    assert run("revert", "d", "--to", before, "--dry-run")["planned"][0]["action"] == "restore"
    assert run("revert", "d", "--to", before)["restored"] == 1
    assert store.get("d/k", "--bucket", "b") == b"good"
    purged = run("rm", "-r", "--versions", "d", "--bypass-governance", exits=1)
    assert (purged["count"], purged["failed_count"]) == (2, 1)
    assert run("stat", "d/k")["version"] == version


def test_a_rule_is_added_applied_and_removed(store):
    store.put("tmp/k", b"data")
    flags = ("--prefix", "tmp/", "--expire-on", "2020-01-01", "--noncurrent-after", "30")
    shown = store.run("bucket", "add-rule", "default", "tidy", *flags).stdout.decode()
    assert 'tidy: under "tmp/": expire from 2020-01-01 00:00:00 UTC; remove noncurrent' in shown
    assert store.json("expire")["objects_expired"] == 1
    assert store.json("bucket", "remove-rule", "default", "tidy")["lifecycle"] == []
    assert abs(store.json("clock")["lag_s"]) < 30


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["bucket", "set", "c", "--retain", "30d"], "--mode"),
        (["bucket", "set", "c", "--lock", "--retain", "1000y", "--mode", "compliance"], "100"),
        (["lock", "k", "--for", "30", "--mode", "governance"], "30d or 7y"),
        (["revert", "p", "--to", "yesterday"], "2h ago"),
    ],
)
def test_bad_input_is_refused_with_its_cause(store, arguments, cause):
    assert cause in store.json(*arguments, exits=2)["message"]
