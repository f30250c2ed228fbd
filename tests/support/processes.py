"""The real command, and the stores of real processes that it starts."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager

COMMAND = (sys.executable, "-m", "decastore_cli")


def decastore(*arguments, exits=0, config="", variables=(), **options):
    """Run the command, and insist on its exit code and on no traceback."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        env=os.environ | {"DECASTORE_CONFIG": str(config)} | dict(variables),
        capture_output=True,
        timeout=240,
        **options,
    )
    done.stderr = done.stderr.decode()
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == exits, done.stderr
    return done


def answer(*arguments, **options):
    return json.loads(decastore(*arguments, "--json", **options).stdout)


def wait_until(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.1)


class Store:
    def __init__(self, root, variables=()):
        """The commands, and the servers that they start, get these environment `variables`."""
        self.root, self._variables = root, variables
        self.config = root / "client.yaml"

    def run(self, *arguments, **options):
        return decastore(*arguments, config=self.config, variables=self._variables, **options)

    def json(self, *arguments, **options):
        return answer(*arguments, config=self.config, variables=self._variables, **options)

    def spawn(self, *arguments, **options):
        arguments = [*COMMAND, "--config", self.config, *map(str, arguments)]
        return subprocess.Popen(arguments, **{"stderr": subprocess.PIPE} | options)

    def up(self, *flags):
        self.started = self.json("up", "--dir", self.root, "--detach", *flags)

    def down(self):
        return answer("down", "--dir", self.root)["stopped"]

    def chaos(self, action, *names):
        """A name with a dash is a node's or another process's; any other is a cluster's."""
        flags = (f"--{'node' if '-' in name else 'cluster'}={name}" for name in names)
        self.run("chaos", action, "--dir", self.root, *flags)

    def put(self, key, data):
        return self.json("put", "-", key, input=data)

    def get(self, key, *flags):
        return self.run("get", key, "-", *flags).stdout

    def bytes_on_nodes(self):
        """In shards, seals and quarantine. A node's other files change by themselves."""
        return sum(path.stat().st_size for path in self.root.glob("nodes/*/*/*/*"))


@contextmanager
def running_store(root, *flags):
    store = Store(root)
    store.up(*flags)
    try:
        yield store
    finally:
        store.down()
