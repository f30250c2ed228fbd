"""Checks objects against the store's promises, by looking at the machines themselves.

The store is never asked what to expect, or what it has. A chunk exists if it is intact on a
platter. A version has two blobs that matter, which differ only in the middle of a rewrite or a
recovery: the *served* one, which the catalog's disk names, and the *sealed* one, which the newest
seal on any platter names and a rebuild would take. Either may be a pack, or be shared with copies.
"""

from contextlib import contextmanager

from tests.simulation.platters import Chunks, blobs_on
from tests.simulation.seals import newest_seal
from tests.simulation.survival import SURVIVALS, by_cluster, fatal_loss, require_survival


class Oracle:
    def __init__(self, promises, nodes, coordinator, model):
        self._promises, self._nodes, self._model = promises, nodes, model
        self._coordinator = coordinator
        self._acknowledged = {}
        """For each key, the value and the version of the last put that was acknowledged."""
        self._harmed_blobs = set()
        self.hidden_damage = False
        """Whether files have been damaged that the store has had no chance to find."""

    def expect_put(self, key, data):
        """A put of the same bytes changes the key's version, and not what the key may hold."""
        if key in self._acknowledged and self._acknowledged[key][0] == data:
            del self._acknowledged[key]

    def expect_harm(self, node):
        """Call this before files of the node are damaged or lost."""
        self._harmed_blobs |= blobs_on([node])

    def check_put(self, data, result, began_at, sent_at):
        """Call this when a put is acknowledged. Returns the name of the promise that it kept."""
        self._note_acknowledged(result.key, data, result.version)
        chunks = self._served(result.version, data)
        live = [node for node in self._nodes if not node.stopped_since(sent_at)]
        what = f"The put of {result.key} (degraded: {result.degraded})"
        assert chunks.decode_from(live), f"{what} was acknowledged and cannot be decoded."
        name, owed = self._promises.of_put(began_at, sent_at, degraded=result.degraded)
        require_survival(what, chunks, live, *owed)
        # A rewrite that has come already may have given the version a weaker shape.
        manifest = self._coordinator.engine.manifests.get(result.version)
        if result.survives and not (manifest and manifest.generation):
            require_survival(
                f"{what} reports {result.survives}, but", chunks, live, result.survives
            )
        return name

    def check_copy(self, data, info):
        """Call this when a copy or a move is acknowledged. It is as safe as its source's blob."""
        self._note_acknowledged(info.key, data, info.version)
        if self._coordinator.engine.manifests.get(info.version):  # Or a late write has replaced it.
            assert newest_seal(info.version, self._nodes), f"The copy to {info.key} has no seal."
            assert self._sealed(info.version, data).decode_from(self._nodes), (
                f"The copy to {info.key} was acknowledged and cannot be decoded."
            )

    def check_status(self, status, running):
        """`running` are the nodes that ran when `status` was asked for."""
        if self.hidden_damage or status.health == "unavailable":
            return
        tolerates = status.tolerates
        claims = [(tolerates.clusters, 0), (0, tolerates.nodes)]
        claims += [(1, tolerates.nodes_after_cluster)] if tolerates.nodes_after_cluster else []
        for key, chunks in self._certain_objects():
            what = f"Status says {status.health} and {tolerates}, but {key}"
            require_survival(what, chunks, running, *claims)
            if status.health == "healthy":
                assert chunks.are_all_on(running), f"{what} lacks chunks."

    def check_switch(self, old, new):
        """Call this at the instant when a rewrite changes a manifest in the catalog.

        Whatever the old blob survives now, and every shape promises, the new one must survive.
        """
        assert old, f"A switch has brought back a version of {new.key} that had ended."
        if not self._harmed_blobs.isdisjoint(new.blobs):
            return
        before, after = (self._blob_of(each, old.size_bytes) for each in (old, new))
        what, promises = f"The rewrite of {new.key}", self._promises
        assert after.are_all_on(self._nodes), f"{what} lacks chunks."
        answering = [node for node in self._nodes if node.answers()]
        owed = SURVIVALS[: SURVIVALS.index(promises.survive) + 1]
        # A shape tolerates fewer nodes once some have been drained or given up. Its margin stays.
        members = self._coordinator.engine.members.values()
        if all(each.replaced or (each.role == "active" and not each.out) for each in members):
            owed += ((0, promises.tolerated_nodes),)
        for promise in owed:
            if fatal_loss(before, answering, promise) is None:
                require_survival(what, after, self._nodes, promise)

    def check_seals(self):
        """At any instant, a rebuild from all the platters must find every object."""
        for key, (data, version) in self._certain_puts():
            assert self._sealed(version, data).decode_from(self._nodes), (
                f"The newest seal of {key} names a blob that cannot be decoded."
            )

    def check_every_cluster_is_sealed(self):
        """A rebuild must find each version as the catalog has it, whichever clusters are lost."""
        for version, manifest in self._coordinator.engine.manifests.items():
            for cluster in by_cluster(self._nodes):
                assert newest_seal(version, cluster) == manifest, (
                    f"Cluster {cluster[0].cluster} lacks the seal of {manifest.key}."
                )

    @contextmanager
    def sparing_live_chunks(self):
        """The block must not free the last copy of any chunk of a blob that stays in use."""
        before = {chunks.blob: chunks for _, chunks in self._blobs_in_use()}
        yield
        for key, chunks in self._blobs_in_use():
            had = before.get(chunks.blob, chunks).count()
            assert chunks.count() >= had, f"Chunks of {key} have been destroyed."
        self.check_seals()

    def check_full_health(self):
        [shape] = self._promises.shapes
        for key, chunks in self._blobs_in_use():
            what = f"After healing, {key}"
            assert chunks.are_all_on(self._nodes), f"{what} lacks chunks."
            assert chunks.have_shape(shape), f"{what} lacks the store's shape."
            require_survival(what, chunks, self._nodes, shape.survive, (0, shape.tolerated_nodes))

    def lacking_shape(self):
        """The versions that are certainly current, and do not have the latest shape."""
        shape = self._promises.shapes[-1]
        return {
            version
            for _, (data, version) in self._certain_puts()
            if not self._served(version, data).have_shape(shape)
        }

    def unused_blobs(self):
        """Those that have shards on some platter, and that no manifest in the catalog names."""
        manifests = self._coordinator.engine.manifests.values()
        return blobs_on(self._nodes).difference(*(manifest.blobs for manifest in manifests))

    def survives(self, key, lost):
        """Whether the key certainly holds nothing, or an object that decodes without `lost`."""
        if self._model.possible(key) == {None}:
            return True
        blobs = [chunks for other, chunks in self._blobs_in_use() if other == key]
        left = set(self._nodes).difference(lost)
        return bool(blobs) and all(chunks.decode_from(left) for chunks in blobs)

    def largest_version(self):
        return max(self._acknowledged.values(), key=lambda put: len(put[0]), default=(b"", ""))[1]

    def version_of(self, key):
        """That of the last write of the key that was acknowledged, if it is known."""
        return self._acknowledged.get(key, (None, None))[1]

    def _note_acknowledged(self, key, data, version):
        self._acknowledged[key] = data, version
        if self._model.may_still_land(key, data):
            self.expect_put(key, data)

    def _certain_puts(self):
        for key, (data, version) in self._acknowledged.items():
            if self._model.possible(key) == {data}:
                yield key, (data, version)

    def _certain_objects(self):
        for key, (data, version) in self._certain_puts():
            yield key, self._served(version, data)

    def _blobs_in_use(self):
        for key, (data, version) in self._certain_puts():
            yield key, (served := self._served(version, data))
            if (sealed := self._sealed(version, data)).blob != served.blob:
                yield key, sealed

    def _served(self, version, data):
        if manifest := self._coordinator.engine.manifests.get(version):
            return self._blob_of(manifest, len(data))
        return self._sealed(version, data)

    def _sealed(self, version, data):
        if manifest := newest_seal(version, self._nodes):
            return self._blob_of(manifest, len(data))
        return Chunks.find(version, len(data), self._nodes)

    def _blob_of(self, manifest, size_bytes):
        [extent] = manifest.content
        assert extent.size_bytes == size_bytes, f"A manifest of {manifest.key} has the wrong size."
        blob_bytes = extent.part.size_bytes if manifest.packed else size_bytes
        return Chunks.find(extent.blob, blob_bytes, self._nodes)
