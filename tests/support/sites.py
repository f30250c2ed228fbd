"""Four sites as network namespaces, started from the folders of `decastore deploy machines`.

Each site has one link, to a router in a namespace of its own, and no way out. Its host also has a
mount namespace, with its own /etc, /opt and /var/lib. So the generated `install` and the commands
in the units run unchanged, and leave nothing on this machine. Only systemd is missing: `Host` reads
the units in its place, and runs them as root without their sandbox.
"""

import ctypes
import json
import os
import secrets
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager

from tests.support.processes import COMMAND, answer, wait_until

SITES = ("north", "south", "east", "west")
ROUTER = "router"
DISKS = tuple(f"/var/lib/disks/{number}" for number in (1, 2, 3))

_CLONE_NEWNET = 0x40000000
_DIES_WITH_PARENT = ("setpriv", "--pdeathsig", "KILL")
# This waits for the end of its input, which comes even if the process that started it is killed.
_CLEAN_UP = 'cat; for name; do ip netns delete "$name"; done'
# The upper layers are in memory, since not every file system can hold one.
_MOUNTS = """
set -e
cd "$1"
mount -t tmpfs tmpfs layers
for folder in etc opt; do
    mkdir layers/$folder layers/$folder.work
    mount -t overlay overlay /$folder \
        -o lowerdir=/$folder,upperdir=$1/layers/$folder,workdir=$1/layers/$folder.work
done
mount --bind lib /var/lib
mkdir -p /opt/decastore/bin
mount --bind bin /opt/decastore/bin
cp hosts /etc/hosts
useradd --system --no-log-init decastore || id decastore >/dev/null
chown decastore /var/lib/disks/*
echo ready
exec cat
"""


def obstacle():
    """Why sites cannot be made on this machine, or None."""
    if os.geteuid() != 0:
        return "network namespaces need root"
    missing = [name for name in ("ip", "nsenter", "setpriv", "useradd") if not shutil.which(name)]
    return f"these programs are missing: {', '.join(missing)}" if missing else None


def address_of(site):
    return f"10.77.{SITES.index(site)}.2"


class Network:
    """At the router, each link has its site's name. At the site it is `uplink`."""

    def __init__(self, stack):
        self._prefix = f"decastore-{secrets.token_hex(4)}"
        names = [self.namespace(place) for place in (ROUTER, *SITES)]
        cleaner = ["sh", "-c", _CLEAN_UP, "sh", *names]
        stack.enter_context(
            subprocess.Popen(cleaner, stdin=subprocess.PIPE, start_new_session=True)
        )
        for place in (ROUTER, *SITES):
            subprocess.run(["ip", "netns", "add", self.namespace(place)], check=True)
            self.ip(place, "link set lo up")
        self.set_in_router("ip_forward", 1)
        for number, site in enumerate(SITES):
            self.ip(
                ROUTER,
                f"link add {site} type veth peer name uplink netns {self.namespace(site)}",
                f"address add 10.77.{number}.1/24 dev {site}",
                f"link set {site} up",
            )
            self.ip(
                site,
                f"address add {address_of(site)}/24 dev uplink",
                "link set uplink up",
                f"route add default via 10.77.{number}.1",
            )

    def namespace(self, place):
        return f"{self._prefix}-{place}"

    def ip(self, place, *commands):
        batch = ["ip", "-n", self.namespace(place), "-batch", "-"]
        subprocess.run(batch, input="\n".join(commands), text=True, check=True)

    def set_in_router(self, setting, value):
        with self.inside(ROUTER), open(f"/proc/sys/net/ipv4/{setting}", "w") as file:
            file.write(str(value))

    @contextmanager
    def inside(self, place):
        """Meanwhile, this thread's new sockets and processes belong to that place's network."""
        with (
            open("/proc/thread-self/ns/net") as home,
            open(f"/run/netns/{self.namespace(place)}") as there,
        ):
            _enter(there)
            try:
                yield
            finally:
                _enter(home)

    def cut(self, site):
        self.ip(ROUTER, f"link set {site} down")

    def reconnect(self, site):
        self.ip(ROUTER, f"link set {site} up")

    def link_bytes(self, site):
        """What the site has sent and what it has received, as the kernel counted on its link."""
        show = ["ip", "-n", self.namespace(ROUTER), "-json", "-stats", "link", "show", site]
        [link] = json.loads(subprocess.run(show, capture_output=True, check=True).stdout)
        return link["stats64"]["rx"]["bytes"], link["stats64"]["tx"]["bytes"]

    def crossed_bytes(self):
        """Each byte between two sites counts once, where it leaves the first."""
        return sum(self.link_bytes(site)[0] for site in SITES)


def _enter(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), f"Cannot enter {namespace.name}")


