"""The PostgreSQL engine among rivals, and with a server that fails."""

import asyncio
import shutil
import subprocess
import time
from contextlib import AsyncExitStack, suppress

import pytest

from decastore_coordinator.catalog import postgres as postgres_engine
from decastore_coordinator.catalog import postgres_sessions
from decastore_coordinator.catalog.engine import ABSENT, Change
from decastore_coordinator.catalog.postgres_sql import MAX_KEY_BYTES
from decastore_protocol.errors import InvalidRequest, NoSpace, SettingsError, Unreachable
from tests.support.grid import eventually, payload
from tests.support.postgres import USER, engine_at, proxy_to, running_postgres


@pytest.fixture
async def connect():
    async with AsyncExitStack() as stack:

        def connect(url):
            engine = engine_at(url)
            stack.push_async_callback(engine.close)
            return engine

        yield connect


@pytest.fixture
def url(postgres):
    return postgres.empty_database()


@pytest.fixture
async def proxy(postgres):
    async with proxy_to(postgres) as proxy:
        yield proxy


@pytest.fixture
async def proxied(postgres, proxy, url, connect):
    """An engine behind the proxy, with its sessions open and its statements prepared."""
    engine = connect(url.replace(postgres.address, proxy.address))
    await engine.commit(put(b"first"))
    await engine.get(b"first")
    return engine


def put(key, value=b"1"):
    return Change({}, {key: value})


async def test_coordinators_that_start_together_make_one_table(url, connect):
    engines = [connect(url) for _ in range(8)]
    await asyncio.gather(*(engine.commit(put(b"%d" % n)) for n, engine in enumerate(engines)))
    assert len(await engines[0].scan(b"", b"\xff", 100)) == 8


async def test_of_rivals_that_each_expect_the_others_absent_one_wins(postgres, url, connect):
    """They write different keys, so no lock on a row would stop them."""
    postgres.sql(f"ALTER USER {USER} SET default_transaction_isolation = 'repeatable read'")
    engines = [connect(url) for _ in range(4)] * 2
    for turn in range(50):
        keys = [b"%d/%d" % (turn, n) for n in range(len(engines))]
        changes = [Change(dict.fromkeys(keys, ABSENT), {key: b""}) for key in keys]
        won = await asyncio.gather(*(e.commit(c) for e, c in zip(engines, changes, strict=True)))
        assert sum(won) == 1
        assert [entry is not None for entry in await engines[turn % 4].get_many(keys)] == won


async def test_changes_in_opposite_orders_do_not_deadlock(url, connect):
    keys = [b"%03d" % n for n in range(100)]
    one, other = connect(url), connect(url)
    for _ in range(20):
        assert await asyncio.gather(
            one.commit(Change({}, dict.fromkeys(keys, b"one"))),
            other.commit(Change({}, dict.fromkeys(reversed(keys), b"other"))),
        ) == [True, True]
        assert len({entry.value for entry in await one.get_many(keys)}) == 1


async def test_calls_that_are_made_together_share_one_round_trip(proxy, proxied):
    keys, before = [b"%d" % n for n in range(50)], proxy.requests
    assert all(await asyncio.gather(*(proxied.commit(Change({k: ABSENT}, {k: k})) for k in keys)))
    assert proxy.requests == before + 1
    assert [entry.value for entry in await asyncio.gather(*map(proxied.get, keys))] == keys
    assert proxy.requests == before + 2


async def test_the_longest_key_fits_and_a_longer_one_fails_no_other_change(url, connect):
    engine = connect(url)
    longest, too_long = (put(payload(MAX_KEY_BYTES + extra)) for extra in (0, 1))
    outcomes = await asyncio.gather(
        engine.commit(longest), engine.commit(too_long), return_exceptions=True
    )
    assert outcomes[0] is True
    assert isinstance(outcomes[1], InvalidRequest)


