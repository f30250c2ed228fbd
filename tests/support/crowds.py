"""Servers with few files, and crowds of clients that stall, crawl or hang up, on raw sockets."""

import http.client
import resource
import socket
import subprocess
import threading
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from decastore_deploy.ports import LOOPBACK, free_ports, is_listening
from decastore_protocol.net.shortages import raise_open_file_limit
from tests.support.processes import COMMAND, wait_until

FILE_LIMIT = 1024
PATIENCE_S = 60


def limit_files():
    """For `preexec_fn`. The limit is hard, so the program cannot raise it."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (FILE_LIMIT, FILE_LIMIT))


@contextmanager
def limited_gateway(store, *flags):
    """Gives the process of another gateway to the store, and its port. It must log no traceback."""
    [port] = free_ports(1)
    command = [*COMMAND, "--config", store.config, "s3", f"--port={port}", *flags]
    log = store.root / f"gateway-{port}.log"
    with (
        log.open("wb") as output,
        subprocess.Popen(command, stderr=output, preexec_fn=limit_files) as process,
    ):
        try:
            wait_until(lambda: is_listening(port))
            yield process, port
        finally:
            process.terminate()
    assert "Traceback" not in log.read_text(), log.read_text()[:5000]


def head(method, url, headers=()):
    parts = urlsplit(url)
    target = parts.path + (f"?{parts.query}" if parts.query else "")
    fields = {"Host": parts.netloc} | dict(headers)
    lines = [f"{method} {target} HTTP/1.1", *(f"{name}: {text}" for name, text in fields.items())]
    return "\r\n".join([*lines, "", ""]).encode()


def reply_on(connection):
    """The reply, of which the status and the headers have been read."""
    reply = http.client.HTTPResponse(connection)
    reply.begin()
    return reply


def read_until_cut(connection):
    """How many bytes came before the server ended the connection."""
    size_bytes = 0
    with suppress(ConnectionError):
        while piece := connection.recv(1 << 20):
            size_bytes += len(piece)
    return size_bytes


class Crowd:
    """Connections to one port, which all hang up at the end of a `with` block."""

    def __init__(self, port):
        raise_open_file_limit()
        self._port = port
        self._connections = []
        self._leaving = threading.Event()
        self._threads = []

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._leaving.set()
        for thread in self._threads:
            thread.join()
        for connection in self._connections:
            connection.close()

    def connect(self, sending=b""):
        connection = socket.socket()
        self._connections.append(connection)
        connection.settimeout(PATIENCE_S)
        # Otherwise the kernel takes megabytes on behalf of a client that reads nothing.
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
        connection.connect((LOOPBACK, self._port))
        connection.sendall(sending)
        return connection

    def download(self, url):
        return self.connect(head("GET", url))

    def upload(self, url, size_bytes, sending=b"", method="PUT", headers=()):
        """Declares `size_bytes`, and sends only these."""
        fields = {"Content-Length": size_bytes} | dict(headers)
        return self.connect(head(method, url, fields) + sending)

    def crawl(self, connections, step, every_s):
        """Does `step` on each of the connections every so often, in the background."""

        def run():
            while not self._leaving.wait(every_s):
                for connection in connections:
                    with suppress(OSError):
                        step(connection)

        for connection in connections:
            connection.setblocking(False)
        self._threads.append(thread := threading.Thread(target=run))
        thread.start()
