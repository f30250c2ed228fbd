"""Sets of positions as integers, where bit p stands for position p."""

from collections.abc import Iterable


def mask_of(positions: Iterable[int], length: int) -> int:
    """Pack positions, raising ValueError for one outside a stripe of `length` chunks."""
    mask = 0
    for position in positions:
        if not 0 <= position < length:
            raise ValueError(f"position {position} is outside the stripe: use 0 to {length - 1}")
        mask |= 1 << int(position)
    return mask


def positions_of(mask: int) -> tuple[int, ...]:
    """Unpack a mask, in ascending order."""
    positions = []
    while mask:
        lowest = mask & -mask
        positions.append(lowest.bit_length() - 1)
        mask ^= lowest
    return tuple(positions)