async def test_a_snapshot_too_many_is_refused_until_another_is_closed(url, connect):
    engine = connect(url)
    await engine.commit(put(b"a"))
    snapshots = [engine.snapshot() for _ in range(postgres_engine.MAX_SNAPSHOT_SESSIONS)]
    [page, *_] = [await anext(snapshot) for snapshot in snapshots]
    with pytest.raises(Unreachable, match="backups already"):
        await anext(engine.snapshot())
    for snapshot in snapshots:
        await snapshot.aclose()
    assert [each async for each in engine.snapshot()] == [page]


async def test_a_commit_whose_answer_is_lost_is_neither_false_nor_repeated(proxy, proxied):
    proxy.replies, before = "cut", proxy.requests
    with pytest.raises(Unreachable):
        await proxied.commit(Change({b"a": ABSENT}, {b"a": b"1"}))
    assert proxy.requests == before + 1
    assert (await proxied.get(b"a")).value == b"1"


async def test_a_read_whose_answer_is_lost_is_repeated(proxy, proxied):
    proxy.replies = "cut"
    assert await proxied.get(b"first")
    assert proxy.replies == "pass"


async def test_no_call_waits_long_for_a_server_that_hangs(proxy, proxied, monkeypatch):
    proxy.replies, began = "drop", time.monotonic()
    with monkeypatch.context() as patch:
        patch.setattr(postgres_sessions, "STALL_S", 0.3)
        patch.setattr(postgres_sessions, "CONNECT_TIMEOUT_S", 0.3)
        patch.setattr(postgres_engine, "DEADLINE_S", 1)
        calls = [proxied.get(b"a"), proxied.commit(put(b"a")), anext(proxied.snapshot())]
        calls += [proxied.scan(b"a", b"b", 1) for _ in range(200)]
        health, *outcomes = await asyncio.gather(proxied.health(), *calls, return_exceptions=True)
    assert time.monotonic() - began < 5
    assert all(isinstance(o, Unreachable) and "did not answer" in str(o) for o in outcomes)
    assert "did not answer" in health.warnings[0]
    proxy.replies = "pass"
    assert await proxied.commit(put(b"b"))


async def test_a_host_that_hangs_is_passed_over(postgres, proxy, url, connect, monkeypatch):
    monkeypatch.setattr(postgres_sessions, "CONNECT_TIMEOUT_S", 1)
    proxy.replies = "drop"
    engine = connect(url.replace(postgres.address, f"{proxy.address},{postgres.address}"))
    assert await engine.commit(put(b"a"))
    before = proxy.requests
    assert await engine.get(b"a")
    assert proxy.requests == before


async def test_closing_fails_the_calls_that_wait(proxy, proxied):
    proxy.replies = "drop"
    sent = asyncio.ensure_future(proxied.commit(put(b"a")))
    await asyncio.sleep(0.05)
    queued = asyncio.ensure_future(proxied.commit(put(b"b")))
    await asyncio.sleep(0.05)
    await proxied.close()
    for call in (sent, queued, proxied.get(b"a")):
        with pytest.raises(Unreachable, match="stopping"):
            await call


async def test_commits_outlive_a_crash_whatever_the_server_s_default(postgres, url, connect):
    engine = connect(url)
    with postgres.restarted_with(synchronous_commit="off", wal_writer_delay="10s"):
        for number in range(20):
            await engine.commit(put(b"%d" % number))
        postgres.crash()
    assert len(await engine.scan(b"", b"\xff", 100)) == 20


async def test_health_warns_of_unsafe_settings(postgres, url, connect):
    with postgres.restarted_with(fsync="off", autovacuum="off"):
        health = await connect(url).health()
    assert "fsync off" in health.warnings[0]
    assert "autovacuum off" in health.warnings[1]
    assert health.database.endswith(f"{postgres.address}, with no synchronous standby")


