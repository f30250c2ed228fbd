"""What a scheme's repairs send between clusters and read from disks, with each way to minimize."""

from collections.abc import Sequence
from dataclasses import dataclass

from decastore_coding.codes import ProductCode
from decastore_coding.decoding.crossing import plan_crossing
from decastore_coding.decoding.plan import plan_decode
from decastore_coding.planning.schemes import Scheme

SAMPLED_NODES = 4
"""Each takes a search, so a sample stands for them all."""


@dataclass(frozen=True)
class Traffic:
    """In chunks for each that is rebuilt. The client of a row-column repair is in that cluster."""

    loss: str
    minimize: str
    reads: float
    crossing: float


def repair_traffic(scheme: Scheme) -> list[Traffic]:
    """Empty unless the scheme is a product code."""
    if (code := scheme.code) is None:
        return []
    colors, shares = scheme.colors, scheme.shares
    nodes = shares[:: -(-len(shares) // SAMPLED_NODES)]
    cluster = frozenset(p for p, color in enumerate(colors) if color == colors[0])
    return [*_both(code, colors, "node", nodes), *_both(code, colors, "cluster", [cluster])]


def _both(
    code: ProductCode, colors: tuple[int, ...], loss: str, patterns: Sequence[frozenset[int]]
) -> list[Traffic]:
    rebuilt = sum(map(len, patterns))
    reads = [(p, min(lost)) for lost in patterns for p in plan_decode(code, lost, lost).reads]
    across = sum(colors[read] != colors[target] for read, target in reads)
    plans = [plan_crossing(code, colors, lost, lost) for lost in patterns]
    return [
        Traffic(loss, "reads", len(reads) / rebuilt, across / rebuilt),
        Traffic(
            loss,
            "crossing",
            sum(len(plan.reads) for plan in plans) / rebuilt,
            sum(plan.crossing for plan in plans) / rebuilt,
        ),
    ]
