"""The stores under test, each on loopback in a folder of its own."""

import http.client
import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from benchmarks.measuring import Command, seconds
from decastore_deploy.ports import LOOPBACK, free_ports

DECASTORE = Path(sys.executable).with_name("decastore")
START_TIMEOUT_S = 120


@dataclass(frozen=True)
class S3Access:
    url: str
    key_id: str
    secret: str


@dataclass(frozen=True)
class Seaweed:
    url: str
    """The filer's, under which objects go."""
    s3: S3Access


@dataclass(frozen=True)
class Decastore:
    root: Path

    @property
    def config(self) -> Path:
        return self.root / "client.yaml"

    def command(self, *arguments: str | Path) -> Command:
        return [DECASTORE, "--config", self.config, *arguments]

    def ask(self, *arguments: str | Path) -> Any:
        return json.loads(subprocess.check_output(self.command(*arguments, "--json")))

    def chaos(self, action: str, target: str) -> None:
        self.ask("chaos", action, "--dir", self.root, target)

    def s3(self) -> S3Access:
        found = dict(line.split("=", 1) for line in (self.root / "s3.env").read_text().split())
        names = ("AWS_ENDPOINT_URL", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")
        return S3Access(*(found[name] for name in names))

    def node_urls(self) -> list[str]:
        return [node["url"] for node in self.ask("status")["nodes"]]

    def metric(self, url: str, name: str) -> float:
        token = (self.root / "coordinator" / "metrics.token").read_text().strip()
        headers = {"Authorization": f"Bearer {token}"}
        request = urllib.request.Request(f"{url}/metrics", headers=headers)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
            return float(re.findall(rf"^{name} (\S+)", response.read().decode(), re.MULTILINE)[0])

    def disk_bytes(self) -> int:
        """What the nodes' folders take on the disk: whole blocks, those of folders included."""
        total_bytes = 0
        for path in (self.root / "nodes").rglob("*"):
            with suppress(FileNotFoundError):  # A node's test write comes and goes.
                total_bytes += 512 * path.lstat().st_blocks
        return total_bytes

    def repair_s(self) -> float:
        """Wipes a cluster, and times its repair."""
        self.chaos("wipe", "--cluster=red")
        os.sync()
        return seconds(self.command("repair"))

    def empty(self, bucket: str = "default") -> None:
        self.ask("rm", "-r", "--all", "--bucket", bucket, "")
        self.ask("gc", "--grace=0")

    def restart_with(self, coordinator_setting: str) -> None:
        self.ask("down", "--dir", self.root)
        with (self.root / "coordinator.yaml").open("a") as settings:
            print(coordinator_setting, file=settings)
        self.ask("up", "--detach", "--dir", self.root)


@contextmanager
def decastore(root: Path, *flags: str) -> Iterator[Decastore]:
    store = Decastore(root)
    store.ask("up", "--detach", "--dir", root, *flags)
    try:
        yield store
    finally:
        store.ask("down", "--dir", root)
        shutil.rmtree(root)


def start(stack: ExitStack, command: Command, folder: Path) -> subprocess.Popen[bytes]:
    with (folder / "log").open("ab") as log:
        process = stack.enter_context(subprocess.Popen(command, cwd=folder, stdout=log, stderr=log))
    stack.callback(process.kill)
    return process


def until_accepted(method: str, url: str) -> None:
    parts, deadline = urlsplit(url), time.monotonic() + START_TIMEOUT_S
    while time.monotonic() < deadline:
        with suppress(OSError):
            connection = http.client.HTTPConnection(parts.netloc, timeout=20)
            connection.request(method, parts.path, b"x" if "ready" in url else b"")
            if connection.getresponse().status < 300:
                return
        time.sleep(0.5)
    raise TimeoutError(f"{url} did not come up.")


@contextmanager
def seaweedfs(peers: Path, root: Path) -> Iterator[Seaweed]:
    """One copy, no coding and no fsync: a ceiling."""
    root.mkdir()
    roles = ("filer", "master", "volume", "s3")
    names = [f"{role}.port{kind}" for role in roles for kind in ("", ".grpc")]
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    s3 = S3Access(f"http://{LOOPBACK}:{ports['s3.port']}", "bench", secrets.token_hex(16))
    key = {"accessKey": s3.key_id, "secretKey": s3.secret}
    identity = {"name": "bench", "credentials": [key], "actions": ["Admin"]}
    (root / "s3.json").write_text(json.dumps({"identities": [identity]}))
    flags = ["-master.telemetry=false", f"-ip={LOOPBACK}", f"-ip.bind={LOOPBACK}", f"-dir={root}"]
    flags += ["-filer", "-volume.max=64", *(f"-{name}={port}" for name, port in ports.items())]
    flags += ["-s3", "-s3.config=s3.json", "-s3.port.iceberg=0", "-s3.port.lance=0"]
    url = f"http://{LOOPBACK}:{ports['filer.port']}/bench"
    with ExitStack() as stack:
        start(stack, [peers / "bin" / "weed", "server", *flags], root)
        until_accepted("PUT", f"{url}/ready")
        until_accepted("GET", f"{s3.url}/status")
        yield Seaweed(url, s3)
