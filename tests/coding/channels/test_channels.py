"""Error rates, bounds and random colorings."""

import numpy as np
import pytest

from decastore_coding import ensembles
from decastore_coding.channels import bounds
from decastore_coding.channels.decoders import count_unsolvable, peel
from decastore_coding.channels.rates import Channel, exact_for_whole_colors, simulate, wilson
from decastore_coding.codes import ProductCode
from decastore_coding.coloring import Coloring
from decastore_coding.decoding.elimination import unsolvable
from decastore_coding.errors import InvalidCode
from decastore_coding.graphs import Graph

SQUARE, WIDE = ProductCode(12, 10, 12, 10), ProductCode(14, 12, 16, 14)
HAND_MADE = Coloring.parse(SQUARE, "RRRGBY RBYRYG BGGGRY YGBYGR RGBBBY RGBYYB")


@pytest.mark.parametrize(
    ("code", "epsilon"), [(WIDE, 0.22), (ProductCode(10, 8, 10, 9), 0.3)], ids=str
)
def test_the_batch_decoders_agree_with_those_of_the_store(code, epsilon):
    erased = Channel(epsilon).erasures(code, 300, np.random.default_rng(0))
    stuck, _ = peel(Graph.non_compact(code), erased)
    patterns = [np.flatnonzero(each).tolist() for each in erased]
    assert [set(np.flatnonzero(each)) for each in stuck] == list(map(code.stopping_set, patterns))
    lost = [len(unsolvable(code, pattern)) for pattern in patterns]
    assert count_unsolvable(code, stuck).tolist() == lost != stuck.sum(axis=(1, 2)).tolist()


@pytest.mark.parametrize(
    ("text", "epsilon", "decoder", "known"),
    [
        ("12,10x12,10", 0.15, "iterative", 2.9e-3),
        ("12,10x12,10", 0.20, "iterative", 5.3e-2),
        ("10,8x10,9", 0.10, "iterative", 5.6e-3),
        ("14,12x16,14", 0.15, "iterative", 1.97e-2),
        ("14,12x16,14", 0.15, "ml", 1.16e-2),
    ],
)
def test_known_word_error_rates(text, epsilon, decoder, known):
    rates = simulate(ProductCode.parse(text), Channel(epsilon), 60_000, decoder)
    assert rates.word.value == pytest.approx(known, abs=rates.word.high - rates.word.low)
    assert 0 < rates.symbol.low < rates.symbol.value < rates.symbol.high < rates.word.value


def test_an_interval_is_wilson_s_and_is_not_empty_without_failures():
    assert (wilson(10, 100).low, wilson(10, 100).high) == pytest.approx((0.0552, 0.1744), abs=1e-4)
    assert simulate(SQUARE, Channel(0), 1000).symbol.high == wilson(0, 1000).high > 0
    assert simulate(SQUARE, Channel(1), 10, "ml").symbol.value == 1


@pytest.mark.parametrize("decoder", ["iterative", "ml"])
def test_whole_colors_fail_two_at_a_time(decoder):
    word, symbol = exact_for_whole_colors(HAND_MADE, 0.1, decoder)
    assert word == pytest.approx(1 - 0.9**4 - 4 * 0.1 * 0.9**3)
    rates = simulate(SQUARE, Channel(0.1, HAND_MADE, whole_colors=True), 20_000, decoder)
    assert (rates.word.value, rates.symbol.value) == pytest.approx((word, symbol), rel=0.1)


def test_the_union_bounds():
    assert bounds.union_bound(SQUARE, 0.1, 9) == pytest.approx((48400e-9, 48400e-9 * 9 / 144))
    channels = [
        Channel(e, HAND_MADE)
        for e in (0.1, (0, 0, 0, 1), (0, 0, 0.5, 0.5), (0.05, 0.05, 0.05, 0.4))
    ]
    alike, one_color, two_colors, unequal = bounds.union_bound_by_color(SQUARE, channels)
    assert alike == pytest.approx(bounds.union_bound(SQUARE, 0.1)[0])
    assert one_color == 0 < two_colors
    assert unequal / 5 < simulate(SQUARE, channels[3], 100_000).word.value < unequal


def test_the_finite_length_bound():
    assert bounds.best_rate(224, 0.15, 0.01) == pytest.approx(0.794, abs=1e-3)
    assert bounds.best_epsilon(224, 0.75, 0.01) == pytest.approx(0.189, abs=1e-3)


@pytest.mark.parametrize("arguments", [(1.5,), (float("nan"),), ((0.1, 0.2),), ((0.1,), HAND_MADE)])
def test_impossible_channels_are_refused(arguments):
    with pytest.raises(InvalidCode):
        Channel(*arguments)


def test_limits_of_an_ensemble():
    assert [ensembles.rho_u(code, 4) for code in (SQUARE, WIDE)] == [5, 7]
    assert ensembles.singleton_diversity(WIDE, 4) == 2
    assert f"{ensembles.ensemble_size(Graph.compact(SQUARE), 4):.0e}" == "2e+19"
    assert ensembles.eta_min_inequality(HAND_MADE) == (6 + HAND_MADE.eta_min, 12)
    orders = [root.order for row in HAND_MADE.orders for root in row]
    assert ensembles.transfer_cost(HAND_MADE) == pytest.approx(12 * sum(orders) / 36)


def test_random_colorings_have_double_diversity_as_often_as_the_paper_says():
    for graph, share in ((Graph.compact(SQUARE), 0.0897), (Graph.non_compact(SQUARE), 0.436)):
        sample = ensembles.sample_colorings(graph, 4, 20_000)
        assert sample.found.total() / sample.size == pytest.approx(share, abs=0.01)
    assert ensembles.sample_colorings(Graph(2, 2), 2, 100).found == {(4, 1): 100}
