"""Whether a history of one key could have happened one operation at a time."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Operation:
    kind: str
    """put, get or rm."""
    value: object
    """What was put; what was got, or None; whether rm found an object, or None if unknown."""
    began: float
    ended: float = math.inf
    """Infinite if the caller never learned the outcome: it may take effect later, or never."""

    def after(self, held):
        """The states that the key can be in once this has happened; none, if it cannot have."""
        if self.kind == "put":
            return [self.value]
        if self.kind == "get":
            return [held] if held == self.value else []
        return [None] if self.value in (None, held is not None) else []


def linearizable(history):
    """A depth-first search over which operation comes next, which never visits a state twice."""
    history = sorted(history, key=lambda operation: operation.began)
    start = (frozenset(range(len(history))), None)
    pending, seen = [start], {start}
    while pending:
        left, held = pending.pop()
        deadline = min((history[n].ended for n in left), default=math.inf)
        if deadline == math.inf:
            return True
        for n in left:
            for state in history[n].after(held) if history[n].began <= deadline else ():
                if (following := (left - {n}, state)) not in seen:
                    seen.add(following)
                    pending.append(following)
    return False