class Host:
    def __init__(self, stack, namespace, root, folder):
        """`root` is for what the host writes, and `folder` is the one that was generated for it."""
        self.root, self._folder, self._running = root, folder, {}
        for name in ("layers", "bin", "logs"):
            (root / name).mkdir(parents=True)
        for disk in DISKS:
            self.path(disk).mkdir(parents=True)
        names = "".join(f"{address_of(site)} {site}.example\n" for site in SITES)
        (root / "hosts").write_text(f"127.0.0.1 localhost\n{names}")
        for name, command in (
            ("decastore", f'exec {shlex.join(COMMAND)} "$@"'),
            ("python", f'exec {shlex.quote(sys.executable)} "$@"'),
            ("systemctl", 'echo "$@"'),
        ):
            (root / "bin" / name).write_text(f"#!/bin/sh\n{command}\n")
            (root / "bin" / name).chmod(0o755)
        private = ["nsenter", f"--net=/run/netns/{namespace}", "unshare", "--mount"]
        # The mount namespace lasts until this process reads the end of its input.
        holder = stack.enter_context(
            subprocess.Popen(
                [*private, "sh", "-c", _MOUNTS, "sh", root],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
        )
        assert holder.stdout.readline() == b"ready\n", "the mounts failed"
        self._enter = ["nsenter", f"--target={holder.pid}", "--net", "--mount", *_DIES_WITH_PARENT]
        stack.callback(lambda: self.stop(*self._running))

    def path(self, on_host):
        """Where a path under the host's /var/lib is, seen from outside."""
        return self.root / "lib" / os.path.relpath(on_host, "/var/lib")

    def run(self, *arguments, exits=0):
        path = f"/opt/decastore/bin:{os.environ['PATH']}"
        done = subprocess.run(
            [*self._enter, *map(str, arguments)],
            env=os.environ | {"PATH": path},
            capture_output=True,
            text=True,
            timeout=150,
        )
        assert exits in (None, done.returncode), done.stderr
        return done.stdout

    def install(self):
        """Runs the generated script, and returns the units that it asked systemd to start."""
        calls = [line.split() for line in self.run(self._folder / "install").splitlines()]
        [units] = [units for verb, *units in calls if verb == "restart"]
        return units

    def start(self, *units):
        for unit in units:
            lines = self.run("cat", f"/etc/systemd/system/{unit}").splitlines()
            steps = []
            for key, _, value in (line.partition("=") for line in lines):
                if key == "StateDirectory":
                    steps.append(f"mkdir -p /var/lib/{value}")
                elif key == "ExecStartPre":
                    steps.append(f"{value[1:]} || true" if value.startswith("-") else value)
                elif key == "ExecStart":
                    steps.append(f"exec {value}")
            with open(self.root / "logs" / unit, "a") as log:
                command = [*self._enter, "sh", "-ec", "\n".join(steps)]
                self._running[unit] = subprocess.Popen(command, stdout=log, stderr=log)

    def stop(self, *units):
        for unit in units:
            self._running[unit].kill()
        for unit in units:
            self._running.pop(unit).wait()

    def exit_code(self, unit):
        return self._running[unit].poll()

    def log(self, unit):
        return (self.root / "logs" / unit).read_text()

    def blank(self, disk):
        shutil.rmtree(self.path(disk))
        self.path(disk).mkdir()


class Sites:
    """North has the coordinator and the gateway. Every site has three nodes and a worker."""

    def __init__(self, stack, root, network, addresses):
        self.network, self.folder = network, root / "generated"
        clusters = "".join(f"  {site}:\n    {site}: {addresses[site]}\n" for site in SITES)
        (root / "inventory.yaml").write_text(f"disks: {', '.join(DISKS)}\nclusters:\n{clusters}")
        answer("deploy", "machines", root / "inventory.yaml", "-o", self.folder)
        self.hosts = {
            site: Host(stack, network.namespace(site), root / site, self.folder / "hosts" / site)
            for site in SITES
        }
        self.units = {site: host.install() for site, host in self.hosts.items()}

    def start(self, *prefixes):
        for site, host in self.hosts.items():
            host.start(*(unit for unit in self.units[site] if unit.startswith(prefixes)))

    def json(self, site, *arguments, config="/etc/decastore/client.yaml", exits=0):
        """Runs a command at a site, by default with the settings of its worker."""
        command = ("decastore", *arguments, "--config", config, "--json")
        return json.loads(self.hosts[site].run(*command, exits=exits))

    def coordinator_log(self):
        return self.hosts["north"].log("decastore-coordinator.service")

    def wait_for_nodes(self, units_by_site):
        """Waits until each has logged its registration, which is cheaper than to ask for status."""

        def registered(host, unit):
            assert host.exit_code(unit) is None, host.log(unit)
            return "Registered with" in host.log(unit)

        for site, units in units_by_site.items():
            for unit in (unit for unit in units if unit.startswith("decastore-node@")):
                wait_until(lambda site=site, unit=unit: registered(self.hosts[site], unit))

    def replace_disks(self, site, *numbers):
        """Does what the guide says, and returns the units that it started again."""
        host, units = self.hosts[site], [node_unit(site, number) for number in numbers]
        host.stop(*units)
        for number, unit in zip(numbers, units, strict=True):
            host.blank(DISKS[number - 1])
            host.path(f"/var/lib/decastore/{site}-{number}/formatted").unlink()
            (host.root / "logs" / unit).unlink()
        host.start(*units)
        return units


def node_unit(site, number):
    return f"decastore-node@{site}-{number}.service"


@contextmanager
def running_sites(root, named=(), shape_links=None):
    """Starts the coordinator and the nodes. The sites in `named` go by a DNS name.

    `shape_links` is given the network, and returns a context manager that is entered first.
    """
    with ExitStack() as stack:
        network = Network(stack)
        if shape_links:
            stack.enter_context(shape_links(network))
        addresses = {s: f"{s}.example" if s in named else address_of(s) for s in SITES}
        sites = Sites(stack, root, network, addresses)
        sites.start("decastore-coordinator", "decastore-node@")
        sites.wait_for_nodes(sites.units)
        yield sites
