"""The acts on buckets with versioning, locks and lifecycle rules. Each checks its own result.

An act takes the name of a history, `bucket/key`. Deletes and copies are sent with request ids that
are chosen here, so that the model knows the id of a marker even if no answer comes.
"""

import asyncio
from contextlib import aclosing, contextmanager, suppress

from decastore import Conflict, NotFound, ObjectLocked, WriteRefused
from decastore._bulk.writer import SmallObject, put_small
from decastore._data.object_reader import ObjectReader
from decastore._versions.reading import list_versions
from decastore_coordinator.objects.publishing import version_in_batch
from decastore_coordinator.versions.markers import marker_id
from decastore_protocol.api import batches
from decastore_protocol.api.buckets import AMEND_OBJECT, AmendObject
from decastore_protocol.formats.bucket_rules import DefaultRetention
from decastore_protocol.formats.lifecycle import LifecycleRule
from decastore_protocol.formats.locks import Retention
from decastore_protocol.formats.records import TAG_PREFIX
from tests.simulation.clock import now
from tests.simulation.histories import (
    DAY_S,
    TAG,
    Bucket,
    History,
    Span,
    check_fact,
    in_force,
    operation,
    since,
)
from tests.simulation.machines import client_on
from tests.simulation.model import LATEST_ARRIVAL_S
from tests.simulation.pack_workload import SIZES, PackWorkload
from tests.simulation.sandbox import EPOCH

LOCKED, UNLOCKED = "locked", "unlocked"
"""The buckets. Only the second can be without versioning, or have it suspended."""
KEYS = ("a", "b/\N{SNOWMAN}")
MODES = ("governance", "compliance")
RULES = {
    rule.id: rule
    for rule in (
        LifecycleRule(id="noncurrent", noncurrent_days=1),
        LifecycleRule(id="all", expire_days=2, noncurrent_days=1),
        LifecycleRule(id="tagged", tags={"state": "stale"}, expire_days=1, noncurrent_days=2),
    )
}


