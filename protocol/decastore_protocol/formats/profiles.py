"""Converts a stored profile into the code and the coloring that it describes."""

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
    """The coloring of the compact graph, or None for the repetition profile."""
    code = code_of(profile)
    if not isinstance(code, ProductCode):
        return None
    colors = [profile.colors[block[0]] for block in code.super_symbols]
    _, width = code.compact_shape
    rows = (tuple(colors[start : start + width]) for start in range(0, len(colors), width))
    return Coloring(code, tuple(rows))
