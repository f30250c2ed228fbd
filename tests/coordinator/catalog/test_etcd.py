"""What is particular to etcd: quorum, health, compaction, credentials and TLS."""

import asyncio
import os
import signal
from contextlib import aclosing, asynccontextmanager, suppress

import pytest
import trustme

from decastore import NoSpace, Unreachable
from decastore_coordinator.catalog.engine import Change
from decastore_coordinator.catalog.etcd import EtcdEngine
from decastore_coordinator.catalog.etcd_gateway import EtcdGateway
from decastore_coordinator.catalog.etcd_members import EtcdMember, member_warnings
from decastore_protocol.config.etcd_versions import can_lose_commits
from decastore_protocol.net.http_client import HttpTransport
from tests.support.etcd import running_etcd
from tests.support.grid import STRIPE_BYTES, eventually, running_grid


@asynccontextmanager
async def closing(engine):
    try:
        yield engine
    finally:
        await engine.close()


async def until_written(engine, key, value):
    async def written():
        with suppress(Unreachable):
            return await engine.commit(Change({}, {key: value}))

    await eventually(written)


async def test_the_leader_can_die_and_a_minority_answers_nothing(tmp_path):
    with running_etcd(tmp_path, 3) as etcd:
        states = [etcd.ask(url, "/v3/maintenance/status", {}) for url in etcd.urls]
        leader, second, last = sorted(
            range(3), key=lambda n: states[n]["leader"] != states[n]["header"]["member_id"]
        )
        engine = etcd.engine("p/", [etcd.urls[n] for n in (leader, second, last)])
        await until_written(engine, b"a", b"1")
        etcd.members[leader].kill()
        await until_written(engine, b"b", b"2")
        entry = await engine.get(b"a")
        assert entry.value == b"1"
        etcd.members[second].send_signal(signal.SIGSTOP)
        alone = etcd.engine("p/", [etcd.urls[last]])
        attempts = [
            alone.get(b"a"),
            alone.scan(b"", b"z", 9),
            alone.commit(Change({b"a": entry.revision}, {})),
        ]
        outcomes = await asyncio.gather(*attempts, return_exceptions=True)
        assert all(isinstance(outcome, Unreachable) for outcome in outcomes), outcomes
        await engine.close()
        await alone.close()


async def test_a_snapshot_that_compaction_overtakes_fails_and_says_why(etcd):
    async with closing(etcd.engine(next(etcd.prefixes))) as engine:
        await engine.commit(Change({}, {b"a": b"1"}))
        async with aclosing(engine.snapshot()) as pages:
            await anext(pages)
            await engine.commit(Change({}, {b"a": b"2"}))
            etcd.ask(
                etcd.urls[0], "/v3/kv/compaction", {"revision": (await engine.get(b"a")).revision}
            )
            with pytest.raises(Unreachable, match="auto-compaction-retention"):
                await anext(pages)


async def test_new_objects_stop_before_the_quota_and_the_quota_is_named(tmp_path):
    with running_etcd(tmp_path, 1, "--quota-backend-bytes=3000000") as etcd:
        async with closing(etcd.engine("p/", quota_bytes=1_000_000)) as engine:
            with pytest.raises(NoSpace, match="alarm disarm"):
                for number in range(500):
                    await engine.commit(Change({}, {b"%d" % number: os.urandom(200_000)}))
                    await asyncio.sleep(0.01)
            with pytest.raises(NoSpace, match="nearly"):
                await engine.require_room()
            assert await engine.get(b"0")
            alarm, nearly_full = (await engine.health()).warnings[-2:]
            assert "NOSPACE" in alarm
            assert "of its quota" in nearly_full


async def test_credentials_and_certificates(tmp_path):
    authority, ca, cert = trustme.CA(), tmp_path / "ca.pem", tmp_path / "cert.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(cert)
    named = tmp_path / "named.pem"
    issued = authority.issue_cert("127.0.0.1", common_name="coordinator")
    issued.private_key_and_cert_chain_pem.write_to_path(named)
    flags = (
        f"--cert-file={cert}",
        f"--key-file={cert}",
        f"--trusted-ca-file={ca}",
        "--client-cert-auth",
    )
    with running_etcd(tmp_path, 1, *flags, scheme="https") as etcd:
        plain_url = etcd.urls[0].replace("https:", "http:")

        def gateway(own_cert, password):
            return EtcdGateway(
                HttpTransport(ca, own_cert), etcd.urls, ("root", password), enable_auth=True
            )

        async with closing(EtcdEngine(first := gateway(cert, "right"), "p/", 2**31)) as engine:
            await until_written(engine, b"a", b"1")
            for _ in range(2):
                await first.secure()
            assert (await engine.get(b"a")).value == b"1"
        for stranger, cause in (
            (gateway(cert, "wrong"), "authentication failed"),
            (gateway(None, "right"), "out of reach"),
            (gateway(named, "right"), "CommonName of client.*etcd_cert"),
            (EtcdGateway(HttpTransport(ca, cert), etcd.urls, None), "etcd_password_file"),
            (EtcdGateway(HttpTransport(None, cert), etcd.urls, None), "set etcd_ca_file"),
            (EtcdGateway(HttpTransport(), [plain_url], None), "begin its URL with https"),
        ):
            async with closing(EtcdEngine(stranger, "p/", 2**31)) as engine:
                with pytest.raises(Unreachable, match=cause):
                    await engine.get(b"a")


