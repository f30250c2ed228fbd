"""A starting layout for a code with much parity, scaled up from that of a small code.

Long lines with many parity chunks decode all at once or not at all, so annealing from a random
layout finds no slope to follow. But such a code can be seen as a small one whose cells are blocks
of chunks: 36,30x27,21 in blocks of 3 x 3 is 12,10x9,7. Any loss of blocks that the small code
survives, the large one does too. Blocks at the edges may be smaller, and a node's share need not
be whole blocks, so some single chunks then change nodes to make the loads even.
"""

import random
from collections.abc import Sequence

from decastore_coding.codes import ProductCode
from decastore_coding.margins.losses import Loss, masks_of
from decastore_coding.masks import positions_of

TRIES_PER_CHUNK = 30  # candidates tried for each chunk that must change nodes


def block_code(code: ProductCode) -> ProductCode:
    """The code of the largest blocks that leave each line at least two parity blocks, if it can."""
    height, width = _block_shape(code)
    rows, columns = -(-code.n1 // height), -(-code.n2 // width)
    return ProductCode(
        rows, rows - (code.n1 - code.k1) // height, columns, columns - (code.n2 - code.k2) // width
    )


def scaled_up(code: ProductCode, block_holders: Sequence[int]) -> list[int]:
    """The node of each chunk, given the node of each cell of `block_code(code)`."""
    (height, width), columns = _block_shape(code), block_code(code).n2
    return [
        block_holders[row // height * columns + column // width]
        for row in range(code.n1)
        for column in range(code.n2)
    ]


def with_loads(
    code: ProductCode,
    holders: Sequence[int],
    loads: Sequence[int],
    losses: Sequence[Loss],
    rng: random.Random,
) -> list[int]:
    """Moves chunks until each node has its load, preferring those that make no loss fatal."""
    holders, masks = list(holders), masks_of(holders, len(loads))
    for target, load in enumerate(loads):
        while masks[target].bit_count() < load:
            surplus = sum(m for m, due in zip(masks, loads, strict=True) if m.bit_count() > due)
            erased = [sum(masks[node] for node in loss) for loss in losses if target in loss]
            erased = [mask for mask in erased if not code.peel(mask)]
            for position in rng.choices(positions_of(surplus), k=TRIES_PER_CHUNK):
                if not any(code.peel(mask | 1 << position) for mask in erased):
                    break
            masks[holders[position]] ^= 1 << position
            masks[target] |= 1 << position
            holders[position] = target
    return holders


def _block_shape(code: ProductCode) -> tuple[int, int]:
    return max(1, (code.n1 - code.k1) // 2), max(1, (code.n2 - code.k2) // 2)