async def test_a_table_that_was_dropped_is_made_again_with_later_revisions(postgres, url, connect):
    engine = connect(url)
    await engine.commit(put(b"a"))
    old = await engine.get(b"a")
    postgres.sql("DROP SCHEMA decastore CASCADE")
    for call in (engine.get(b"a"), engine.commit(put(b"a"))):
        with suppress(Unreachable):
            await call
    await engine.commit(put(b"a"))
    assert (await engine.get(b"a")).revision > old.revision


async def test_a_full_disk_changes_nothing_and_still_serves_reads(connect, monkeypatch):
    with running_postgres() as server:
        (small := server.root / "small").mkdir()
        if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "none", small]).returncode:
            pytest.skip("needs the right to mount a tmpfs")
        try:
            server.own(small)
            server.sql(f"CREATE TABLESPACE small OWNER {USER} LOCATION '{small}'")
            engine = connect(server.empty_database())
            server.sql(f"ALTER USER {USER} SET default_tablespace = small")
            await engine.commit(put(b"a"))
            (small / "filler").write_bytes(bytes(shutil.disk_usage(small).free))
            change = Change({}, {b"a": None, b"b": payload(500_000)})
            with pytest.raises(NoSpace, match="Nothing was changed"):
                await engine.commit(change)
            with pytest.raises(NoSpace):
                await engine.require_room()
            assert "disk is full" in (await engine.health()).warnings[0]
            assert [entry.key for entry in await engine.scan(b"", b"\xff", 9)] == [b"a"]
            (small / "filler").unlink()
            assert await engine.commit(change)
            monkeypatch.setattr(engine, "_clock", lambda: time.monotonic() + 60)
            await engine.require_room()
        finally:
            server.crash()
            subprocess.run(["umount", small], check=True)


async def test_with_a_synchronous_standby_a_failover_loses_nothing_that_was_seen(
    connect, monkeypatch
):
    with running_postgres() as primary:
        url = primary.empty_database()
        with running_postgres(standby_of=primary) as standby:
            with pytest.raises(SettingsError, match="read-only standby"):
                await connect(url.replace(primary.address, standby.address)).check()
            primary.sql("ALTER SYSTEM SET synchronous_standby_names = '*'")
            primary.sql("SELECT pg_reload_conf()")
            engine = connect(url.replace(primary.address, f"{standby.address},{primary.address}"))
            assert await engine.commit(put(b"acknowledged"))
            assert (await engine.health()).database.endswith("with a synchronous standby")

            standby.crash()
            with monkeypatch.context() as patch, pytest.raises(Unreachable, match="standby"):
                patch.setattr(postgres_sessions, "STALL_S", 0.3)
                await engine.commit(put(b"in doubt"))
            await asyncio.sleep(0.3)  # Had the driver sent a cancel, the change would show by now.
            assert await engine.get(b"in doubt") is None
            assert "standby is not connected" in (await engine.health()).warnings[0]

            primary.crash()
            standby.start()
            standby.sql("SELECT pg_promote()")
            assert [entry.key for entry in await engine.scan(b"", b"\xff", 9)] == [b"acknowledged"]
            await eventually(lambda: commits(engine, put(b"later")))


async def test_a_failover_that_loses_commits_repeats_no_revision(connect):
    with running_postgres() as primary:
        url = primary.empty_database()
        await connect(url).commit(put(b"a", b"kept"))
        with running_postgres(standby_of=primary) as standby:
            engine = connect(url.replace(primary.address, f"{primary.address},{standby.address}"))
            standby.crash()
            await engine.commit(put(b"a", b"lost"))
            lost = await engine.get(b"a")
            primary.crash()
            standby.start()
            standby.sql("SELECT pg_promote()")
            assert (await engine.get(b"a")).value == b"kept"
            await eventually(lambda: commits(engine, put(b"a", b"new")))
            assert (await engine.get(b"a")).revision > lost.revision
            assert not await engine.commit(Change({b"a": lost.revision}, {b"a": None}))


async def commits(engine, change):
    with suppress(Unreachable):
        return await engine.commit(change)
