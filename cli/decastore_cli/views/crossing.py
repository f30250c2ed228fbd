"""Shows a plan that repairs with sums between clusters."""

from decastore_coding.coloring import Coloring
from decastore_coding.decoding.crossing import CrossingPlan
from decastore_protocol.phrases import counted


def describe_crossing(coloring: Coloring, plan: CrossingPlan, bound: int | None) -> str:
    color = coloring.position_colors[plan.wanted[0]]
    least = "" if bound is None else f" No plan sends fewer than {bound}."
    lines = [
        f"\nTo rebuild {counted(len(plan.wanted), 'chunk')} of color {color}, with {plan.method}:",
        f"  color {color} reads {counted(len(plan.local_reads), 'chunk')} of its own",
        *(
            f"  color {each.color} reads {counted(len(each.reads), 'chunk')} and sends "
            f"{counted(each.count, 'sum')}"
            for each in plan.helpers
        ),
        f"Between clusters: {counted(plan.crossing, 'chunk')}, or "
        f"{plan.crossing / len(plan.wanted):.2f} for each rebuilt.{least}",
    ]
    return "\n".join(lines)


def crossing_document(
    coloring: Coloring, plan: CrossingPlan, bound: int | None
) -> dict[str, object]:
    """Positions are row x n2 + column, and each row of a matrix is in hexadecimal."""
    return {
        "color": coloring.position_colors[plan.wanted[0]],
        "method": plan.method,
        "crossing": plan.crossing,
        "crossing_bound": bound,
        "wanted": plan.wanted,
        "local_reads": plan.local_reads,
        "helpers": [
            {"color": each.color, "reads": each.reads, "matrix": _rows(each.matrix, each.count)}
            for each in plan.helpers
        ],
        "matrix": _rows(plan.matrix, len(plan.wanted)),
    }


def _rows(matrix: bytes, count: int) -> list[str]:
    width = len(matrix) // count
    return [matrix[start : start + width].hex() for start in range(0, len(matrix), width)]
