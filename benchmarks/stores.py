"""The stores under test, each on loopback in a folder of its own."""

import http.client
import json
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from benchmarks.measuring import Command
from decastore_deploy.ports import LOOPBACK, free_ports

DECASTORE = Path(sys.executable).with_name("decastore")
START_TIMEOUT_S = 120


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
def seaweedfs(peers: Path, root: Path) -> Iterator[str]:
    """One copy, no coding and no fsync: a ceiling. Gives the URL under which objects go."""
    root.mkdir()
    names = [
        f"{role}.port{kind}" for role in ("filer", "master", "volume") for kind in ("", ".grpc")
    ]
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    flags = ["-master.telemetry=false", f"-ip={LOOPBACK}", f"-ip.bind={LOOPBACK}", f"-dir={root}"]
    flags += ["-filer", "-volume.max=64", *(f"-{name}={port}" for name, port in ports.items())]
    url = f"http://{LOOPBACK}:{ports['filer.port']}/bench"
    with ExitStack() as stack:
        start(stack, [peers / "bin" / "weed", "server", *flags], root)
        until_accepted("PUT", f"{url}/ready")
        yield url
