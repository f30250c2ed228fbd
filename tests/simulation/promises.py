"""What the store owes its users at present, judged from its shapes and its machines.

A node is usable if its machine has had no fault for a while. While a reshape is under way, the
store owes only what both shapes give.
"""

from tests.simulation.survival import by_cluster, weakest


class Promises:
    def __init__(self, shape, nodes, form):
        self._nodes = nodes
        self.shapes = [shape]
        """Those that objects may have. The last is the one that they are to end up with."""
        self.formats = {form}
        """Both, from the first attempt at an upgrade until one is acknowledged."""

    @property
    def survive(self):
        return weakest(shape.survive for shape in self.shapes)

    @property
    def tolerated_nodes(self):
        return min(shape.tolerated_nodes for shape in self.shapes)

    @property
    def lost_clusters(self):
        """The names of those that are gone for good, and that a reshape has yet to give up."""
        return self._cluster_names() - {node.cluster for node in self._nodes}

    def of_put(self, began_at, sent_at, *, degraded):
        """Returns a name for what an acknowledged put must survive, and the promises themselves.

        It began at `began_at`, and had the last of its bytes at `sent_at`.
        """
        usable = self._usable(began_at)
        short = self._cluster_names() - {node.cluster for node in usable}
        if len(usable) == len(self._nodes) and not short:
            return f"its whole margin, {self.survive}", [self.survive, (0, self.tolerated_nodes)]
        if not short or not degraded:
            return "a cluster", ["cluster"]
        if self.formats != {2}:
            return "nothing more", ["nothing"]
        answering = {node.cluster for node in self._nodes if not node.stopped_since(sent_at)}
        if short.isdisjoint(answering) and all(
            len(short.intersection(shape.clusters))
            <= min(shape.clusters_survived, len(shape.clusters) - 2)
            for shape in self.shapes
        ):
            return "a cluster", ["cluster"]
        return "a node", ["node"]

    def may_refuse_put(self, began_at):
        """Whether a shape may have been left with one cluster, where no profile has a margin."""
        usable = {node.cluster for node in self._usable(began_at)}
        return 2 in self.formats and any(
            len(usable.intersection(shape.clusters)) < 2 for shape in self.shapes
        )

    def survivable_victims(self, rng):
        """Nodes that may all be lost: as many as the shapes tolerate, or their whole margin."""
        if self.lost_clusters:
            return []
        if rng.random() < 0.4:
            return rng.sample(self._nodes, rng.randint(1, self.tolerated_nodes))
        first, second = rng.sample(by_cluster(self._nodes), 2)
        beyond = {"cluster": [], "cluster+node": [rng.choice(second)], "2-clusters": second}
        return first + (beyond[self.survive] if rng.random() < 0.8 else [])

    def _usable(self, since):
        return [node for node in self._nodes if node.usable_since(since)]

    def _cluster_names(self):
        return {name for shape in self.shapes for name in shape.clusters}
