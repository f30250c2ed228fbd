"""A network in memory that delays, drops, repeats and damages messages."""

import asyncio
import hashlib
from contextvars import ContextVar, copy_context
from itertools import filterfalse

from decastore_protocol.api import node as node_api
from decastore_protocol.errors import NoAnswer
from decastore_protocol.net.body import Body
from decastore_protocol.net.routes import Request, dispatch
from decastore_protocol.net.transport import Reply
from tests.simulation.clock import RUNNING_ON
from tests.simulation.disk import PowerCut

COORDINATOR = "coordinator"
USUAL_DELAY_S = 0.003
MAX_DELAY_S = 8.0
PRUNING_INTERVAL = 16
SERVING = ContextVar("route", default=None)
"""The path of the request that the running code serves."""


class Host:
    """A process, with its own wall clock. One that hangs keeps its requests, and serves them late.

    A host is also the Transport of what runs on it.
    """

    def __init__(self, network):
        self.network = network
        self.routes = None
        self.flakiness = 0.0
        self.clock_error_s = 0.0
        self.awake = asyncio.Event()
        self.awake.set()
        self._tasks, self._prune_at = [], PRUNING_INTERVAL
        self._requests_left, self._then = 0, None
        self.context = copy_context()
        self.context.run(RUNNING_ON.set, self)

    def spawn(self, work, then=None):
        """Run `work` on this host, and call `then` with its task when that has ended."""

        def ended(task):
            if not task.cancelled() and not isinstance(error := task.exception(), PowerCut | None):
                self.network.bugs.append(error)
            if then:
                then(task)

        task = asyncio.get_running_loop().create_task(work, context=self.context.copy())
        task.add_done_callback(ended)
        return task

    def adopt(self, task):
        """Tasks that have ended are let go now and then, so that a seed runs in little memory."""
        if len(self._tasks) >= self._prune_at:
            self._tasks = list(filterfalse(asyncio.Task.done, self._tasks))
            self._prune_at = len(self._tasks) + PRUNING_INTERVAL
        self._tasks.append(task)

    def crash(self):
        self.routes = None
        self.awake.set()
        tasks, self._tasks = self._tasks, []
        for task in tasks:
            task.cancel()

    def kill(self):
        """End a client so that its last words, such as an abort, go nowhere."""
        self.crash()
        self.awake.clear()

    def after_requests(self, count, then):
        """Call `then` once this many more requests are answered, before the sender hears of it."""
        self._requests_left, self._then = count, then

    def freeze_after(self, count, duration_s):
        """Stand still for a while, once this many more requests are answered."""

        async def thaw():
            await asyncio.sleep(duration_s)
            self.awake.set()

        def freeze():
            self.awake.clear()
            self.spawn(thaw())

        self.after_requests(count, freeze)

    def count_request(self):
        self._requests_left -= 1
        if self._requests_left == 0:
            self._then()

    def post(self, url, headers, body, stall_s):
        return _Post(self, url, headers, b"".join(body), stall_s)

    async def close(self):
        pass


class _Post:
    def __init__(self, sender, *request):
        self._sender, self._request = sender, request

    async def __aenter__(self):
        sender = self._sender
        await sender.awake.wait()
        reply = await sender.network.exchange(sender, *self._request)
        sender.count_request()
        await sender.awake.wait()
        return reply

    async def __aexit__(self, *exception):
        pass


class Network:
    def __init__(self, rng):
        self._rng = rng
        self.hosts = {}
        self.bugs = []
        """What a server raised that was not meant for its caller."""
        self.on_served = lambda path: None
        """Called when a server has done what a request asks, before it answers."""
        self.trace = hashlib.sha256()
        self._delayed = []

    async def deliver_late_requests(self):
        """Wait until every request that was delayed or repeated has arrived."""
        while self._delayed:
            await self._delayed.pop().wait()

    async def exchange(self, sender, url, headers, body, stall_s):
        _, _, name, path = url.split("/", 3)
        host, path, rng = self.hosts[name], "/" + path, self._rng
        self.trace.update(url.encode() + body)
        mishap = None
        # A node that is not heard counts as down, so only a victim may lose its heartbeats.
        flakiness = (sender if sender.routes and name == COORDINATOR else host).flakiness
        if flakiness and rng.random() < flakiness:
            mishap = rng.choice(["lose request", "lose reply", "repeat", "delay", "damage"])
        if host.routes is None or mishap == "lose request":
            await asyncio.sleep(0.001)
            raise NoAnswer(f"{name} cannot be reached.")
        if mishap == "damage" and path == node_api.WRITE_PATH:
            body = damaged(body, rng)
        if mishap == "repeat":
            _send(host, path, headers, body, self._long_delay_s(), stall_s)
        delay_s = self._long_delay_s() if mishap == "delay" else rng.random() * USUAL_DELAY_S
        outcome = await _send(host, path, headers, body, delay_s, stall_s)
        if outcome is None or mishap == "lose reply":
            raise NoAnswer(f"{name} did not answer.")
        status, answer = outcome
        if mishap == "damage" and path == node_api.READ_PATH and status == 200:
            answer = damaged(answer, rng)
        return Reply(status, _Arrived(answer))

    def _long_delay_s(self):
        delay_s, arrived = self._rng.random() * MAX_DELAY_S, asyncio.Event()
        asyncio.get_running_loop().call_later(delay_s + 1, arrived.set)
        self._delayed.append(arrived)
        return delay_s


def _send(host, path, headers, body, delay_s, stall_s):
    """Returns a future of the status and the answer, or of None if there is none in time."""
    loop, routes = asyncio.get_running_loop(), host.routes
    outcome = loop.create_future()

    def settle(task=None):
        timeout.cancel()
        if not outcome.done():
            answered = task and not task.cancelled() and not task.exception()
            outcome.set_result(task.result() if answered else None)

    def arrive():
        if host.routes is routes:
            host.spawn(_serve(host, path, Request(headers, _Arrived(body))), then=settle)
        else:  # The process that accepted the connection has died.
            settle()

    timeout = loop.call_later(stall_s, settle)
    loop.call_later(delay_s, arrive)
    return outcome


async def _serve(host, path, request):
    await host.awake.wait()
    SERVING.set(path)
    response = await dispatch(host.routes, "POST", path, request)
    host.network.on_served(path)
    more = [piece async for piece in response.more] if response.more else ()
    return response.status, b"".join([*response.body, *more])


def damaged(data, rng):
    """Cut short, or with a bit flipped; more often near the end, where the chunks are."""
    if not data:
        return data
    offset = len(data) - 1 - rng.randrange(min(len(data), rng.choice([24, len(data)])))
    if rng.random() < 0.2:
        return data[:offset]
    return data[:offset] + bytes([data[offset] ^ 1 << rng.randrange(8)]) + data[offset + 1 :]


class _Arrived(Body):
    """A body that has come in one piece."""

    def __init__(self, data):
        self._rest, self._unread = memoryview(b""), data

    async def _next_piece(self):
        piece, self._unread = self._unread, b""
        return piece
