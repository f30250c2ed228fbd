"""What every catalog engine must do."""

import asyncio
import shutil

import pytest

from decastore_coordinator.catalog.engine import ABSENT, MAX_TRANSACTION_OPERATIONS, Change
from decastore_coordinator.catalog.schema import Share
from decastore_coordinator.catalog.sqlite import SqliteEngine
from decastore_coordinator.catalog.tables import Catalog, Table
from decastore_protocol.errors import InvalidRequest
from tests.support.postgres import engine_at

COUNTS = Table("count", Share)


@pytest.fixture(params=["sqlite", "etcd", "postgres"])
def open_engine(request, tmp_path):
    if request.param == "sqlite":
        return lambda: SqliteEngine(tmp_path / "catalog.sqlite")
    if request.param == "postgres":
        url = request.getfixturevalue("postgres").empty_database()
        return lambda: engine_at(url)
    etcd = request.getfixturevalue("etcd")
    prefix = next(etcd.prefixes)
    return lambda: etcd.engine(prefix)


@pytest.fixture
async def engine(open_engine):
    engine = open_engine()
    yield engine
    await engine.close()


async def test_a_change_applies_whole_or_not_at_all(engine):
    assert await engine.commit(Change({b"a": ABSENT}, {b"a": b"1", b"b": b""}))
    a, b = await engine.get(b"a"), await engine.get(b"b")
    assert (a.value, b.value) == (b"1", b"")
    assert not await engine.commit(
        Change({b"a": a.revision, b"b": ABSENT}, {b"a": None, b"c": b"3"})
    )
    assert (await engine.get(b"a"), await engine.get(b"c")) == (a, None)
    assert await engine.commit(Change({b"a": a.revision, b"b": b.revision}, {b"a": None}))
    assert await engine.get(b"a") is None


async def test_many_keys_are_read_in_the_order_asked(engine):
    await engine.commit(Change({}, {b"a": b"1", b"a\0": b"", b"c": b"3"}))
    keys = [b"c", b"b", b"a\0", b"a", b"c"]
    entries = await engine.get_many(keys)
    assert [entry and entry.value for entry in entries] == [b"3", None, b"", b"1", b"3"]
    assert entries == [await engine.get(key) for key in keys]
    assert await engine.get_many([]) == []


async def test_the_largest_read_is_of_one_instant_and_a_larger_one_is_refused(engine):
    keys = [b"%03d" % n for n in range(MAX_TRANSACTION_OPERATIONS)]

    async def write():
        for number in range(10):
            await engine.commit(Change({}, dict.fromkeys(keys, b"%d" % number)))

    writing = asyncio.create_task(write())
    while not writing.done():
        assert len({entry and entry.value for entry in await engine.get_many(keys)}) == 1
        await asyncio.sleep(0)
    await writing
    assert [entry.value for entry in await engine.get_many(keys)] == [b"9"] * len(keys)
    with pytest.raises(InvalidRequest):
        await engine.get_many([*keys, b"more"])


async def test_a_revision_never_returns(engine):
    await engine.commit(Change({}, {b"a": b"1"}))
    first = await engine.get(b"a")
    await engine.commit(Change({}, {b"a": None}))
    await engine.commit(Change({}, {b"a": b"1"}))
    assert (await engine.get(b"a")).revision > first.revision
    assert not await engine.commit(Change({b"a": first.revision}, {}))


async def test_a_scan_is_ordered_by_bytes_and_half_open(engine):
    keys = [b"a", b"a\0", b"a/", b"a\x7f", b"a\xc3\xa9", b"b"]
    await engine.commit(Change({}, dict.fromkeys(reversed(keys), b"")))
    assert [entry.key for entry in await engine.scan(b"a", b"b", 100)] == keys[:-1]
    assert [entry.key for entry in await engine.scan(b"a\0", b"\xff", 2)] == keys[1:3]


async def test_the_largest_change_fits_and_a_larger_one_is_refused(engine):
    keys = [b"%03d" % n for n in range(MAX_TRANSACTION_OPERATIONS)]
    assert await engine.commit(
        Change(dict.fromkeys(keys, ABSENT), dict.fromkeys(keys, bytes(11_000)))
    )
    assert len(await engine.scan(b"0", b"9", 1000)) == len(keys)
    for writes in (dict.fromkeys([*keys, b"more"]), {b"a": bytes(1_500_000)}):
        with pytest.raises(InvalidRequest):
            Change({}, writes)


async def test_racing_transactions_lose_no_update(engine):
    async def increment(transaction):
        count = await transaction.get(COUNTS, "n") or Share(0)
        transaction.put(COUNTS, "n", Share(count.stripes + 1))

    await asyncio.gather(*(Catalog(engine).transact(increment) for _ in range(20)))
    assert await Catalog(engine).get(COUNTS, "n") == Share(20)


async def test_a_walk_crosses_pages_and_keeps_to_its_prefix(engine):
    names = [f"{prefix}/{n:03}" for prefix in "abc" for n in range(300)]
    for start in range(0, len(names), 100):
        await engine.commit(
            Change({}, {COUNTS.key(n): b"\x81\xa7stripes\0" for n in names[start:][:100]})
        )
    assert [name async for name, _ in Catalog(engine).walk(COUNTS, "b/")] == names[300:600]


async def test_entries_outlive_the_connection(open_engine):
    engine = open_engine()
    await engine.commit(Change({}, {b"a": b"1"}))
    entry = await engine.get(b"a")
    await engine.close()
    engine = open_engine()
    assert await engine.get(b"a") == entry
    await engine.commit(Change({}, {b"a": b"2"}))
    assert (await engine.get(b"a")).revision > entry.revision
    await engine.close()


async def test_a_snapshot_is_of_one_instant(engine):
    keys = [b"%03d" % n for n in range(600)]
    for start in range(0, len(keys), 100):
        await engine.commit(Change({}, dict.fromkeys(keys[start:][:100], b"old")))
    seen = []
    async for page in engine.snapshot():
        seen += [(entry.key, entry.value) for entry in page]
        await engine.commit(Change({}, {keys[-1]: b"new", keys[-2]: None, b"later": b"new"}))
    assert seen == [(key, b"old") for key in keys]


async def test_a_sound_engine_has_no_warning(engine):
    health = await engine.health()
    assert all(replica.up for replica in health.replicas)
    assert not [warning for warning in health.warnings if "can lose commits" not in warning]


async def test_sqlite_warns_of_a_full_disk(tmp_path, monkeypatch):
    engine = SqliteEngine(tmp_path / "catalog.sqlite")
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    [warning] = (await engine.health()).warnings
    assert "disk is full" in warning
    await engine.close()
