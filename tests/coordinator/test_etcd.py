"""What is particular to etcd: quorum, compaction, the quota, credentials and TLS."""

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


async def test_credentials_and_certificates(tmp_path):
    authority, ca, cert = trustme.CA(), tmp_path / "ca.pem", tmp_path / "cert.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(cert)
    flags = (
        f"--cert-file={cert}",
        f"--key-file={cert}",
        f"--trusted-ca-file={ca}",
        "--client-cert-auth",
    )
    with running_etcd(tmp_path, 1, *flags, scheme="https") as etcd:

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
        ):
            async with closing(EtcdEngine(stranger, "p/", 2**31)) as engine:
                with pytest.raises(Unreachable, match=cause):
                    await engine.get(b"a")


async def test_a_store_moves_to_etcd_and_its_heartbeats_write_nothing(etcd, tmp_path):
    def revision():
        return etcd.ask(etcd.urls[0], "/v3/maintenance/status", {})["header"]["revision"]

    async with running_grid(tmp_path / "store", 1) as grid:
        objects = await grid.put_all([0, 10, STRIPE_BYTES])
        await grid.client.backup_catalog(tmp_path / "backup")
        await grid.lose_catalog(etcd.engine(next(etcd.prefixes)))
        await grid.client.restore_catalog(tmp_path / "backup")
        await grid.wipe("red")
        assert (await grid.client.repair()).chunks_rebuilt == 2 + 36
        await grid.cluster_check(objects)
        before = revision()
        await asyncio.sleep(2.5)
        assert revision() == before
        assert (await grid.client.backup_catalog(tmp_path / "again")).objects == 3
