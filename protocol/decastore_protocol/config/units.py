"""Sizes, rates and durations as people write and read them."""

import re
from fractions import Fraction

from decastore_protocol.errors import InvalidRequest

_QUANTITY = re.compile(r"([0-9]{1,20}(?:\.[0-9]{1,20})?)\s*([a-z]*)")
_SIZE_UNITS = {"": 1, "b": 1, "bytes": 1} | {
    letter + suffix: base**power
    for power, letter in enumerate("kmgtp", start=1)
    for suffix, base in (("b", 1000), ("ib", 1024), ("i", 1024), ("", 1024))
}
_DURATION_UNITS = {"": 1, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def parse_size(text: str) -> int:
    """Bytes in `65536`, `64MB` (powers of 1000), `64 MiB` or `64M` (powers of 1024)."""
    return int(_quantity(text, _SIZE_UNITS, "a size. Write it like 65536, 64MB or 64 MiB"))


def parse_rate(text: str) -> int:
    """Bytes a second, from a size with or without `/s`."""
    rate = parse_size(text.strip().lower().removesuffix("/s"))
    if rate == 0:
        raise InvalidRequest("A rate must be above zero. Write it like 50MB or 50 MiB/s.")
    return rate


def parse_duration(text: str) -> float:
    """Seconds in `90`, `90s`, `5m`, `12h` or `7d`."""
    return float(_quantity(text, _DURATION_UNITS, "a duration. Write it like 90, 5m, 12h or 7d"))


def format_size(size_bytes: float) -> str:
    """`1.5 MB`, in powers of 1000."""
    if size_bytes < 1000:
        return f"{size_bytes:.0f} B"
    for unit in ("kB", "MB", "GB", "TB", "PB"):  # noqa: B007
        size_bytes /= 1000
        if size_bytes < 999.95:
            break
    return f"{size_bytes:.1f} {unit}"


def _quantity(text: str, units: dict[str, int], expected: str) -> Fraction:
    match = _QUANTITY.fullmatch(text.strip().lower())
    if not match or match[2] not in units:
        raise InvalidRequest(f"{text[:80]!r} is not {expected}.")
    return Fraction(match[1]) * units[match[2]]
