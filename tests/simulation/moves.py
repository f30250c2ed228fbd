"""A move that was not acknowledged may leave its source, its copy or both, and never neither."""

from contextlib import contextmanager

from tests.simulation.clock import now
from tests.simulation.seals import seals_of, seals_on


class Moves:
    def __init__(self, nodes, coordinator, model):
        self._nodes, self._coordinator, self._model = nodes, coordinator, model
        self._unsettled = {}
        """For each move, how often its two keys had been written once it had begun."""

    @contextmanager
    def moving(self, order, data, harmless):
        """Like `Model.writing`, for both keys."""
        model, keys = self._model, (order.source.key, order.key)
        # Otherwise an earlier write may yet land, and rightly replace what the move has left.
        alone = model.possible(order.source.key) == {data} and not any(
            len(model.possible(key)) > 1 or model.written_since(key, now()) for key in keys
        )
        with model.writing(keys[0], None, harmless), model.writing(keys[1], data, harmless):
            if alone:
                self._unsettled[order] = self._writes(order)
            yield
            self._unsettled.pop(order, None)

    def check_seals(self):
        """At any instant, a rebuild from the platters must find one of the two."""
        for order in self._latest():
            source = (seal for node in self._nodes for seal in seals_of(order.source.version, node))
            if any(seal.deleted for seal in source):
                sealed = (seal.manifest for node in self._nodes for seal in seals_on(node))
                assert any(each and each.metadata == order.metadata for each in sealed), (
                    f"The move of {order.source.key} has a tombstone, and no seal of its copy."
                )

    def check_catalog(self):
        """Call this when the store has healed."""
        live = {each.key: each.metadata for each in self._coordinator.engine.manifests.values()}
        for order in self._latest():
            assert order.source.key in live or live.get(order.key) == order.metadata, (
                f"The move of {order.source.key} to {order.key} has lost both."
            )

    def _latest(self):
        return [order for order, writes in self._unsettled.items() if writes == self._writes(order)]

    def _writes(self, order):
        return self._model.writes[order.source.key], self._model.writes[order.key]
