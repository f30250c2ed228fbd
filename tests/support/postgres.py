"""A real PostgreSQL server on loopback, and a proxy that can fail on the way to it."""

import asyncio
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path

import pytest

from decastore_coordinator.catalog.postgres import PostgresEngine
from decastore_coordinator.catalog.postgres_url import PostgresUrl
from decastore_deploy.ports import free_ports
from tests.support.processes import wait_until

DATABASE = "postgres"
USER = "store"
PASSWORD = "a-password-for-tests-only"

_ACCESS = """
local all admin trust
local replication admin trust
host all all 127.0.0.1/32 scram-sha-256
"""


def programs_folder():
    """Debian keeps the server's programs off the PATH."""
    found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    return next((Path(path).resolve().parent for path in reversed(found) if path), None)


def engine_at(url):
    return PostgresEngine(PostgresUrl.parse(url))


def _account():
    """The server refuses to run as root."""
    if os.getuid():
        return {}
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


class Postgres:
    def __init__(self, root):
        self.root, self.data = root, root / "data"
        self.port = free_ports(1)[0]
        self.process = None
        self.own(root)

    @property
    def address(self):
        return f"127.0.0.1:{self.port}"

    @property
    def as_admin(self):
        return f"--host={self.root}", f"--port={self.port}", "--username=admin"

    def own(self, path):
        if account := _account():
            os.chown(path, account["user"], account["group"])

    def run(self, program, *arguments):
        command = [programs_folder() / program, *arguments]
        done = subprocess.run(command, capture_output=True, text=True, cwd="/", **_account())
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def sql(self, statement):
        return self.run("psql", *self.as_admin, "-XAtc", statement, DATABASE)

    def empty_database(self):
        """Undoes what an earlier test did to the database, and returns its URL."""
        self.sql(f"DROP SCHEMA IF EXISTS decastore CASCADE; ALTER USER {USER} RESET ALL")
        return f"postgresql://{USER}:{PASSWORD}@{self.address}/{DATABASE}"

    def start(self, **settings):
        settings |= {
            "port": self.port,
            "listen_addresses": "127.0.0.1",
            "unix_socket_directories": self.root,
        }
        flags = [f"--{name}={value}" for name, value in settings.items()]
        command = [programs_folder() / "postgres", "-D", self.data, *flags]
        with (self.root / "log").open("a") as log:
            self.process = subprocess.Popen(command, stderr=log, cwd="/", **_account())
        wait_until(self._is_ready)

    def crash(self):
        """An immediate shutdown, after which the server must recover from its log."""
        if self.process:
            self.process.send_signal(signal.SIGQUIT)
            self.process.wait()

    def restart(self, **settings):
        """A clean one, which is faster."""
        self.process.send_signal(signal.SIGINT)
        self.process.wait()
        self.start(**settings)

    @contextmanager
    def restarted_with(self, **settings):
        self.restart(**settings)
        try:
            yield
        finally:
            self.restart()

    def _is_ready(self):
        assert self.process.poll() is None, (self.root / "log").read_text()
        command = [programs_folder() / "pg_isready", *self.as_admin, "--dbname=postgres", "-q"]
        return subprocess.run(command).returncode == 0


@contextmanager
def running_postgres(standby_of=None):
    """It has a temporary folder of its own, since other users cannot enter those of pytest."""
    if not programs_folder():
        pytest.skip("needs PostgreSQL")
    with tempfile.TemporaryDirectory(prefix="postgres-") as root:
        server = Postgres(Path(root))
        try:
            if standby_of:
                copying = ("--write-recovery-conf", "--checkpoint=fast", "--no-sync")
                server.run("pg_basebackup", *standby_of.as_admin, *copying, "-D", server.data)
                server.start()
            else:
                server.run("initdb", "--username=admin", "--no-locale", "--no-sync", server.data)
                (server.data / "pg_hba.conf").write_text(_ACCESS)
                server.start()
                server.sql(f"CREATE USER {USER} PASSWORD '{PASSWORD}'")
                server.sql(f"ALTER DATABASE {DATABASE} OWNER TO {USER}")
            yield server
        finally:
            server.crash()


class Proxy:
    def __init__(self, port):
        self.address = ""
        self.requests = 0
        self.replies = "pass"
        """`pass`; `drop`; or `cut`, which closes the connection in place of the next reply."""
        self._port = port

    async def serve(self, from_client, to_client):
        from_server, to_server = await asyncio.open_connection("127.0.0.1", self._port)
        await asyncio.gather(self._ask(from_client, to_server), self._reply(from_server, to_client))

    async def _ask(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(2**20):
                self.requests += 1
                writer.write(data)
        writer.close()

    async def _reply(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(2**20):
                if self.replies == "cut":
                    self.replies = "pass"
                    break
                if self.replies == "pass":
                    writer.write(data)
        writer.close()


@asynccontextmanager
async def proxy_to(server):
    proxy = Proxy(server.port)
    listener = await asyncio.start_server(proxy.serve, "127.0.0.1", 0)
    proxy.address = f"127.0.0.1:{listener.sockets[0].getsockname()[1]}"
    try:
        yield proxy
    finally:
        listener.close()
