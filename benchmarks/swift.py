"""OpenStack Swift with the policy isa_l_rs_cauchy 9+3, on 12 object servers in 4 zones."""

import getpass
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.stores import start, until_accepted
from decastore_deploy.ports import LOOPBACK, free_ports

SERVERS = 12
ZONES = 4

_POLICY = """
[swift-hash]
swift_hash_path_suffix = bench
[storage-policy:0]
name = ec
default = yes
policy_type = erasure_coding
ec_type = isa_l_rs_cauchy
ec_num_data_fragments = 9
ec_num_parity_fragments = 3
"""

# Swift reads its policies from /etc/swift as it is imported, and without any keeps whole replicas.
_LAUNCHER = """
import importlib, sys
from swift.common import utils
utils.set_swift_dir(sys.argv.pop(1))
from swift.common import storage_policy
storage_policy.reload_storage_policies()
importlib.import_module(sys.argv.pop(1)).main()
"""

_RING_MAKER = """
import sys
from swift.common.ring import RingBuilder
path, zones, *ports = sys.argv[1:]
builder = RingBuilder(8, len(ports), 0)
for n, port in enumerate(ports):
    zone = n % int(zones)
    address = dict(ip="127.0.0.1", port=int(port), device="d")
    builder.add_dev(dict(id=n, region=1, zone=zone, weight=1, **address))
builder.rebalance()
builder.get_ring().save(path)
"""


class Swift:
    def __init__(self, peers: Path, root: Path, stack: ExitStack) -> None:
        self.root = root
        self._python = peers / "bin" / "python"
        self._stack = stack
        self._proxy, self._cache, self._account, self._container, *self._objects = free_ports(
            SERVERS + 4
        )
        self._zone: list[subprocess.Popen[bytes]] = []
        self.url = f"http://{LOOPBACK}:{self._proxy}/v1/bench/objects"

    def start(self) -> None:
        self.root.mkdir()
        (self.root / "swift.conf").write_text(_POLICY)
        for kind, ports in (
            ("account", [self._account]),
            ("container", [self._container]),
            ("object", self._objects),
        ):
            ring = self.root / f"{kind}.ring.gz"
            subprocess.run(
                [self._python, "-Wignore", "-c", _RING_MAKER, ring, str(ZONES), *map(str, ports)],
                check=True,
            )
            for port in ports:
                self._serve(kind, port)
        start(
            self._stack,
            ["memcached", "-l", LOOPBACK, "-p", str(self._cache), "-u", getpass.getuser()],
            self.root,
        )
        self._serve("proxy", self._proxy)
        until_accepted("PUT", self.url)
        for port in self._objects:
            until_accepted("OPTIONS", f"http://{LOOPBACK}:{port}/")

    def kill_a_zone(self) -> None:
        for process in self._zone:
            process.kill()

    def _serve(self, kind: str, port: int) -> None:
        """Logging is off, and the proxy has its cache."""
        folder = self.root / f"{kind}-{port}"
        (folder / "d").mkdir(parents=True)
        (folder / "conf").write_text(
            f"[DEFAULT]\nbind_ip = {LOOPBACK}\nbind_port = {port}\nworkers = 0\n"
            f"swift_dir = {self.root}\ndevices = {folder}\nmount_check = false\n"
            f"user = {getpass.getuser()}\nlog_level = CRITICAL\n"
            f"[pipeline:main]\npipeline = {'cache ' if kind == 'proxy' else ''}{kind}-server\n"
            f"[app:{kind}-server]\nuse = egg:swift#{kind}\naccount_autocreate = true\n"
            "node_timeout = 60\nconn_timeout = 10\n"
            "[filter:cache]\nuse = egg:swift#memcache\nmemcache_servers "
            f"= {LOOPBACK}:{self._cache}\n"
        )
        module = f"swift.{'obj' if kind == 'object' else kind}.server"
        process = start(
            self._stack, [self._python, "-c", _LAUNCHER, self.root, module, folder / "conf"], folder
        )
        if port in self._objects[::ZONES]:
            self._zone.append(process)


@contextmanager
def swift(peers: Path, root: Path) -> Iterator[Swift]:
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, root, ignore_errors=True)
        cluster = Swift(peers, root, stack)
        cluster.start()
        yield cluster
