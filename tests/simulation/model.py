"""What each key may hold, given what its writers were told. None stands for no object."""

import math
from collections import Counter
from contextlib import contextmanager

from tests.simulation.clock import now

LATEST_ARRIVAL_S = 20.0
"""A write that was given up can still land this much later, as a delayed or repeated request."""


class Model:
    def __init__(self):
        self._possible = {}
        self._unsettled = {}
        """For each key, the values of writes that may land until some time."""
        self.writes = Counter()
        """How many have been begun, by key."""
        self._readers = []
        self.reads_settle = True
        """Whether a read settles a write that was never acknowledged.

        It does not while the catalog may be lost: such a write can be in the catalog and on no
        node, or only on a node that is away.
        """

    def possible(self, key):
        return self._possible.get(key, {None})

    def may_still_land(self, key, value):
        return self._unsettled.get(key, {}).get(value, 0) > now()

    def written_since(self, key, time):
        """Whether a put or a delete of the key may have landed since then."""
        return max(self._unsettled.get(key, {}).values(), default=0) >= time

    @contextmanager
    def writing(self, key, value, harmless=()):
        """The block raises unless the write was acknowledged. One key has one writer at a time.

        The errors in `harmless` prove that nothing was written.
        """
        self.writes[key] += 1
        before = set(self.possible(key))
        self._possible.setdefault(key, {None}).add(value)
        unsettled = self._unsettled.setdefault(key, {})
        earlier, unsettled[value] = unsettled.get(value, 0), math.inf
        for read_key, allowed in self._readers:
            if read_key == key:
                allowed.add(value)
        began_at = now()
        try:
            yield
        except harmless:
            unsettled[value], self._possible[key] = earlier, before
            raise
        except BaseException:
            unsettled[value] = now() + LATEST_ARRIVAL_S
            raise
        unsettled[value] = max(earlier, now())
        late = (other for other, until in unsettled.items() if until > began_at)
        self._possible[key] = {value, *late}

    @contextmanager
    def reading(self, key):
        """Gives a function to call with what was read."""
        reader, began_at = (key, set(self.possible(key))), now()

        def saw(value):
            assert value in reader[1], (
                f"{key} gave {_brief(value)}, not {set(map(_brief, reader[1]))}"
            )
            if self.reads_settle and not self.written_since(key, began_at):
                self._possible[key] = {value}

        self._readers.append(reader)
        try:
            yield saw
        finally:
            self._readers = [other for other in self._readers if other is not reader]


def _brief(value):
    return "nothing" if value is None else f"{len(value)} bytes {value[:4].hex()}"