async def test_a_store_moves_to_etcd_and_its_heartbeats_write_nothing(etcd, tmp_path):
    def revision():
        return etcd.ask(etcd.urls[0], "/v3/maintenance/status", {})["header"]["revision"]

    async def is_quiet():
        before = revision()
        await asyncio.sleep(2.5)
        return revision() == before

    async with running_grid(tmp_path / "store", 1) as grid:
        objects = await grid.put_all([0, 10, STRIPE_BYTES])
        await grid.client.backup_catalog(tmp_path / "backup")
        await grid.lose_catalog(etcd.engine(next(etcd.prefixes)))
        await grid.client.restore_catalog(tmp_path / "backup")
        await grid.wipe("red")
        assert (await grid.client.repair()).chunks_rebuilt == 2 + 36
        await grid.cluster_check(objects)
        await eventually(is_quiet, 20)  # The new nodes are first entered in the registry, once.
        assert (await grid.client.backup_catalog(tmp_path / "again")).objects == 3


async def test_health_names_every_member_even_without_a_quorum(tmp_path):
    def sees(*expected):
        async def check():
            replicas = (await engine.health()).replicas
            return [(r.name, r.up, bool(r.version)) for r in replicas] == [
                (f"m{n}", state == "up", state != "silent") for n, state in enumerate(expected)
            ]

        return eventually(check)

    with running_etcd(tmp_path, 3) as etcd:
        login = ("root", "password")
        async with closing(etcd.engine("p/", etcd.urls[:1], 2**31, login, True)) as engine:
            await until_written(engine, b"a", b"1")
            await sees("up", "up", "up")
            assert [replica.url for replica in (await engine.health()).replicas] == etcd.urls
            etcd.members[2].send_signal(signal.SIGSTOP)
            await sees("up", "up", "silent")
            etcd.members[1].kill()
            await sees("without a leader", "silent", "silent")
            etcd.members[0].kill()
            await sees("silent", "silent", "silent")


@pytest.mark.parametrize(
    ("version", "unsafe"),
    [
        *((version, True) for version in ("3.3.27", "3.4.21", "3.5.0", "3.5.1", "3.5.5")),
        *((version, False) for version in ("3.4.22", "3.4.100", "3.5.6", "3.5.16", "3.6.0", "")),
    ],
)
def test_versions_that_can_lose_commits_are_warned_of(version, unsafe):
    assert can_lose_commits(version) == unsafe
    warnings = list(member_warnings([EtcdMember("1", "north", "http://north", version=version)]))
    assert [f"{version}, on north, can lose commits" in w for w in warnings] == [True] * unsafe


async def test_a_gateway_that_is_off_is_named(tmp_path):
    async def says_so():
        warnings = (await engine.health()).warnings
        return any("enable-grpc-gateway: true" in warning for warning in warnings)

    with running_etcd(tmp_path, 1, "--enable-grpc-gateway=false", wait=False) as etcd:
        async with closing(etcd.engine("p/")) as engine:
            await eventually(says_so)
            with pytest.raises(Unreachable, match=r"404 page not found.*enable-grpc-gateway"):
                await engine.get(b"a")


@pytest.mark.parametrize("enable_auth", [True, False])
async def test_coordinators_sign_in_again_to_a_new_cluster(tmp_path, enable_auth):
    def is_open():
        return bool(etcd.serves())

    login = ("root", "password")
    with running_etcd(tmp_path) as etcd:
        async with closing(etcd.engine("p/", login=login, enable_auth=True)) as founder:
            await until_written(founder, b"a", b"1")
        async with (
            closing(etcd.engine("p/", login=login, enable_auth=enable_auth)) as first,
            closing(etcd.engine("p/", login=login, enable_auth=enable_auth)) as second,
        ):
            for engine in (first, second) * 20:
                await until_written(engine, b"a", b"2")
            for engine in (first, second):  # A token that names a late position in the log.
                engine._gateway._token = ""
                assert await engine.get(b"a")
            assert not is_open()
            etcd.replace()
            for _ in range(2):
                await asyncio.gather(*(until_written(e, b"b", b"3") for e in (first, second)))
            assert await first.get(b"a") is None
            assert is_open() != enable_auth
