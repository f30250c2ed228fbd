"""The iterative and the maximum-likelihood decoder, run on many erasure patterns at once.

They work out which cells stay lost, and compute no data.
"""

from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from decastore_coding.codes import ProductCode
from decastore_coding.errors import InvalidCode
from decastore_coding.graphs import Graph
from decastore_coding.kernels.field import parity_checks, products_of

Patterns = NDArray[np.bool_]
"""Indexed by trial, row and column."""
_Elements = NDArray[np.uint8]

MAX_ML_PARITY = 256
_ELEMENTS_PER_CELL = 16  # Elimination updates so many elements while one cell is peeled.
_BATCH_BYTES = 1 << 20  # Of the matrices under elimination, which should stay in the cache.


def iterate(graph: Graph, erased: Patterns) -> Patterns:
    """The erasures that remain after one iteration, which decodes rows and columns at once."""
    counts = erased.view(np.uint8)  # No line has over 255 cells.
    rows_stuck = np.einsum("trc->tr", counts) > graph.row_fills
    columns_stuck = np.einsum("trc->tc", counts) > graph.column_fills
    left: Patterns = erased & rows_stuck[:, :, None] & columns_stuck[:, None, :]
    return left


def peel(graph: Graph, erased: Patterns) -> tuple[Patterns, NDArray[np.intp]]:
    """Returns the stopping set of each pattern, and the number of iterations that filled a cell."""
    stuck, iterations = erased.copy(), np.zeros(len(erased), np.intp)
    active = np.arange(len(erased))
    while len(active):
        left = iterate(graph, erased)
        moved = (left != erased).any(axis=(1, 2))
        active, erased = active[moved], left[moved]
        stuck[active] = erased
        iterations[active] += 1
    return stuck, iterations


def check_ml_size(code: ProductCode) -> None:
    if code.length - code.dimension > MAX_ML_PARITY:
        raise InvalidCode(
            f"{code.label} has over {MAX_ML_PARITY} parity chunks, too many to simulate ML "
            "decoding. Use the iterative decoder."
        )


def elimination_work(code: ProductCode, stuck_cells: int) -> int:
    """Estimates the time to eliminate `stuck_cells`, as the cells that `peel` does in that time."""
    return stuck_cells * (code.length - code.dimension) ** 2 // _ELEMENTS_PER_CELL


def count_unsolvable(code: ProductCode, stuck: Patterns) -> NDArray[np.intp]:
    """How many cells of each pattern Gaussian elimination leaves undetermined."""
    checks = _parity_check_matrix(code)
    flat = stuck.reshape(len(stuck), code.length)
    lost = flat.sum(axis=1)
    pending = np.argsort(-lost, kind="stable")[: np.count_nonzero(lost)]
    while len(pending):
        width = -(-int(lost[pending[0]]) // 8) * 8
        batch, pending = np.split(pending, [1 + _BATCH_BYTES // (width * checks.shape[1])])
        # Each pattern's own columns come first. The rest is the zero column.
        columns = np.full((len(batch), width), code.length)
        columns[np.arange(width) < lost[batch, None]] = np.nonzero(flat[batch])[1]
        lost[batch] -= _count_determined(np.ascontiguousarray(checks[columns].transpose(0, 2, 1)))
    result: NDArray[np.intp] = lost
    return result


def _count_determined(matrices: _Elements) -> NDArray[np.intp]:
    """Row-reduces each matrix in place, and counts the unknowns that end up alone in a row."""
    count, height, width = matrices.shape
    each, words = np.arange(count), matrices.view(np.uint64)
    products, inverses = _field_tables()
    for row in range(height):
        pivot = matrices[:, row]
        column = (pivot != 0).argmax(axis=1)
        factors = products[inverses[pivot[each, column]][:, None], matrices[each, :, column]]
        factors[:, row] = 0
        # Split each factor into its nibbles: 0x53 * row = 0x03 * row ^ 0x50 * row, two look-ups.
        multiples = _multiples(words[:, row]).reshape(32 * count, width // 8)
        low = (factors & 15).astype(np.intp) * count + each[:, None]
        high = ((factors >> 4) + 16).astype(np.intp) * count + each[:, None]
        words ^= multiples.take(low, axis=0)
        words ^= multiples.take(high, axis=0)
    determined: NDArray[np.intp] = (np.count_nonzero(matrices, axis=2) == 1).sum(axis=1)
    return determined


def _multiples(rows: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Multiplies `rows` by 0 to 15, and by 0, 16, ... 240, in GF(256).

    A word holds eight field elements, and all are doubled at once. The top bit of each byte is
    taken out as its carry, the word is shifted left, and the bytes that had a carry are reduced by
    XOR with 0x1D, the low byte of the field's polynomial. So the bytes 81 03 have the carries 01
    00, shift to 02 06, and become 1F 06. Each doubling also doubles the table, since multiple `size
    + i` is the XOR of multiples `size` and `i`.
    """
    table = np.zeros((2, 16, *rows.shape), np.uint64)
    ones = np.uint64(0x0101010101010101)
    for half in table:
        for size in (1, 2, 4, 8):
            np.bitwise_xor(half[:size], rows, out=half[size : 2 * size])
            carries = rows >> np.uint64(7) & ones
            rows = (rows ^ carries << np.uint64(7)) << np.uint64(1) ^ carries * np.uint64(0x1D)
    return table


@cache
def _field_tables() -> tuple[_Elements, _Elements]:
    products = np.array([list(products_of(factor)) for factor in range(256)], np.uint8)
    return products, (products == 1).argmax(axis=1).astype(np.uint8)


@lru_cache(maxsize=8)
def _parity_check_matrix(code: ProductCode) -> _Elements:
    """A row for each position and a last one of zeros; a column for each independent check."""
    check_ml_size(code)
    column, row = (
        np.array([list(check) for check in parity_checks(n, k)], np.uint8)
        for n, k in ((code.n1, code.k1), (code.n2, code.k2))
    )
    of_data_rows = np.kron(np.eye(code.k1, code.n1, dtype=np.uint8), row)
    of_columns = np.kron(column, np.eye(code.n2, dtype=np.uint8))
    return np.pad(np.vstack([of_data_rows, of_columns]).T, ((0, 1), (0, 0))).astype(np.uint8)
