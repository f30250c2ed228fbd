"""The parts of a life with versions, locks and lifecycle rules. Its faults are those with packs.

Days pass between its steps, so that retentions end and versions fall due. The coordinator's clock
also leaps ahead, which must bring neither about.
"""

import asyncio

from decastore_protocol.api.buckets import DELETE_BUCKET, BucketName
from decastore_protocol.formats.bucket_rules import DefaultRetention
from tests.simulation.clock import now
from tests.simulation.disasters import Disaster
from tests.simulation.healing import calm
from tests.simulation.histories import DAY_S
from tests.simulation.leaks import require_only_live_versions
from tests.simulation.machines import SETTLING_S
from tests.simulation.oracle import Oracle
from tests.simulation.packs import PackDisaster, PackEpisode
from tests.simulation.platters import Chunks
from tests.simulation.sandbox import EPOCH
from tests.simulation.seals import newest_seal, seals_on
from tests.simulation.survival import by_cluster
from tests.simulation.version_workload import MODES, RULES

ENCRYPTED_SHARE = 0.3
FIRST_ACTS = 8


def prepare_versions(store, work, folder):
    """Call this before the store starts."""
    store.promises.formats, store.keys = {2}, tuple(work.histories)
    store.reminders = ("The store's clock is", "The store key has not been exported")
    store.oracle = VersionOracle(store, work.histories)
    if store.rng.random() < ENCRYPTED_SHARE:
        store.tell("encrypted store")
        store.coordinator.encrypt_everything(folder / "store.key", store.rng.randbytes(32))


async def begin_versions(store, work):
    """The first lock starts the store's clock, while the coordinator's is still right."""
    rng, admin, (locked, unlocked) = store.rng, store.client(), work.buckets
    await work.change_settings(
        admin,
        locked,
        versioning="enabled",
        lock=True,
        retention=rng.choice([None, DefaultRetention(rng.choice(MODES), days=1)]),
        lifecycle=rng.choice(list(RULES)),
    )
    await work.change_settings(admin, unlocked, lifecycle=rng.choice(list(RULES)))
    for name in store.keys:
        await work.attempt(work.put, name)
    if rng.random() < 0.7:
        await work.change_settings(admin, unlocked, versioning="enabled")
    for act, name in work.choose(_writes(work), FIRST_ACTS):
        await work.attempt(act, name)


async def free_versions(store, work):
    """Once its holds are lifted and its retentions have ended, everything can be removed."""
    await require_only_live_versions(store)
    admin = store.client()
    listed = await work.listed(admin)
    ends = [manifest.retention.until for _, manifest in listed if manifest.retention]
    ends += [EPOCH + now() + DAY_S, EPOCH + now() + store.coordinator.clock_error_s]
    asyncio.get_running_loop().skip(max(ends) - EPOCH - now())
    store.coordinator.clock_error_s = 0.0
    await asyncio.sleep(SETTLING_S)
    await admin.clock(accept=True)
    for version, manifest in listed:
        if manifest.legal_hold:
            await work.set_hold(admin, version, on=False)
        await work.remove(admin, version)
    left = await work.listed(admin)
    assert not left, f"{[version for version, _ in left]} cannot be removed."
    for bucket in work.buckets:
        await admin._session.coordinators.call(DELETE_BUCKET, BucketName(bucket.name))
    store.keys = ()


class VersionEpisode(PackEpisode):
    faults = (*PackEpisode.faults, *4 * ("days pass",), *3 * ("coordinator clock leaps",))

    def _choose(self):
        rng, work = self._rng, self._work
        weights = _writes(work) | {work.get: 2, work.paused_get: 1, work.expire: 3}
        weights |= {work.gc_from_catalog: 3, work.gc_without_grace: 1, work.repair: 1}
        chosen = work.choose(weights, rng.randint(2, 4))
        if self._store.coordinator.engine.dies_at_a_switch:
            chosen.append((work.pack, ""))
        return [(act, name, rng.uniform(0, 0.08)) for act, name in chosen]

    async def _fault(self, fault):
        await super()._fault(fault)
        if fault == "days pass":
            await _let_days_pass(self._store)
        elif fault == "coordinator clock leaps":
            _leap(self._store)
        if fault in ("days pass", "coordinator clock leaps"):
            await self._attempt(self._work.expire)


