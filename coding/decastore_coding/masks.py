"""Sets of positions as integers, where bit p stands for position p.

The set {1, 2, 5} is 0b100110. Union is `|`, intersection `&`, difference `& ~`, and size
`bit_count()`. The decoders and searches use masks because these are far faster than on sets.
"""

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
    """Unpacks a mask into its positions, in ascending order.

    `mask & -mask` is the lowest set bit, because negation flips every bit above that one. For
    0b100110 it is 0b10, whose `bit_length()` of 2 gives position 1. Clearing it leaves 0b100100,
    and the next two rounds give 2 and 5.
    """
    positions = []
    while mask:
        lowest = mask & -mask
        positions.append(lowest.bit_length() - 1)
        mask ^= lowest
    return tuple(positions)
