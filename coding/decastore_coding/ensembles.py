"""All the balanced colorings of a code: how many there are, their limits, and random ones."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from decastore_coding.channels.decoders import iterate, peel
from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring
from decastore_coding.errors import InvalidCode
from decastore_coding.graphs import Graph

MAX_SAMPLED_COLORS = 256
_BATCH_CELLS = 4_000_000


def singleton_diversity(code: ProductCode, colors: int) -> int:
    """The block-fading Singleton bound. No code of this rate survives this many erased colors."""
    return 1 + colors * (code.length - code.dimension) // code.length


def rho_u(code: ProductCode, colors: int) -> int:
    """The paper's upper bound on rho_max for a compact coloring with double diversity."""
    return -(-Graph.compact(code).edges // (2 * colors))


def eta_min_inequality(coloring: Coloring) -> tuple[int, int] | None:
    """Both sides of 2 rho_max + eta_min <= ceil(Nc / M) + 3, where it applies."""
    if coloring.rho_max is None or not coloring.compact:
        return None
    share = Graph.compact(coloring.code).shares(coloring.colors)[0]
    return 2 * coloring.rho_max + coloring.eta_min, share + 3


def transfer_cost(coloring: Coloring) -> float | None:
    """The paper's exact cost for a chunk: max(n1, n2) times the mean rootcheck order."""
    if not coloring.double_diversity:
        return None
    code = coloring.code
    orders = [root.order or 0 for row in coloring.orders for root in row]
    sizes = map(len, code.super_symbols) if coloring.compact else [1] * code.length
    weighted = sum(order * size for order, size in zip(orders, sizes, strict=True))
    return max(code.n1, code.n2) * weighted / code.length


def ensemble_size(graph: Graph, colors: int) -> int:
    """The number of colorings in which the colors have the shares that `graph.shares` gives."""
    return math.factorial(graph.edges) // math.prod(map(math.factorial, graph.shares(colors)))


@dataclass(frozen=True)
class Sample:
    """The result of drawing `size` random colorings."""

    size: int
    found: Counter[tuple[int, int]]
    """The number of colorings that had double diversity, by their (eta, rho_max)."""

    def by(self, axis: int) -> dict[int, int]:
        """The counts by eta, for axis 0, or by rho_max."""
        counts: Counter[int] = Counter()
        for values, count in self.found.items():
            counts[values[axis]] += count
        return dict(sorted(counts.items()))


def sample_colorings(graph: Graph, colors: int, size: int, seed: int = 0) -> Sample:
    """Draw balanced colorings uniformly. Eta counts the edges of the graph that is given."""
    if not 2 <= colors <= min(graph.edges, MAX_SAMPLED_COLORS) or size < 1:
        raise InvalidCode(
            f"Give 2 to {min(graph.edges, MAX_SAMPLED_COLORS)} colors, and at least one sample."
        )
    rng, found = np.random.default_rng(abs(seed)), Counter[tuple[int, int]]()
    cells = (np.arange(graph.edges) % colors).astype(np.uint8)
    batch = max(1, _BATCH_CELLS // graph.edges)
    for done in range(0, size, batch):
        stack = np.tile(cells, (min(batch, size - done), 1))
        matrices = rng.permuted(stack, axis=1).reshape(-1, graph.rows, graph.columns)
        rho_max = np.zeros(len(matrices), np.intp)
        for color in range(colors):
            stuck, iterations = peel(graph, matrices == color)
            decoded = ~stuck.any(axis=(1, 2))
            matrices, rho_max = matrices[decoded], np.maximum(rho_max, iterations)[decoded]
        late = [iterate(graph, matrices == color).sum(axis=(1, 2)) for color in range(colors)]
        found.update(
            zip((graph.edges - np.sum(late, axis=0)).tolist(), rho_max.tolist(), strict=True)
        )
    return Sample(size, found)
