"""A store started by hand from settings files, with TLS on every server."""

import subprocess
from contextlib import ExitStack

import trustme

from decastore_deploy.ports import free_ports
from tests.support.processes import COMMAND, Store, wait_until


def test_servers_and_clients_trust_one_authority(tmp_path, monkeypatch):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "tls.pem"
    )
    [port] = free_ports(1)
    tls, url = "tls_cert: tls.pem\ntls_key: tls.pem\nca_file: ca.pem\n", f"https://127.0.0.1:{port}"
    store = Store(tmp_path)
    store.config.write_text(f"coordinators: {url}\ntoken_file: catalog/admin.token\n")
    with ExitStack() as stack:

        def start(role, name, settings):
            (tmp_path / f"{name}.yaml").write_text(tls + settings)
            server = subprocess.Popen([*COMMAND, role, "--config", tmp_path / f"{name}.yaml"])
            stack.enter_context(server)
            stack.callback(server.terminate)

        start("coordinator", "c", f"data: catalog\nport: {port}\nclusters: a,b\ncode: 4,2x4,2\n")
        wait_until((tmp_path / "catalog" / "admin.token").exists)
        for name in "ab":
            own = f"data: {name}\nname: {name}\ncluster: {name}\ninit: true\n"
            start("node", name, f"{own}coordinators: {url}\nsecret_file: catalog/node.secret\n")
        wait_until(lambda: "set ca_file" in store.run("status", exits=5).stderr)
        with monkeypatch.context() as system:
            system.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
            assert store.json("status")["clusters"] == ["a", "b"]
        store.config.write_text(store.config.read_text() + "ca_file: ca.pem\n")
        wait_until(lambda: store.json("status")["health"] == "healthy")
        assert not store.put("k", bytes(3_000_000))["degraded"]
        assert store.get("k") == bytes(3_000_000)
        assert all(node["url"].startswith("https:") for node in store.json("status")["nodes"])
