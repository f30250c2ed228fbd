"""Maximum-likelihood (ML) decoding: Gaussian elimination on what rows and columns leave.

No single line can fill a cell of a stopping set, but the checks of all its lines together often
can. They fail only for the cells of a codeword that lies wholly inside the set.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache

from decastore_coding.codes import Code, ProductCode
from decastore_coding.kernels.field import eliminate, parity_checks
from decastore_coding.masks import mask_of, positions_of

MAX_UNKNOWNS = 512
"""The work grows with the cube of this, so a larger stopping set is treated as unsolvable."""
MAX_CACHED_SOLUTIONS = 128


@lru_cache(MAX_CACHED_SOLUTIONS)
def solve(code: Code, stuck: int) -> Mapping[int, bytes]:
    """Solves the stopping set `stuck`, a mask, as far as the rest of the stripe determines it.

    Maps each position that can be solved to one coefficient for every position of the stripe. The
    chunk is the sum of the other chunks times their coefficients.
    """
    unknowns = positions_of(stuck)
    if not isinstance(code, ProductCode) or len(unknowns) > MAX_UNKNOWNS:
        return {}
    solved = eliminate(checks_through(code, unknowns), unknowns)
    free = [position for position in unknowns if position not in solved]
    return {
        position: check[:position] + b"\0" + check[position + 1 :]
        for position, check in solved.items()
        if not any(check[other] for other in free)
    }


def unsolvable(code: Code, missing: Iterable[int]) -> frozenset[int]:
    """The missing positions that no decoder can fill."""
    stuck = code.peel(mask_of(missing, code.length))
    return frozenset(positions_of(stuck)).difference(solve(code, stuck)) if stuck else frozenset()


def checks_through(code: ProductCode, positions: Iterable[int]) -> Iterator[bytes]:
    """The parity checks of the lines through `positions`, as rows over the whole stripe."""
    n1, n2 = code.n1, code.n2
    cells = [divmod(position, n2) for position in positions]
    for row in sorted({row for row, _ in cells}):
        for check in parity_checks(n2, code.k2):
            yield bytes(row * n2) + check + bytes((n1 - 1 - row) * n2)
    for column in sorted({column for _, column in cells}):
        for check in parity_checks(n1, code.k1):
            spread = bytearray(code.length)
            spread[column::n2] = check
            yield bytes(spread)
