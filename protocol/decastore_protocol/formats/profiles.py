"""Converts a stored profile into the code and the coloring that it describes."""

from collections.abc import Sequence
from functools import lru_cache

from decastore_coding.codes import Code, ProductCode, RepetitionCode
from decastore_coding.coloring import Coloring
from decastore_protocol.formats.records import Profile

_CACHED_PROFILES = 64


@lru_cache(maxsize=_CACHED_PROFILES)
def code_of(profile: Profile) -> Code:
    return RepetitionCode(profile.length) if profile.code is None else ProductCode(*profile.code)


@lru_cache(maxsize=_CACHED_PROFILES)
def coloring_of(profile: Profile) -> Coloring | None:
    """The coloring, of super-symbols if it keeps them whole. None for the repetition profile."""
    code = code_of(profile)
    if not isinstance(code, ProductCode):
        return None
    if splits_super_symbols(code, profile.colors):
        colors, width = list(profile.colors), code.n2
    else:
        colors = [profile.colors[block[0]] for block in code.super_symbols]
        _, width = code.compact_shape
    rows = (tuple(colors[start : start + width]) for start in range(0, len(colors), width))
    return Coloring(code, tuple(rows))


def splits_super_symbols(code: Code, by_position: Sequence[object]) -> bool:
    """Whether the colors, or the nodes, differ within some super-symbol."""
    return any(len({by_position[p] for p in block}) > 1 for block in code.super_symbols)
