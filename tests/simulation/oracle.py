"""What a put must survive, and what `status` may promise, judged from the machines themselves.

The store is never asked what to expect. A node is usable if its machine has had no fault for a
while, and a chunk exists if it is intact on a platter.
"""

from contextlib import contextmanager
from itertools import chain, combinations

from tests.simulation.platters import Chunks


class Oracle:
    def __init__(self, shape, nodes, model):
        self._shape, self._nodes, self._model = shape, nodes, model
        names = dict.fromkeys(node.cluster for node in nodes)
        self.clusters = [[node for node in nodes if node.cluster == name] for name in names]
        self._acknowledged = {}
        """For each key, the value and the version of the last put that was acknowledged."""
        self.hidden_damage = False
        """Whether files have been damaged that the store has had no chance to find."""

    def expect_put(self, key, data):
        """A put of the same bytes changes the key's version, and not what the key may hold."""
        if key in self._acknowledged and self._acknowledged[key][0] == data:
            del self._acknowledged[key]

    def check_put(self, data, result, began_at):
        """Call this when a put is acknowledged. Returns the name of the promise that it kept."""
        self._acknowledged[result.key] = data, result.version
        if self._model.may_still_land(result.key, data):
            self.expect_put(result.key, data)
        chunks = Chunks.find(result.version, len(data), self._nodes)
        what = f"The put of {result.key} (degraded: {result.degraded})"
        assert chunks.decode_from(self._nodes), f"{what} was acknowledged and cannot be decoded."
        usable = [node for node in self._nodes if node.usable_since(began_at)]
        what += f", with {_names(usable)} usable,"
        if result.degraded and len({node.cluster for node in usable}) < len(self.clusters):
            return "decodes"
        self._require_survival(what, chunks, self._nodes, clusters=1)
        if len(usable) < len(self._nodes):
            return "survives a cluster"
        self._require_survival(what, chunks, self._nodes, nodes=self._shape.tolerated_nodes)
        return "survives a cluster or nodes"

    def check_status(self, status, running):
        """`running` are the nodes that ran when `status` was asked for."""
        if self.hidden_damage or status.health == "unavailable":
            return
        tolerates = status.tolerates
        for key, chunks in self._certain_objects():
            what = f"Status says {status.health} and {tolerates}, but {key}"
            self._require_survival(what, chunks, running, tolerates.clusters, tolerates.nodes)
            if status.health == "healthy":
                assert chunks.are_all_on(running), f"{what} lacks chunks."

    @contextmanager
    def sparing_live_chunks(self):
        """The block must not free the last copy of any chunk of an object that lives on."""
        before = {chunks.version: chunks for _, chunks in self._certain_objects()}
        yield
        for key, chunks in self._certain_objects():
            had = before.get(chunks.version, chunks).count()
            assert chunks.count() >= had, f"Chunks of {key} have been destroyed."

    def check_full_health(self):
        for key, chunks in self._certain_objects():
            what = f"After healing, {key}"
            assert chunks.are_all_on(self._nodes), f"{what} lacks chunks."
            self._require_survival(what, chunks, self._nodes, 1, self._shape.tolerated_nodes)

    def survivable_victims(self, rng):
        """A whole cluster, or as many nodes as the shape is known to survive."""
        if rng.random() < 0.5:
            return rng.choice(self.clusters)
        return rng.sample(self._nodes, rng.randint(1, self._shape.tolerated_nodes))

    def survives(self, key, lost):
        """Whether the key certainly holds nothing, or an object that decodes without `lost`."""
        if self._model.possible(key) == {None}:
            return True
        chunks = dict(self._certain_objects()).get(key)
        return bool(chunks) and chunks.decode_from(set(self._nodes).difference(lost))

    def largest_version(self):
        return max(self._acknowledged.values(), key=lambda put: len(put[0]), default=(b"", ""))[1]

    def _certain_objects(self):
        for key, (data, version) in self._acknowledged.items():
            if self._model.possible(key) == {data}:
                yield key, Chunks.find(version, len(data), self._nodes)

    def _require_survival(self, what, chunks, live, clusters=0, nodes=0):
        lost_clusters = combinations(self.clusters, min(clusters, len(self.clusters)))
        lost_nodes = combinations(live, min(nodes, len(live)))
        for lost in (*([*chain(*groups)] for groups in lost_clusters), *lost_nodes):
            assert chunks.decode_from(set(live).difference(lost)), (
                f"{what} does not survive the loss of {_names(lost)}."
            )


def _names(nodes):
    return [node.name for node in nodes]
