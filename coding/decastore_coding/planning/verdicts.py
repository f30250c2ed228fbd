"""Says in words how the best product code compares with Reed-Solomon and an LRC."""

from collections.abc import Sequence
from dataclasses import dataclass

from decastore_coding.margins.goals import SURVIVE_PHRASES, includes
from decastore_coding.planning.schemes import Family, Scheme

_CLEARLY_SAFER = 2.0
_CLEARLY_FEWER_READS = 1.25


@dataclass(frozen=True)
class Candidate:
    scheme: Scheme
    tolerated_clusters: int
    yearly_loss: float
    within_budget: bool
    survives_enough: bool
    """Whether it survives the loss that the site asks for."""


def verdict(choice: Candidate, candidates: Sequence[Candidate]) -> tuple[bool, str]:
    """Whether Reed-Solomon is better than `choice`, and a paragraph that gives the reasons."""
    better, comparison = _against_reed_solomon(choice, _safest(candidates, "reed-solomon"))
    remarks = (_about_lrc(choice, _safest(candidates, "lrc")), _about_margin(choice, candidates))
    return better, " ".join(filter(None, (comparison, *remarks)))


def _safest(candidates: Sequence[Candidate], family: Family) -> Candidate:
    rivals = (each for each in candidates if each.scheme.family == family)
    return min(rivals, key=lambda each: (not each.within_budget, each.yearly_loss))


def _against_reed_solomon(choice: Candidate, rival: Candidate) -> tuple[bool, str]:
    ours, theirs = choice.scheme, rival.scheme
    reads = (
        f"{ours.node_reads:.1f} chunks for each rebuilt after "
        f"a lost node, against {theirs.node_reads:g}"
    )
    if not rival.within_budget and not choice.within_budget:
        return False, (
            f"No code that survives the loss of {SURVIVE_PHRASES[ours.designed_for]} fits "
            "this budget. Raise it, or add a cluster."
        )
    if not choice.within_budget:
        return True, (
            f"Reed-Solomon is the better choice: {theirs.name} fits the budget, and no product "
            f"code here does. {ours.name} takes {ours.overhead:.2f}x, and reads {reads}."
        )
    if not rival.within_budget:
        return False, f"Use {ours.name}. It fits the budget, and {theirs.name} does not."
    about_as_safe = rival.yearly_loss <= _CLEARLY_SAFER * choice.yearly_loss
    if about_as_safe and theirs.node_reads <= _CLEARLY_FEWER_READS * ours.node_reads:
        return True, (
            f"Reed-Solomon is the better choice: {theirs.name} is as safe, and the product code "
            f"saves little. It reads {reads}."
        )
    if rival.yearly_loss * _CLEARLY_SAFER < choice.yearly_loss:
        return True, (
            "Reed-Solomon is the better choice unless repair traffic is what limits you: "
            f"{theirs.name} loses data less often, {rival.yearly_loss:.1g} a year against "
            f"{choice.yearly_loss:.1g}. The product code {ours.name} reads {reads}."
        )
    return False, (
        f"Use {ours.name}. It is about as safe as {theirs.name} or safer, and reads {reads}."
    )


def _about_lrc(choice: Candidate, rival: Candidate) -> str | None:
    """Gives the LRC its due, if it fits the budget, survives as much and reads less."""
    ours, theirs = choice.scheme, rival.scheme
    as_strong = includes(theirs.survives, ours.survives)
    if not (rival.within_budget and as_strong and theirs.node_reads < ours.node_reads):
        return None
    return (
        f"A good LRC wins on node repair: it survives {SURVIVE_PHRASES[theirs.survives]} at "
        f"{theirs.overhead:.2f}x, and reads {theirs.node_reads:g}."
    )


def _about_margin(choice: Candidate, candidates: Sequence[Candidate]) -> str | None:
    """Names the cheapest layout with a margin, if the choice has none."""
    offers = [each.scheme for each in candidates if each.scheme.designed_for != "cluster"]
    if choice.scheme.survives != "cluster" or not offers:
        return None
    offer = min(offers, key=lambda scheme: scheme.overhead)
    return (
        f"At {offer.overhead:.2f}x, {offer.code} with --survive {offer.designed_for} survives "
        f"{SURVIVE_PHRASES[offer.survives]}, and reads {offer.node_reads:.1f}."
    )
