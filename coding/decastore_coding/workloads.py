"""Refuses a study that would run for hours, by an estimate that is made before it starts.

Work is counted in cells, where one is the time that row-column decoding spends on one cell of one
trial. An ordinary core does some tens of millions a second.
"""

import math
from collections.abc import Sequence

import numpy as np

from decastore_coding import deca
from decastore_coding.channels.decoders import check_ml_size, elimination_work, peel
from decastore_coding.channels.rates import Decoder
from decastore_coding.codes import ProductCode
from decastore_coding.errors import InvalidCode
from decastore_coding.graphs import Graph

MAX_WORK_CELLS = 10**11
"""About an hour on one core."""
_PILOT_CELLS = 200_000
_CELLS_PER_PERMUTATION = 2
_CELLS_PER_DECA_ROUND = 20_000
"""What a round costs whatever its size."""


def check_sampling(graph: Graph, samples: int) -> None:
    """Raises InvalidCode if sampling so many colorings would take too long."""
    _check(samples, graph.edges, "samples")


def check_deca(
    code: ProductCode,
    colors: int,
    aleph: int = deca.DEFAULT_ALEPH,
    aleph1: int = deca.DEFAULT_ALEPH,
    rounds: int = deca.DEFAULT_ROUNDS,
) -> None:
    """Raises InvalidCode if DECA cannot run with these parameters, or would take too long."""
    deca.check_parameters(colors, aleph, aleph1, rounds)
    edges = Graph.compact(code).edges
    round_cells = _CELLS_PER_DECA_ROUND + colors * edges
    for size in filter(None, (aleph, aleph1)):
        shares = Graph(1, size).shares(colors)
        permutations = math.factorial(size) // math.prod(map(math.factorial, shares))
        patterns = sum(math.comb(size, share) for share in shares if share)
        round_cells += patterns * edges + permutations * _CELLS_PER_PERMUTATION
    _check(rounds, round_cells, "rounds")


def check_simulation(
    code: ProductCode, epsilons: Sequence[float], trials: int, decoder: Decoder, whole_colors: bool
) -> None:
    """Raises InvalidCode if a simulation would take too long.

    `epsilons` has the mean erasure probability of each point of the curve.
    """
    trial_cells = code.length * len(epsilons)
    if decoder == "ml":
        check_ml_size(code)
        pilot_trials = max(1, _PILOT_CELLS // trial_cells)
        draws = np.random.default_rng(0).random((pilot_trials, code.n1, code.n2))
        for epsilon in epsilons:
            stuck = draws < epsilon
            if not whole_colors:  # Whole colors seldom peel, so all their erasures are counted.
                stuck, _ = peel(Graph.non_compact(code), stuck)
            trial_cells += elimination_work(code, int(stuck.sum())) // pilot_trials
    _check(trials, trial_cells, "trials")


def _check(count: int, cells_each: int, noun: str) -> None:
    most = MAX_WORK_CELLS // cells_each
    if count > most:
        raise InvalidCode(
            f"So many {noun} would take too long. Ask for at most {most:,}, which may take an "
            "hour, and repeat with other seeds if you need more."
        )
