"""Which codes can have double diversity with a number of colors, and the nearest one that can.

A color can be erased exactly when its super-symbols form a forest in the compact graph. A complete
bipartite graph splits into M balanced forests exactly when the largest share fits in a spanning
tree (Nash-Williams), so the test here is sufficient as well as necessary.
"""

from collections.abc import Iterator
from itertools import product

from decastore_coding.codes import MAX_LINE_LENGTH, ProductCode
from decastore_coding.errors import InvalidCode

MIN_COLORS = 2
_LENGTH_WEIGHT = 2  # a suggestion would sooner add parity than change the size of a stripe
DEFAULT_CODE = ProductCode(12, 10, 12, 10)


class NoDiversity(InvalidCode):
    """No balanced coloring lets this code survive the loss of one color."""


def check_diversity_possible(code: ProductCode, colors: int) -> None:
    """Raise `NoDiversity`, with the reason and a code that works, unless this one does."""
    if _splits(*code.compact_shape, colors):
        return
    enough = max(colors, MIN_COLORS)
    raise NoDiversity(
        f"{code.label} cannot survive the loss of a cluster (double diversity) with "
        f"{colors} color{'' if colors == 1 else 's'}: {_obstacle(code, colors)}. "
        f"With {enough} colors, use the code {suggest_code(enough, near=code)}"
    )


def suggest_code(colors: int, near: ProductCode | None = None) -> ProductCode:
    """A code that can have double diversity with this many colors.

    It is `near` itself (by default [12,10]x[12,10]) if that can. Otherwise its lengths and
    dimensions differ little from those of `near`, and of equally close codes it has the best rate.
    """
    near = near or DEFAULT_CODE
    if _splits(*near.compact_shape, colors):
        return near
    pairs = product(_components(near.n1, near.k1), _components(near.n2, near.k2))
    choices = [
        (change1 + change2, -k1 * k2 / (n1 * n2), n1, k1, n2, k2)
        for (rows, change1, n1, k1), (columns, change2, n2, k2) in pairs
        if _splits(rows, columns, colors)
    ]
    if not choices:
        raise NoDiversity(
            f"No code has double diversity with {colors} as its number of colors. "
            f"Use from {MIN_COLORS} to {MAX_LINE_LENGTH**2} colors, one for each cluster."
        )
    return ProductCode(*min(choices)[2:])


def _splits(rows: int, columns: int, colors: int) -> bool:
    return MIN_COLORS <= colors <= rows * columns <= colors * (rows + columns - 1)


def _obstacle(code: ProductCode, colors: int) -> str:
    rows, columns = code.compact_shape
    edges = rows * columns
    if colors < MIN_COLORS:
        return f"it takes at least {MIN_COLORS}, so that one is left"
    if colors > edges:
        return f"it has only {edges} super-symbols, and each color needs one"
    if code.dimension * colors > code.length * (colors - 1):
        return (
            f"its rate {code.dimension}/{code.length} is above 1 - 1/{colors}, "
            "so a color holds more chunks than there is parity"
        )
    return (
        f"a color would hold {-(-edges // colors)} super-symbols, and its {rows} x {columns} "
        f"compact graph can fill at most {rows + columns - 1} (a forest)"
    )


def _components(n: int, k: int) -> Iterator[tuple[int, int, int, int]]:
    """For each size of a side of the compact graph: (size, change, n, k) of a close component."""
    for size in range(2, MAX_LINE_LENGTH + 1):
        options = []
        for parity in {1, n - k, max(1, n // size), -(-n // size)}:
            length = min(max(n, parity * (size - 1) + 1), parity * size)
            if length <= MAX_LINE_LENGTH:
                change = _LENGTH_WEIGHT * abs(length - n) + abs(length - parity - k)
                options.append((change, length, parity))
        change, length, parity = min(options)
        yield size, change, length, length - parity
