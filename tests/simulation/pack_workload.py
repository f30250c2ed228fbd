"""The acts that make objects share blobs: bulk calls, copies, moves, packing and compaction.

An act on many objects takes a tuple of keys, of which it is the only writer. Each object's outcome
is checked as that of a single put or delete would be.
"""

import asyncio
from contextlib import ExitStack, suppress

from decastore import Conflict, NotFound
from decastore._bulk.copier import Copy, copy_objects
from decastore._bulk.deleter import delete_objects
from decastore._bulk.listing import list_manifests
from decastore._bulk.reader import read_small
from decastore._bulk.writer import SmallObject, put_small
from decastore._data.object_reader import ObjectReader
from tests.simulation.clock import now
from tests.simulation.machines import client_on
from tests.simulation.store import SMALL_BYTES
from tests.simulation.workload import Workload

BUCKET = "default"
SIZES = (0, 1, SMALL_BYTES - 1, SMALL_BYTES, 2 * SMALL_BYTES, 5 * SMALL_BYTES)
"""Some packs of these get plain copies, and others several coded stripes."""
PACK_REQUESTS = 40
"""About as many as a client makes to write one new pack from old ones."""


class Overtaken(Exception):
    """The store has refused to act on a version, and its key has indeed been written since."""


class PackWorkload(Workload):
    def choose(self, weights, count):
        """Returns so many acts, each with its keys. No two of them write the same key."""
        rng, keys = self._rng, self._store.keys
        free, chosen = rng.sample(keys, len(keys)), []
        for act in rng.choices(list(weights), list(weights.values()), k=count):
            many = {
                self.put_in_bulk: rng.randint(2, 8),
                self.put_together: rng.randint(3, 5),
                self.delete_together: 3,
                self.delete_in_bulk: rng.randint(1, 4),
                self.copy: rng.randint(1, 3),
                self.move: rng.choice([2, 4]),
            }.get(act)
            if many is None and act not in (self.put, self.delete):
                chosen.append((act, rng.choice(keys) if act in self.reads else ""))
            elif len(free) >= (many or 1):
                chosen.append((act, tuple(free.pop() for _ in range(many)) if many else free.pop()))
        return chosen

    @property
    def reads(self):
        return (*super().reads, self.get_in_bulk)

    async def put_in_bulk(self, host, keys):
        objects = [SmallObject(BUCKET, key, *self._contents()) for key in keys]
        batch = _Batch(put_small(client_on(host)._session, _stream(objects)))
        await _each(self.checked_put(o.key, o.data, o.metadata, batch.outcome(o)) for o in objects)

    async def put_together(self, host, keys):
        """Puts of one client that overlap share a pack. One of the callers may give up."""
        client, impatient = client_on(host), self._rng.choice([None, None, keys[-1]])

        async def put(key):
            data, metadata = self._contents()
            with suppress(TimeoutError):
                async with asyncio.timeout(self._rng.uniform(0, 0.1) if key == impatient else None):
                    putting = client.put(key, data, metadata=metadata)
                    await self.checked_put(key, data, metadata, putting)

        await _each(map(put, keys))

    async def delete_together(self, host, keys):
        """Deletes of one client that overlap share a request."""
        client = client_on(host)
        await _each(self.checked_delete(client, key) for key in keys)

    async def delete_in_bulk(self, host, keys):
        session, began_at = client_on(host)._session, now()
        found = await self._look_up(session, keys)
        stale = await self._dawdle(host, found)
        versions = [(BUCKET, key, manifest.version) for key, (manifest, _) in found.items()]
        batch = _Batch(delete_objects(session, _stream(versions)))

        async def delete(version):
            key = version[1]
            overtaken = self._model.written_since(key, began_at)
            with suppress(Overtaken), self._model.writing(key, None, harmless=Overtaken):
                await batch.outcome(version, lambda: overtaken)
                assert key != stale, f"A delete of an old version of {key} has succeeded."

        await _each(map(delete, versions))

    async def copy(self, host, keys):
        """Others may overwrite, delete or pack the sources meanwhile."""
        others = [key for key in self._store.keys if key not in keys]
        sources = self._rng.choices(others, k=len(keys))
        await self._copy(host, dict(zip(keys, sources, strict=True)), move=False)

    async def move(self, host, keys):
        await self._copy(host, dict(zip(keys[::2], keys[1::2], strict=True)), move=True)

    async def get_in_bulk(self, host, _):
        session, began_at = client_on(host)._session, now()
        with ExitStack() as stack:
            saw = {key: stack.enter_context(self._model.reading(key)) for key in self._store.keys}
            async for opened, data in read_small(session, list_manifests(session, BUCKET, "")):
                key = opened.manifest.key
                report = saw.pop(key)
                if isinstance(data, NotFound):
                    assert self._model.written_since(key, began_at), f"A get lost {key}: {data}"
                elif isinstance(data, Exception):
                    raise data
                else:
                    report(data)
            for report in saw.values():
                report(None)

    async def pack(self, host, _):
        """Its client may freeze at any step, so that others change what it has read."""
        if self._rng.random() < 0.5:
            host.freeze_after(self._rng.randint(1, PACK_REQUESTS), self._rng.uniform(0.05, 0.3))
        report = await client_on(host).pack()
        if self._model.reads_settle:  # In a disaster, too much may be away.
            assert not report.unrecoverable, report.unrecoverable

    async def packing_worker(self, host, _):
        """It packs and compacts at its first turn, and is stopped in the middle of that."""
        compact_after = self._rng.choice([0.01, 3600])
        with suppress(TimeoutError):
            async with asyncio.timeout(self._rng.uniform(0.05, 0.5)):
                await client_on(host).watch(
                    scrub_every=0, gc_every=0, pack_every=0.1, compact_after=compact_after
                )

    async def gc_from_catalog(self, host, _):
        """It may freeze once its sweep has begun, and so meet what others have left half done."""
        if self._rng.random() < 0.5:
            host.freeze_after(1, self._rng.uniform(0.05, 0.5))
        await client_on(host).gc(grace=0, audit=False)

    async def _copy(self, host, sources, move):
        """`sources` has the key of the source for the key of each copy."""
        store, session, began_at = self._store, client_on(host)._session, now()
        found = await self._look_up(session, dict.fromkeys(sources.values()))
        stale = await self._dawdle(host, found if move else ())
        copies = [
            Copy(found[source][0], BUCKET, key, store.identities.metadata_for(found[source][1]))
            for key, source in sources.items()
            if source in found
        ]
        batch = _Batch(copy_objects(session, _stream(copies), move=move))

        async def copy(order):
            source, data = order.source.key, found[order.source.key][1]
            overtaken = self._model.written_since(source, began_at)
            store.oracle.expect_put(order.key, data)
            with suppress(Overtaken), self.refusable(order.key), ExitStack() as writes:
                if move:
                    writes.enter_context(store.moves.moving(order, data, harmless=Overtaken))
                else:
                    writes.enter_context(self._model.writing(order.key, data, harmless=Overtaken))
                info = await batch.outcome(
                    order,
                    lambda: overtaken if move else self._model.written_since(source, began_at),
                )
                writes.close()
                assert source != stale, f"A move of an old version of {source} has succeeded."
                store.oracle.check_copy(data, info)
                store.tell("moved" if move else "copied", f"{source} to {order.key}")

        await _each(map(copy, copies))

    async def _look_up(self, session, keys):
        """The manifest and the bytes of each of the keys that has an object."""
        found = {}
        for key in keys:
            with self._model.reading(key) as saw:
                try:
                    manifest = (await ObjectReader.open(session, BUCKET, key)).manifest
                except NotFound:
                    saw(None)
                    continue
                identity = manifest.metadata, manifest.version, manifest.committed_at
                saw(data := self._store.identities.check(*identity))
                found[key] = manifest, data
        return found

    async def _dawdle(self, host, keys):
        """Lets what was looked up grow old. Returns one of the keys, if it has overwritten that."""
        await asyncio.sleep(self._rng.uniform(0, 0.05))
        if not keys or self._rng.random() < 0.85:
            return None
        key = self._rng.choice(list(keys))
        acknowledged = self._store.oracle.version_of(key)
        await self.put(host, key)
        return key if self._store.oracle.version_of(key) not in (acknowledged, None) else None

    def _contents(self):
        data = self._rng.randbytes(self._rng.choice(SIZES))
        return data, self._store.identities.metadata_for(data)


class _Batch:
    """Runs a bulk call, and lets each of its objects wait for its own outcome."""

    def __init__(self, outcomes):
        self._outcomes, self._failure = {}, None
        self._call = asyncio.ensure_future(self._collect(outcomes))

    async def outcome(self, item, was_overtaken=lambda: False):
        await self._call
        if item not in self._outcomes:
            raise self._failure or AssertionError(f"A bulk call has left out {item}.")
        if type(outcome := self._outcomes[item]) in (Conflict, NotFound) and was_overtaken():
            raise Overtaken
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    async def _collect(self, outcomes):
        try:
            async for item, outcome in outcomes:
                self._outcomes[item] = outcome
        except Exception as error:
            self._failure = error


async def _stream(items):
    for item in items:
        yield item


async def _each(checks):
    """Lets all of them end. A violation is raised in preference to a refusal."""
    errors = [each for each in await asyncio.gather(*checks, return_exceptions=True) if each]
    if errors:
        raise next((each for each in errors if isinstance(each, AssertionError)), errors[0])
