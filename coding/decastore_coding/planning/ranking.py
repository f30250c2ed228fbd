"""Ranks the candidate codes for a site, and recommends one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

from decastore_coding.codes import ProductCode
from decastore_coding.design import design_coloring
from decastore_coding.margins.design import design_layout
from decastore_coding.margins.feasibility import NoMargin
from decastore_coding.margins.goals import SURVIVE_CHOICES, Survive, includes
from decastore_coding.planning import schemes
from decastore_coding.planning.durability import Site, yearly_loss
from decastore_coding.planning.schemes import Scheme
from decastore_coding.planning.verdicts import Candidate, verdict
from decastore_coding.search.feasibility import DEFAULT_CODE

_PARITIES = ((2, 2), (2, 1))
_MAX_COMPACT_SIDE = 16
_MAX_COMPACT_CELLS = 128
_MAX_SHARDS = 24
"""Of a Reed-Solomon or locally repairable stripe, unless there are more clusters than that."""
_MAX_NODES_PLACED = 36


@dataclass(frozen=True)
class Advice:
    candidates: list[Candidate]
    """Best first: by reaching the goal, by budget, by the power of ten of the yearly loss, by
    reads, and by overhead.
    """
    choice: Candidate
    """The first product code, which is what decastore can store. If Reed-Solomon beats that one
    but not a layout with a margin, it is that layout.
    """
    reed_solomon_is_better: bool
    verdict: str


def advise(site: Site) -> Advice:
    def assess(scheme: Scheme) -> Candidate:
        affordable = scheme.overhead <= site.max_overhead + 1e-9
        enough = includes(scheme.survives, site.survive)
        loss = yearly_loss(scheme, site)
        return Candidate(scheme, scheme.tolerated_clusters, loss, affordable, enough)

    def rank(candidate: Candidate) -> tuple[float, ...]:
        scheme, power = candidate.scheme, math.floor(math.log10(max(candidate.yearly_loss, 1e-30)))
        excess = 0 if candidate.within_budget else scheme.overhead
        return not candidate.survives_enough, excess, power, scheme.node_reads, scheme.overhead

    # A store that is to survive more than a cluster always gets a layout with a margin.
    plain = _product_schemes(site) if site.survive == "cluster" else ()
    offered = (*plain, *_margin_schemes(site), *_other_schemes(site))
    candidates = sorted(map(assess, offered), key=rank)
    choice = _choose(candidates)
    return Advice(candidates, choice, *verdict(choice, candidates))


def _choose(candidates: list[Candidate]) -> Candidate:
    first, *rest = (each for each in candidates if each.scheme.family == "product")
    margins = (each for each in rest if each.within_budget and each.scheme.survives != "cluster")
    return next((each for each in (first, *margins) if not verdict(each, candidates)[0]), first)


def _margin_schemes(site: Site) -> Iterator[Scheme]:
    """Yields the cheapest layout for the goal asked for, and for each stronger goal in reach."""
    nodes = (min(site.nodes, _MAX_NODES_PLACED),) * site.clusters
    reached: Survive = "cluster"
    for survive in SURVIVE_CHOICES:
        if includes(reached, survive) or not includes(survive, site.survive):
            continue
        try:
            scheme = schemes.with_margin(design_layout(None, nodes, survive, effort="quick"))
        except NoMargin:
            if survive == site.survive:
                raise
            return
        reached = scheme.survives
        yield scheme


def _product_schemes(site: Site) -> Iterator[Scheme]:
    """Yields the product codes worth comparing: for each pair of parities the shortest that fits
    the budget, then the one with the least overhead, and the default code.
    """
    chosen: dict[ProductCode, None] = {}
    for parities in _PARITIES:
        codes = list(_diverse_codes(site.clusters, *parities))
        fitting = [code for code in codes if code.overhead <= site.max_overhead + 1e-9]
        if fitting:
            chosen[min(fitting, key=lambda code: (code.length, code.overhead))] = None
        if codes and (parities == _PARITIES[0]):
            chosen[min(codes, key=lambda code: (code.overhead, code.length))] = None
    if DEFAULT_CODE in _diverse_codes(site.clusters, 2, 2):
        chosen[DEFAULT_CODE] = None
    nodes = min(site.nodes, _MAX_NODES_PLACED)
    for index, code in enumerate(chosen):
        coloring = design_coloring(code, site.clusters, effort="quick")
        yield schemes.product(coloring, nodes, spread=False)
        if index == 0 and nodes > 1:
            yield schemes.product(coloring, nodes, spread=True)


def _diverse_codes(clusters: int, column_parity: int, row_parity: int) -> Iterator[ProductCode]:
    for rows, columns in product(range(2, _MAX_COMPACT_SIDE + 1), repeat=2):
        cells = rows * columns
        if rows <= columns and clusters <= cells <= min(
            _MAX_COMPACT_CELLS, clusters * (rows + columns - 1)
        ):
            n1, n2 = rows * column_parity, columns * row_parity
            yield ProductCode(n1, n1 - column_parity, n2, n2 - row_parity)


def _other_schemes(site: Site) -> Iterator[Scheme]:
    """The leanest Reed-Solomon code that reaches the goal, and the strongest that fits."""
    each = max(1, min(site.nodes, _MAX_SHARDS // site.clusters))
    n = site.clusters * each
    most_data = n - each - {"cluster": 0, "cluster+node": 1, "2-clusters": each}[site.survive]
    least_data = min(most_data, math.ceil(n / site.max_overhead - 1e-9))
    for k in dict.fromkeys((most_data, least_data)):
        yield schemes.reed_solomon(site.clusters, each, k)
    yield schemes.locally_repairable(site.clusters, each, n - each - least_data)
    yield schemes.replication(min(site.clusters, max(3, int(site.max_overhead))))
