"""What clients and operators do to the store. Each act checks its own result.

An act takes the host that it runs on and a key, which those about the whole store ignore.
"""

import asyncio
from contextlib import contextmanager, suppress
from itertools import cycle

from decastore import Conflict, DecastoreError, NotFound, WriteRefused
from decastore._reshape.run import LOOK_EVERY_S
from decastore_protocol.limits import SEGMENT_STRIPES
from tests.simulation.clock import now
from tests.simulation.machines import client_on
from tests.simulation.seals import newest_seal
from tests.simulation.store import LEASE_S, SMALL_BYTES

WORKER_SHIFT_S = LOOK_EVERY_S + 0.1
"""Long enough for a worker to be well into its first pass over the stale objects."""
SLOW_RATE = 4000
"""In bytes a second. A reshape then takes about as long as a paused get."""


class Workload:
    def __init__(self, store):
        self._store, self._rng, self._model = store, store.rng, store.model
        self._ways_to_repair = cycle(("crossing", "reads"))

    @property
    def reads(self):
        """The acts that may fail only if the coordinator is harmed."""
        return self.get, self.paused_get

    async def attempt(self, act, key="", *, host=None, may_raise=()):
        """Returns whether the act succeeded."""
        self._store.tell(act.__name__, key)
        try:
            await act(host or self._store.host(), key)
        except may_raise as error:
            self._store.tell("refused", f"{act.__name__} {key}: {error!r}")
            return False
        return True

    async def put(self, host, key):
        rng = self._rng
        stripes = SEGMENT_STRIPES if rng.random() < 0.02 else rng.choice([1, 1, 2])
        size = rng.choice([0, SMALL_BYTES, SMALL_BYTES * 2, stripes * self._store.stripe_bytes])
        data = rng.randbytes(max(0, size + rng.choice([-1, 0, 1])))
        await self._put(host, key, data, data, [])

    def slow_put(self, meanwhile):
        """An act: a put whose source pauses, with stripes already stored, to await `meanwhile`."""

        async def slow_put(host, key):
            data = self._rng.randbytes(self._rng.choice([2, 3]) * self._store.stripe_bytes)
            # With everything sent before the pause, no later write meets the nodes that changed.
            cut = len(data) - self._rng.choice([0, 0, 1])
            resumed_at = []

            async def source():
                yield data[:cut]
                await asyncio.sleep(0.5)
                await meanwhile()
                resumed_at.append(now())
                yield data[cut:]

            await self._put(host, key, data, source(), resumed_at)

        return slow_put

    async def stalled_put(self, host, key):
        """The client freezes for longer than its lease, and gc may run meanwhile."""
        data = self._rng.randbytes(2 * self._store.stripe_bytes)

        async def freeze():
            await asyncio.sleep(2 * LEASE_S + 1)
            if self._rng.random() < 0.5:
                with suppress(DecastoreError):
                    await self._store.client().gc(grace=0)
            host.awake.set()

        async def stalling():
            yield data[:-1]
            await asyncio.sleep(0.1)
            host.awake.clear()
            host.spawn(freeze())
            yield data[-1:]

        await client_on(host).put(key, stalling())
        raise AssertionError("A put was committed after its lease had expired.")

    async def delete(self, host, key):
        await self.checked_delete(client_on(host), key)

    async def checked_delete(self, client, key):
        may_be_absent = None in self._model.possible(key)
        try:
            with self._model.writing(key, None, harmless=NotFound):
                await client.delete(key)
        except NotFound:
            assert may_be_absent, f"A delete did not find {key}, which exists."

    async def get(self, host, key):
        client, began_at = client_on(host), now()
        with self._model.reading(key) as saw:
            try:
                saw(await client.get(key))
            except NotFound as error:
                if "during the read" not in str(error):
                    saw(None)
                else:
                    assert self._model.written_since(key, began_at), f"A get lost {key}: {error}"
                return
        with self._model.reading(key) as saw:
            try:
                found = await client.stat(key)
            except NotFound:
                saw(None)
            else:
                saw(self._store.identities.check(found.metadata, found.version, found.modified))

    async def paused_get(self, host, key):
        """The client freezes once it knows where the chunks are, and they may then be moved."""

        def freeze():
            host.awake.clear()
            host.spawn(thaw())

        async def thaw():
            await asyncio.sleep(self._rng.uniform(0.1, 1.0))
            host.awake.set()

        host.after_requests(1, freeze)
        await self.get(host, key)

    async def repair(self, host, _):
        minimize = next(self._ways_to_repair)
        self._store.tell(f"repair for the least {minimize}")
        report = await client_on(host).repair(minimize=minimize)
        assert not report.unrecoverable, report.unrecoverable

    async def scrub(self, host, _):
        await client_on(host).scrub()

    async def gc(self, host, _):
        await client_on(host).gc(grace=4 * LEASE_S)

    async def gc_without_grace(self, host, _):
        await asyncio.sleep(self._rng.uniform(0, 0.1))
        await client_on(host).gc(grace=0)

    async def worker(self, host, _):
        """A worker runs for a while, and is stopped in the middle of whatever it does."""
        with suppress(TimeoutError):
            async with asyncio.timeout(WORKER_SHIFT_S + self._rng.uniform(-0.1, 0.1)):
                await client_on(host).watch(scrub_every=0, gc_every=0)

    async def reshape(self, host, _):
        """It may be refused, or be held up, while nodes or the catalog are unwell."""
        store, client = self._store, client_on(host)
        rate = self._rng.choice([None, None, SLOW_RATE])
        stale = store.oracle.lacking_shape()
        try:
            await store.upgrade(client)
            report = await store.reshape(client, rate)
        except Conflict as refusal:
            store.tell("reshape refused", repr(refusal))
            return
        store.tell("reshape finished" if report.finished else "reshape held up", report.left_undone)
        if report.finished:
            left = stale & store.oracle.lacking_shape()
            assert not left, f"A reshape has finished, and left {left} without the shape."

    async def rebalance(self, host, _):
        await client_on(host).rebalance()

    async def drain(self, host, _):
        node = self._rng.choice(self._store.nodes)
        node.draining = True
        with suppress(Conflict):
            await client_on(host).drain(node.name)

    async def status(self, host, _):
        await self._store.checked_status()

    async def checked_put(self, key, data, metadata, putting, resumed_at=()):
        """Awaits `putting` for the result. A source that pauses notes when it was `resumed_at`."""
        store, began_at = self._store, now()
        store.oracle.expect_put(key, data)
        with self.refusable(key):
            with self._model.writing(key, data):
                result = await putting
            kept = store.oracle.check_put(data, result, began_at, max([began_at, *resumed_at]))
            store.tell(f"put survives {kept}", f"{key}, and reports {result.survives}")
            if sealed := newest_seal(result.version, store.nodes):
                store.identities.check(metadata, result.version, sealed.committed_at)

    @contextmanager
    def refusable(self, key):
        """Around a write, which the write margin may refuse if a single cluster is left."""
        store, began_at = self._store, now()
        try:
            yield
        except WriteRefused as refusal:
            if "write_margin" not in str(refusal) or not store.promises.may_refuse_put(began_at):
                raise
            store.tell("put refused with one cluster left", key)

    async def _put(self, host, key, data, source, resumed_at):
        metadata = self._store.identities.metadata_for(data)
        putting = client_on(host).put(key, source, metadata=metadata)
        await self.checked_put(key, data, metadata, putting, resumed_at)
