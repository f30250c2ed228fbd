"""Ranks the candidate codes for a site, and recommends one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

from decastore_coding.codes import ProductCode
from decastore_coding.design import design_coloring
from decastore_coding.planning import schemes
from decastore_coding.planning.durability import Site, tolerated_clusters, yearly_loss
from decastore_coding.planning.schemes import Scheme
from decastore_coding.search.feasibility import DEFAULT_CODE

_PARITIES = ((2, 2), (2, 1))
_MAX_COMPACT_SIDE = 16
_MAX_COMPACT_CELLS = 128
_MAX_SHARDS = 24
"""Of a Reed-Solomon or locally repairable stripe, unless there are more clusters than that."""
_MAX_NODES_PLACED = 36
_CLEARLY_SAFER = 2.0
_CLEARLY_FEWER_READS = 1.25


@dataclass(frozen=True)
class Candidate:
    scheme: Scheme
    tolerated_clusters: int
    yearly_loss: float
    within_budget: bool


@dataclass(frozen=True)
class Advice:
    candidates: list[Candidate]
    """Best first: by budget, then by the power of ten of the yearly loss, by reads, and by
    overhead.
    """
    choice: Candidate
    """The first product code, which is what decastore can store."""
    reed_solomon_is_better: bool
    verdict: str


def advise(site: Site) -> Advice:
    def assess(scheme: Scheme) -> Candidate:
        affordable = scheme.overhead <= site.max_overhead + 1e-9
        return Candidate(scheme, tolerated_clusters(scheme), yearly_loss(scheme, site), affordable)

    def rank(candidate: Candidate) -> tuple[float, ...]:
        power = math.floor(math.log10(max(candidate.yearly_loss, 1e-30)))
        excess = 0 if candidate.within_budget else candidate.scheme.overhead
        return excess, power, candidate.scheme.node_reads, candidate.scheme.overhead

    candidates = sorted(map(assess, (*_product_schemes(site), *_other_schemes(site))), key=rank)
    choice = next(each for each in candidates if each.scheme.family == "product")
    rivals = (each for each in candidates if each.scheme.family == "reed-solomon")
    rival = min(rivals, key=lambda each: (not each.within_budget, each.yearly_loss))
    return Advice(candidates, choice, *_verdict(choice, rival))


def _verdict(choice: Candidate, rival: Candidate) -> tuple[bool, str]:
    ours, theirs = choice.scheme, rival.scheme
    reads = (
        f"{ours.node_reads:.1f} chunks for each rebuilt after "
        f"a lost node, against {theirs.node_reads:g}"
    )
    if not rival.within_budget:
        return (
            False,
            "No code that survives the loss of a cluster fits "
            "this budget. Raise it, or add a cluster.",
        )
    if not choice.within_budget:
        return (
            True,
            f"Reed-Solomon is the better choice: {theirs.name} "
            "fits the budget, and no product code does.",
        )
    about_as_safe = rival.yearly_loss <= _CLEARLY_SAFER * choice.yearly_loss
    if about_as_safe and theirs.node_reads <= _CLEARLY_FEWER_READS * ours.node_reads:
        return True, (
            f"Reed-Solomon is the better choice: {theirs.name} is as safe, and the product code "
            f"saves little. It reads {reads}."
        )
    if rival.yearly_loss * _CLEARLY_SAFER < choice.yearly_loss:
        return True, (
            "Reed-Solomon is the better choice unless repair "
            f"traffic is what limits you: {theirs.name} "
            f"loses data less often, {rival.yearly_loss:.1g} a "
            f"year against {choice.yearly_loss:.1g}. "
            f"The product code {ours.name} reads {reads}."
        )
    return (
        False,
        f"Use {ours.name}. It is about as safe as {theirs.name} or safer, and reads {reads}.",
    )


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
    """The leanest Reed-Solomon code that survives a cluster, and the strongest that fits."""
    each = max(1, min(site.nodes, _MAX_SHARDS // site.clusters))
    n = site.clusters * each
    most_data = n - each
    least_data = min(most_data, math.ceil(n / site.max_overhead - 1e-9))
    for k in dict.fromkeys((most_data, least_data)):
        yield schemes.reed_solomon(site.clusters, each, k)
    yield schemes.locally_repairable(site.clusters, each, most_data - least_data)
    yield schemes.replication(min(site.clusters, max(3, int(site.max_overhead))))
