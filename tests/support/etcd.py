"""A real etcd cluster on loopback."""

import json
import shutil
import subprocess
import urllib.request
from contextlib import contextmanager, suppress
from itertools import count

import pytest

from decastore_coordinator.catalog.etcd import EtcdEngine
from decastore_coordinator.catalog.etcd_gateway import EtcdGateway
from decastore_deploy.ports import free_ports
from decastore_deploy.shape import etcd_flags
from decastore_protocol.net.http_client import HttpTransport
from tests.support.processes import wait_until


def require_etcd():
    if not shutil.which("etcd"):
        pytest.skip("needs etcd")


class Etcd:
    def __init__(self, urls, commands, folders):
        self.urls, self.members = urls, []
        self.prefixes = (f"test-{number}/" for number in count())
        self._commands, self._folders = commands, folders

    def engine(self, prefix, urls=None, quota_bytes=2**31, login=None, enable_auth=False):
        gateway = EtcdGateway(HttpTransport(), urls or self.urls, login, enable_auth=enable_auth)
        return EtcdEngine(gateway, prefix, quota_bytes)

    def ask(self, url, path, request):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(url + path, json.dumps(request).encode(), timeout=10) as reply:
            return json.load(reply)

    def serves(self):
        with suppress(OSError):
            return all(self.ask(url, "/v3/kv/range", {"key": "eA=="}) for url in self.urls)

    def start(self):
        self.members = [subprocess.Popen(c, stderr=subprocess.DEVNULL) for c in self._commands]

    def kill(self):
        for member in self.members:
            member.kill()
            member.wait()

    def replace(self):
        """Put an empty cluster at the same addresses. No coroutine runs meanwhile."""
        self.kill()
        for folder in self._folders:
            shutil.rmtree(folder)
        self.start()
        wait_until(self.serves)


@contextmanager
def running_etcd(root, size=1, *flags, scheme="http", wait=True):
    require_etcd()
    ports = free_ports(2 * size)
    urls = [f"{scheme}://127.0.0.1:{port}" for port in ports[:size]]
    peers = {f"m{n}": f"http://127.0.0.1:{port}" for n, port in enumerate(ports[size:])}
    commands = [
        [
            *("etcd", f"--data-dir={root / name}", f"--listen-client-urls={url}"),
            *(f"--listen-peer-urls={peers[name]}", *etcd_flags(name, url, peers), *flags),
        ]
        for name, url in zip(peers, urls, strict=True)
    ]
    etcd = Etcd(urls, commands, [root / name for name in peers])
    try:
        etcd.start()
        if wait and scheme == "http":
            wait_until(etcd.serves)
        yield etcd
    finally:
        etcd.kill()