class VersionWorkload(PackWorkload):
    def __init__(self, store):
        super().__init__(store)
        self.buckets = [Bucket(LOCKED), Bucket(UNLOCKED)]
        histories = [History(bucket, key, RULES) for bucket in self.buckets for key in KEYS]
        self.histories = {each.name: each for each in histories}

    @property
    def reads(self):
        return self.get, self.paused_get

    def choose(self, weights, count):
        """Any number of the acts may write one key."""
        rng, chosen = self._rng, []
        for act in rng.choices(list(weights), list(weights.values()), k=count):
            names = list(self.histories)
            if act in (self.retain, self.hold):
                names = [name for name in names if name.startswith(LOCKED)]
            chosen.append((act, rng.choice(names)))
        return chosen

    async def put(self, host, name):
        history, data = self.histories[name], self._data()
        with self.refusable(name), operation() as span:
            version = history.add(span, data)
            result = await client_on(host).put(
                history.key, data, bucket=history.bucket.name, metadata=version.metadata
            )
            self._note_put(version, result)

    async def put_in_bulk(self, host, name):
        rng, versions, refusals = self._rng, {}, []
        others = rng.sample([each for each in self.histories if each != name], rng.randint(1, 3))

        async def objects():
            for each in versions:
                yield each

        with self.refusable(name), operation() as span:
            for history in map(self.histories.get, (name, *others)):
                new = history.add(span, rng.randbytes(rng.choice(SIZES)))
                versions[SmallObject(history.bucket.name, history.key, new.data, new.metadata)] = (
                    new
                )
            async for each, outcome in put_small(client_on(host)._session, objects()):
                if isinstance(outcome, Exception):
                    refusals.append(outcome)
                else:
                    self._note_put(versions[each], outcome)
            if refusals:
                raise refusals[0]

    async def delete(self, host, name):
        history, session = self.histories[name], client_on(host)._session
        _, current = await self._open_current(session, history)
        if current is None:
            return
        request = self._request_id()
        deletion = batches.Deletion(history.bucket.name, history.key, current.id, request)
        with self.refusable(name), self._overtakable(), operation() as span:
            marker = history.add(span, None, marker_id(request))
            if added := await _send(session, batches.DELETE_OBJECTS, deletion):
                self._store.tell("marker added", marker)
            else:
                # Without versioning, a delete is like a null marker that goes at once.
                marker.removals.append((span, False))
            assert added or True in marker.null() or len(marker.removals) > 1, (
                f"The delete of the {current} has added no marker."
            )

    async def delete_version(self, host, name):
        client, bypass = client_on(host), self._rng.random() < 0.3
        if not (listed := await self._list(client._session, self.histories[name])):
            return
        version, _ = self._rng.choice(listed)
        await self.remove(client, version, bypass=bypass)

    async def remove(self, client, version, *, bypass=False):
        history, began_at = version.history, now()
        try:
            with operation() as span:
                version.removals.append((span, bypass))
                await client.delete(
                    history.key,
                    bucket=history.bucket.name,
                    version=version.id,
                    bypass_governance=bypass,
                )
        except ObjectLocked:
            self._store.tell("delete refused by a lock", version)
            during = since(began_at)
            assert any(version.hold.possible(during) | version.retention.possible(during)), (
                f"The {version} has no lock, and cannot be deleted."
            )
        except NotFound:
            history.check_absent(version, since(began_at))
        else:
            assert not version.locked(span, bypass=bypass), f"The locked {version} was deleted."
            self._store.tell("version removed", version)

    async def copy(self, host, name):
        """Of any version, which may be an earlier one of the same key."""
        session, origin = client_on(host)._session, self._rng.choice(list(self.histories.values()))
        if sources := [each for each, _ in await self._list(session, origin) if not each.marker]:
            await self._copy_version(session, self._rng.choice(sources), name, move=False)

    async def move(self, host, name):
        session = client_on(host)._session
        origin = self._rng.choice([each for each in self.histories.values() if each.name != name])
        _, source = await self._open_current(session, origin)
        if source:
            await self._copy_version(session, source, name, move=True)

    async def retain(self, host, name):
        rng, client = self._rng, client_on(host)
        if not (found := await self._any_version(client._session, name)):
            return
        version, bypass = found[0], rng.random() < 0.3
        until = EPOCH + now() + rng.choice([600, DAY_S / 2, 3 * DAY_S, 30 * DAY_S])
        new = Retention(rng.choice(MODES), until) if rng.random() < 0.85 else None
        with self._overtakable(ObjectLocked), operation() as span:
            version.retention.change(span, new)
            await client.set_retention(
                version.history.key,
                new,
                bucket=LOCKED,
                version=version.id,
                bypass_governance=bypass,
            )
            assert any(
                not in_force(old, span, bypass=bypass) or _extends(version, old, new)
                for old in version.retention.possible(span, without=span)
            ), f"The retention of the locked {version} was cut short."
            self._store.tell("retention set", f"{version}: {new}")

    async def hold(self, host, name):
        client = client_on(host)
        if found := await self._any_version(client._session, name):
            await self.set_hold(client, found[0], on=not found[1].legal_hold)

    async def set_hold(self, client, version, *, on):
        with self._overtakable(), operation() as span:
            version.hold.change(span, on)
            await client.set_legal_hold(version.history.key, on, bucket=LOCKED, version=version.id)
            self._store.tell("hold placed" if on else "hold lifted", version)

    async def tag(self, host, name):
        session = client_on(host)._session
        if not (found := await self._any_version(session, name)):
            return
        (version, manifest), value = found, self._rng.choice(["stale", "stale", "fresh", None])
        request = AmendObject(
            version=version.id,
            generation=manifest.generation,
            prefix=TAG_PREFIX,
            attributes={TAG: value} if value else {},
        )
        with self._overtakable(), operation() as span:
            version.tag.change(span, value)
            await session.coordinators.call(AMEND_OBJECT, request)
            self._store.tell("tagged", f"{version}: {value}")

    async def configure(self, host, name):
        rng, bucket = self._rng, self.histories[name].bucket
        if rng.random() < 0.3:
            change = {"lifecycle": rng.choice([None, *RULES])}
        elif bucket.name == LOCKED:
            change = {
                "retention": rng.choice([None, *(DefaultRetention(m, days=1) for m in MODES)])
            }
        else:
            change = {"versioning": rng.choice(["enabled", "suspended"])}
        with self.refusable(name), suppress(NotFound):  # If its settings change under the read.
            await self.change_settings(client_on(host), bucket, **change)

    async def change_settings(self, client, bucket, **change):
        arguments = dict(change)
        if "lifecycle" in change:
            arguments["lifecycle"] = [RULES[change["lifecycle"]]] if change["lifecycle"] else []
        if "retention" in change:
            arguments["retention"] = change["retention"] or False
        with operation() as span:
            for setting, value in change.items():
                bucket.settings[setting].change(span, value)
            await client.configure_bucket(bucket.name, **arguments)
        self._store.tell("settings changed", f"{bucket.name}: {change}")

    async def expire(self, host, _):
        """It runs on the coordinator's machine, so its clock is no check on that one's."""
        host.clock_error_s, span = self._store.coordinator.clock_error_s, Span()
        for history in self.histories.values():
            history.passes.append(span)
        try:
            report = await client_on(host).expire()
        finally:
            span.ended_at = now() + LATEST_ARRIVAL_S
        self._store.counts["expired"] += report.objects_expired + report.versions_removed
        self._store.tell("rules applied", report)

    async def get(self, host, name):
        """Reads the key, its history with the bytes of every version, and its bucket's settings."""
        history, client = self.histories[name], client_on(host)
        session, began_at = client._session, now()
        reader, current = await self._open_current(session, history)
        if current:
            await self._check_bytes(current, began_at, _read(reader))
        for version, _ in await self._list(session, history):
            if not version.marker and version is not current:
                reading = client.get(history.key, bucket=history.bucket.name, version=version.id)
                await self._check_bytes(version, began_at, reading)
        await self._check_settings(client, history.bucket)

    async def listed(self, client):
        """Every version in the store, with its manifest."""
        histories = self.histories.values()
        return [each for h in histories for each in await self._list(client._session, h)]

    async def _copy_version(self, session, source, name, *, move):
        history, request = self.histories[name], self._request_id()
        version_id = version_in_batch(f"copy/{request}", 0)
        # The write margin refuses a copy if too much of its source is down, whatever else is up.
        with self._overtakable(WriteRefused), operation() as span:
            version = history.add(span, source.data, version_id, source)
            if move:
                marker = source.history.add(span, None, marker_id(version_id))
            order = batches.CopyOrder(source.id, history.bucket.name, history.key, version.metadata)
            copying = batches.CopyObjects(request, (order,), move)
            try:
                [copied] = (await session.coordinators.call(batches.COPY_OBJECTS, copying)).outcomes
            finally:
                if move:
                    _allow_for_no_versioning(marker)
            if copied.refusal:
                raise copied.refusal.as_error()
            self._store.tell("moved" if move else "copied", f"{source} to {version}")

    async def _open_current(self, session, history):
        began_at = now()
        try:
            reader = await ObjectReader.open(session, history.bucket.name, history.key)
        except NotFound:
            return None, history.check_current(None, since(began_at))
        return reader, history.check_current(reader.manifest, since(began_at))

    async def _list(self, session, history):
        began_at = now()
        listing = list_versions(session, history.bucket.name, history.key)
        manifests = [each.manifest async for each in listing]
        for manifest in manifests:
            encrypted = manifest.encryption is not None
            assert manifest.marker or encrypted == self._store.coordinator.encrypts
        settles = self._model.reads_settle
        versions = history.check_listing(manifests, since(began_at), settles=settles)
        return list(zip(versions, manifests, strict=True))

    async def _any_version(self, session, name):
        listed = await self._list(session, self.histories[name])
        versions = [each for each in listed if not each[0].marker]
        await asyncio.sleep(self._rng.uniform(0, 0.02))
        return self._rng.choice(versions) if versions else None

    async def _check_bytes(self, version, began_at, reading):
        try:
            assert await reading == version.data, f"The {version} has other bytes."
        except NotFound:
            version.history.check_absent(version, since(began_at))

    async def _check_settings(self, client, bucket):
        began_at = now()
        try:
            config = await client.bucket_config(bucket.name)
        except NotFound:
            changes = (span for fact in bucket.settings.values() for span, _ in fact.changes)
            assert any(span.ended_at >= began_at for span in changes), f"{bucket.name} is gone."
            return
        assert all(rule == RULES[rule.id] for rule in config.lifecycle), config.lifecycle
        for name, fact in bucket.settings.items():
            value = getattr(config, name)
            if name == "lifecycle":
                value = value[0].id if value else None
            what = f"The setting {name} of {bucket.name}"
            check_fact(what, fact, value, since(began_at), self._model.reads_settle)

    @contextmanager
    def _overtakable(self, *refusals):
        """Around a change to a version that another act may change or remove first."""
        try:
            yield
        except (Conflict, NotFound, *refusals) as refusal:
            self._store.tell("change refused", repr(refusal))

    def _note_put(self, version, result):
        assert version.id in (None, result.version), f"One put has made two of the {version}."
        version.id = result.version

    def _data(self):
        return self._rng.randbytes(self._rng.choice([*SIZES, self._store.stripe_bytes + 1]))

    def _request_id(self):
        return self._rng.randbytes(16).hex()


def _allow_for_no_versioning(marker):
    """The answer to a move does not say whether it has added a marker."""
    versioning = marker.history.bucket.settings["versioning"].possible(marker.made)
    if None in versioning:
        doubtful = Span(marker.made.began_at, now() + LATEST_ARRIVAL_S)
        marker.removals.append((marker.made if versioning == {None} else doubtful, False))


def _extends(version, old, new):
    """The store may date a default retention earlier than the model, if its own clock is behind."""
    if version.identity and old == version.default_retention(old.mode):
        old = Retention(old.mode, version.identity[1] + DAY_S)
    return new is not None and new.mode == old.mode and new.until >= old.until


async def _send(session, call, deletion):
    """Returns whether the delete has added a marker."""
    reply = await session.coordinators.call(call, batches.DeleteObjects((deletion,)))
    if refusal := reply.refusals[0]:
        raise refusal.as_error()
    return reply.markers[0] is not None


async def _read(reader):
    async with aclosing(reader.pieces(range(reader.info.size))) as pieces:
        return b"".join([piece async for piece in pieces])
