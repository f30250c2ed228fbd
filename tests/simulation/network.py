"""A network in memory that delays, drops, repeats and damages messages."""

import asyncio
import hashlib
from contextlib import asynccontextmanager

from decastore_protocol import node_api
from decastore_protocol.coordinator_api import HEARTBEAT
from decastore_protocol.errors import NoAnswer
from decastore_protocol.net.body import Body
from decastore_protocol.net.routes import Request, dispatch
from decastore_protocol.net.transport import Reply
from tests.simulation.disk import PowerCut

MAX_DELAY_S = 8.0


class Host:
    """A process. One that hangs keeps its requests, and serves them late."""

    def __init__(self, network):
        self._network = network
        self.routes = None
        self.flakiness = 0.0
        self.awake = asyncio.Event()
        self.awake.set()
        self._tasks = {}

    def spawn(self, work):
        task = asyncio.ensure_future(work)
        self._tasks[task] = None
        task.add_done_callback(self._ended)
        return task

    def crash(self):
        self.routes = None
        self.awake.set()
        for task in self._tasks:
            task.cancel()

    def _ended(self, task):
        del self._tasks[task]
        if not task.cancelled() and not isinstance(error := task.exception(), PowerCut | None):
            self._network.bugs.append(error)

    @asynccontextmanager
    async def post(self, url, headers, body, stall_s):
        """A host is also the Transport of what runs on it."""
        await self.awake.wait()
        reply = await self._network.exchange(self, url, headers, b"".join(body), stall_s)
        await self.awake.wait()
        yield reply

    async def close(self):
        pass


class Network:
    def __init__(self, rng):
        self._rng = rng
        self.hosts = {}
        self.bugs = []
        """What a server raised that was not meant for its caller."""
        self.trace = hashlib.sha256()

    async def exchange(self, sender, url, headers, body, stall_s):
        _, _, name, path = url.split("/", 3)
        host, path, rng = self.hosts[name], "/" + path, self._rng
        self.trace.update(url.encode() + body)
        mishap = None
        # A node that is not heard counts as down, so only a victim may lose its heartbeats.
        if rng.random() < (sender if path == HEARTBEAT.path else host).flakiness:
            mishap = rng.choice(["lose request", "lose reply", "repeat", "delay", "damage"])
        if host.routes is None or mishap == "lose request":
            await asyncio.sleep(0.001)
            raise NoAnswer(f"{name} cannot be reached.")
        if mishap == "damage" and path == node_api.WRITE_PATH:
            body = self._damaged(body)
        if mishap == "repeat":
            host.spawn(self._serve(host, path, headers, body, rng.uniform(0, MAX_DELAY_S)))
        delay_s = rng.uniform(0, MAX_DELAY_S if mishap == "delay" else 0.003)
        serving = host.spawn(self._serve(host, path, headers, body, delay_s))
        await asyncio.wait([serving], timeout=stall_s)
        if (
            not serving.done()
            or serving.cancelled()
            or serving.exception()
            or mishap == "lose reply"
        ):
            raise NoAnswer(f"{name} did not answer.")
        response = serving.result()
        answer = b"".join(response.body)
        if mishap == "damage" and path == node_api.READ_PATH and response.status == 200:
            answer = self._damaged(answer)
        return Reply(response.status, _body(answer))

    async def _serve(self, host, path, headers, body, delay_s):
        await asyncio.sleep(delay_s)
        await host.awake.wait()
        return await dispatch(host.routes, "POST", path, Request(headers, _body(body)))

    def _damaged(self, data):
        return damaged(data, self._rng)


def damaged(data, rng):
    """Cut short, or with a bit flipped; more often near the end, where the chunks are."""
    if not data:
        return data
    offset = len(data) - 1 - rng.randrange(min(len(data), rng.choice([24, len(data)])))
    if rng.random() < 0.2:
        return data[:offset]
    return data[:offset] + bytes([data[offset] ^ 1 << rng.randrange(8)]) + data[offset + 1 :]


def _body(data):
    pieces = [b"", data]

    async def next_piece():
        return pieces.pop() if pieces else b""

    return Body(next_piece)