class VersionDisaster(PackDisaster):
    async def _change_things(self):
        await self._some_acts(self._rng.randint(2, 5))
        if self._rng.random() < 0.3:
            await self._pass_time()
        if self._rng.random() < 0.4:
            await self._attempt(self._work.gc_from_catalog)
        if self._rng.random() < 0.4:
            await Disaster._change_things(self)

    async def _carry_on(self):
        if self._rng.random() < 0.3:
            await self._pass_time()
        await super()._carry_on()

    def _weights(self):
        return _writes(self._work)

    async def _pass_time(self):
        if self._rng.random() < 0.5:
            self._store.tell("days pass")
            await _let_days_pass(self._store)
        else:
            self._store.tell("coordinator clock leaps")
            _leap(self._store)
        await self._attempt(self._work.expire)


class VersionOracle(Oracle):
    """It looks after every version and marker, where the plain one has an object for each key.

    The seal of an encrypted version shows only its id, its generation and its blob.
    """

    def __init__(self, store, histories):
        super().__init__(store.promises, store.nodes, store.coordinator, store.model)
        self._histories = histories

    def check_every_cluster_is_sealed(self):
        for version, manifest in self._coordinator.engine.manifests.items():
            for cluster in by_cluster(self._nodes):
                sealed = newest_seal(version, cluster)
                what = f"Cluster {cluster[0].cluster}"
                assert sealed and (sealed.generation, sealed.blobs) == (
                    manifest.generation,
                    manifest.blobs,
                ), f"{what} lacks the seal of {manifest.key}."
                assert not (self._coordinator.encrypts and sealed.key), f"{what} can read a seal."

    def survives(self, key, lost):
        """Whether nothing at all needs `lost`, since a get also reads the bucket's settings."""
        sealed = (seal.manifest for node in self._nodes for seal in seals_on(node))
        manifests = [*filter(None, sealed), *self._coordinator.engine.manifests.values()]
        blobs = map(self._blob_of, {each.blobs: each for each in manifests}.values())
        left = set(self._nodes).difference(lost)
        return all(each.decode_from(left) for each in blobs if each.decode_from(self._nodes))

    def check_seals(self):
        """Many versions share a blob, which is looked at only once."""
        decodable = set()
        for name, (_, version) in self._certain_puts():
            sealed = newest_seal(version, self._nodes)
            assert sealed, f"The {name} has no seal."
            assert sealed.blobs in decodable or self._blob_of(sealed).decode_from(self._nodes), (
                f"The newest seal of the {name} names a blob that cannot be decoded."
            )
            decodable.add(sealed.blobs)

    def largest_version(self):
        puts = (put for _, put in self._certain_puts())
        return max(puts, key=lambda put: len(put[0]), default=(b"", ""))[1]

    def _certain_objects(self):
        return self._blobs_in_use(with_sealed=False)

    def _blobs_in_use(self, *, with_sealed=True):
        users = {}
        for name, (_, version) in self._certain_puts():
            served = self._coordinator.engine.manifests.get(version)
            sealed = (with_sealed or not served) and newest_seal(version, self._nodes)
            users |= {each.blobs: (name, each) for each in (served, sealed) if each}
        return [(name, self._blob_of(manifest)) for name, manifest in users.values()]

    def _certain_puts(self):
        for history in self._histories.values():
            for version in history.certain():
                yield repr(version), (version.data or b"", version.id)

    def _blob_of(self, manifest, size_bytes=None):
        """The size is left to the reads, since encryption adds to it."""
        [extent] = manifest.content
        blob_bytes = extent.part.size_bytes if manifest.packed else extent.size_bytes
        return Chunks.find(extent.blob, blob_bytes, self._nodes)


def _writes(work):
    puts = {work.put: 3, work.put_in_bulk: 2, work.copy: 1.5, work.move: 1.5, work.pack: 1.5}
    changes = {work.retain: 3, work.hold: 1.5, work.tag: 2.5, work.configure: 2.5}
    return puts | changes | {work.delete: 3, work.delete_version: 4}


async def _let_days_pass(store):
    """No request is under way meanwhile, since none could be delayed for so long."""
    await calm(store)
    await store.network.deliver_late_requests()
    await asyncio.sleep(1.0)
    asyncio.get_running_loop().skip(store.rng.choice([0.6, 2, 3.5]) * DAY_S)
    await asyncio.sleep(SETTLING_S)


def _leap(store):
    store.coordinator.clock_error_s += store.rng.choice([4, 400]) * DAY_S
