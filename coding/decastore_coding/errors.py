"""What can go wrong in coding, with bad parameters kept apart from lost data."""

from collections.abc import Iterable


class CodingError(Exception):
    """The base of every error that this package defines."""


class InvalidCode(CodingError, ValueError):
    """The parameters describe no usable code. The message names the cause and the fix."""


class Undecodable(CodingError):
    """A wanted chunk lies in `stopping_set`: the erased positions that no line can fill."""

    def __init__(self, stopping_set: Iterable[int]) -> None:
        self.stopping_set: frozenset[int] = frozenset(stopping_set)
        super().__init__(self.stopping_set)

    def __str__(self) -> str:
        return f"too many chunks are missing: {len(self.stopping_set)} cannot be rebuilt"
