"""Each mistake in the settings for PostgreSQL is named, and no password is."""

import asyncio
import sys

import pytest
import trustme

from decastore_coordinator.catalog.postgres import PostgresEngine
from decastore_coordinator.catalog.postgres_url import Address, PostgresUrl
from decastore_coordinator.server import serve_coordinator
from decastore_coordinator.settings import CoordinatorSettings
from decastore_protocol.config.settings_file import load_settings
from decastore_protocol.errors import SettingsError
from tests.support.grid import eventually
from tests.support.postgres import PASSWORD, USER


def settings_of(data="data", **flags):
    flags = {name: str(value) for name, value in {"data": data, "port": 0, **flags}.items()}
    return load_settings(CoordinatorSettings, None, flags)


async def check(url, password_file=None):
    engine = PostgresEngine(PostgresUrl.parse(url), password_file)
    try:
        await engine.check()
        return await engine.health()
    finally:
        await engine.close()


def test_every_part_of_a_url_is_read():
    url = PostgresUrl.parse(
        "postgres://a%40b:p%2Fw@db-1.example,[::1]:6432,%2Frun%2Fpg/my%20db"
        "?sslmode=verify-full&sslrootcert=/etc/ca.pem"
    )
    assert url == PostgresUrl(
        (Address("db-1.example", 5432), Address("::1", 6432), Address("/run/pg", 5432)),
        "a@b",
        "my db",
        (("sslmode", "verify-full"), ("sslrootcert", "/etc/ca.pem")),
        "p/w",
    )


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("host=db password=hush", "not a PostgreSQL URL"),
        ("mysql://u:hush@db/d", "not a PostgreSQL URL"),
        ("postgresql://u:a@hush@db/d", "stray"),
        ("postgresql://u:12/hush@db/d", "stray"),
        ("postgresql://u:a#hush@db/d", "stray"),
        ("postgresql://u:a?hush@db/d", "stray"),
        ("postgresql://u:hush@db/d%00", "stray"),
        ("postgresql://u:hush/d", "no user"),
        ("postgresql://u:hush@/d", "no host"),
        ("postgresql://u:hush@db", "no database"),
        ("postgresql://u:hush@db:70000/d", "port"),
        ("postgresql://u:hush@a..b/d", "host"),
        (f"postgresql://u:hush@{'a' * 64}/d", "host"),
        ("postgresql://u@db/d?password=hush", "only the options"),
        ("postgresql://u:hush@db/d?synchronous_commit=off", "only the options"),
        ("postgresql://u:hush@db/d?sslmode=on", "verify-full"),
        ("postgresql://u:hush@db/d?sslrootcert=ca.pem", "absolute"),
    ],
)
def test_a_bad_url_is_refused_and_not_quoted(url, words):
    with pytest.raises(SettingsError, match=words) as refusal:
        settings_of(postgres=url)
    assert "hush" not in str(refusal.value)


def test_settings_do_not_show_the_password():
    assert "hush" not in repr(settings_of(postgres="postgresql://u:hush@db/d"))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"postgres": "postgresql://u@db/d", "etcd": "http://db:2379"}, "both set"),
        ({"postgres": "postgresql://u:p@db/d", "postgres_password_file": "f"}, "Keep the file"),
        ({"postgres_password_file": "f"}, "needs postgres"),
    ],
)
def test_settings_that_contradict_each_other_are_refused(flags, words):
    with pytest.raises(SettingsError, match=words):
        settings_of(**flags)


async def test_without_the_driver_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "asyncpg", None)
    with pytest.raises(SettingsError, match=r"decastore\[postgres\]"):
        await serve_coordinator(settings_of(tmp_path, postgres="postgresql://u@127.0.0.1:1/d"))


@pytest.mark.parametrize(
    ("login", "rest", "words"),
    [
        (f"{USER}:hush", "postgres", "authentication failed.*postgres_password_file"),
        (USER, "postgres", "authentication failed.*postgres_password_file"),
        (f"{USER}:{PASSWORD}", "absent", "does not exist.*createdb"),
        (f"{USER}:{PASSWORD}", "template1", "permission denied.*owner"),
        (f"{USER}:{PASSWORD}", "postgres?sslmode=require", "does not offer TLS"),
        (f"{USER}:{PASSWORD}", "postgres?sslrootcert=/absent.pem", "Cannot read.*absent.pem"),
        (f"{USER}:{PASSWORD}", "postgres?sslrootcert=/dev/null", "not in PEM"),
    ],
)
async def test_a_lasting_mistake_stops_a_coordinator(postgres, tmp_path, login, rest, words):
    url = f"postgresql://{login}@{postgres.address}/{rest}"
    with pytest.raises(SettingsError, match=words) as refusal:
        await serve_coordinator(settings_of(tmp_path, postgres=url))
    assert "hush" not in str(refusal.value)
    assert PASSWORD not in str(refusal.value)


async def test_a_read_only_database_is_refused(postgres):
    url = postgres.empty_database()
    postgres.sql(f"ALTER USER {USER} SET default_transaction_read_only = on")
    with pytest.raises(SettingsError, match="is read-only"):
        await check(url)


async def test_the_password_comes_from_a_file(postgres, tmp_path):
    url, path = postgres.empty_database().replace(f":{PASSWORD}", ""), tmp_path / "password"
    with pytest.raises(SettingsError, match="Cannot read"):
        await check(url, path)
    path.write_text(f"{PASSWORD}\r\n", "utf-16")
    assert not (await check(url, path)).warnings


async def test_the_server_s_certificate_is_verified(postgres, tmp_path):
    authority, pem = trustme.CA(), postgres.root / "server.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    pem.chmod(0o600)
    postgres.own(pem)
    authority.cert_pem.write_to_path(tmp_path / "right")
    trustme.CA().cert_pem.write_to_path(tmp_path / "wrong")
    url = f"{postgres.empty_database()}?sslmode=verify-full&sslrootcert={tmp_path}"
    with postgres.restarted_with(ssl="on", ssl_cert_file=pem, ssl_key_file=pem):
        assert not (await check(f"{url}/right")).warnings
        with pytest.raises(SettingsError, match="not trusted"):
            await check(f"{url}/wrong")
        with pytest.raises(SettingsError, match=r"TLS with .* failed"):
            await check(f"{url}/right&sslcert={tmp_path}/wrong")


async def test_a_coordinator_waits_for_a_server_that_starts_late(postgres, tmp_path, caplog):
    caplog.set_level("INFO")
    settings = settings_of(tmp_path, postgres=postgres.empty_database())

    async def logged(words):
        assert not serving.done(), serving.exception()
        return words in caplog.text

    postgres.crash()
    serving = asyncio.ensure_future(serve_coordinator(settings))
    try:
        await eventually(lambda: logged(f"Waiting. Cannot reach PostgreSQL at {postgres.address}"))
    finally:
        postgres.start()
    await eventually(lambda: logged("The coordinator of store"))
    serving.cancel()
    await asyncio.wait([serving])
    assert PASSWORD not in caplog.text
