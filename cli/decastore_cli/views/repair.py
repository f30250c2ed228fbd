"""Shows the traffic of repairs, beside the paper's bound on reads for each rebuilt chunk."""

from collections.abc import Sequence

from decastore import RepairReport
from decastore_cli import output
from decastore_cli.views.drawing import draw, table
from decastore_protocol.config.units import format_size
from decastore_protocol.phrases import counted, local_time


def show_repair(report: RepairReport) -> None:
    if report.chunks_read:
        _show_traffic(report)
    elif not report.unrecoverable and not report.left_undone:
        draw("Nothing needs moving or rebuilding.")
    for lost in report.unrecoverable:
        output.warn(lost.reason)
    if report.unrecoverable_count:
        output.warn(f"{counted(report.unrecoverable_count, 'object')} cannot be decoded now.")
    for reason in report.left_undone:
        output.warn(reason)


def show_history(reports: Sequence[RepairReport]) -> None:
    headings = ["started", "for", ">rebuilt", ">copied", ">read", ">written", ">crossing"]
    headings += [">reads per chunk", ">bound", ">Reed-Solomon (computed)"]
    rows = [
        (
            local_time(report.started),
            ", ".join(sorted({flow.target for flow in report.flows})),
            f"{report.chunks_rebuilt:,}",
            f"{report.chunks_copied:,}",
            format_size(report.bytes_read),
            format_size(report.bytes_written),
            _crossing(report),
            f"{report.reads_per_chunk:.2f}" if report.finished else "unfinished",
            str(report.bound) if report.bound_applies else "n/a",
            format_size(report.reed_solomon.bytes_read),
        )
        for report in reports
    ]
    draw(table(headings, rows) if rows else "There have been no repairs.")


def _crossing(report: RepairReport) -> str:
    if report.bytes_crossing is None:
        return "n/a"
    bound = report.crossing_bound
    return format_size(report.bytes_crossing) + (
        "" if bound is None else f" (min {format_size(bound)})"
    )


def _show_traffic(report: RepairReport) -> None:
    rows = [
        (str(f.iteration or "copy"), f.source, f.target, f"{f.chunks:,}", format_size(f.bytes))
        for f in report.flows
    ]
    draw(
        table(["iteration", "from", "for", ">chunks", ">bytes"], rows),
        "",
        ("Planned, and nothing was changed: " if report.dry_run else f"In {report.seconds:.1f} s: ")
        + f"{counted(report.chunks_rebuilt, 'chunk')} rebuilt and {report.chunks_copied:,} copied, "
        f"in {counted(report.stripes, 'stripe')}; {format_size(report.bytes_read)} read and "
        f"{format_size(report.bytes_written)} written.",
    )
    least = (
        ""
        if report.crossing_bound is None
        else f"; at least {format_size(report.crossing_bound)} had to"
    )
    draw(f"{format_size(report.bytes_crossing or 0)} crossed between clusters{least}.")
    if report.fallback_stripes:
        stripes = counted(report.fallback_stripes, "stripe")
        output.warn(f"{stripes} fell back to rows and columns. {' '.join(report.fallback_reasons)}")
    if report.ml_stripes:
        draw(
            f"{counted(report.ml_stripes, 'stripe')} lay beyond rows and columns, and needed "
            "Gaussian elimination (ML)."
        )
    if report.chunks_rebuilt:
        against = (
            f", against the bound rho_max x n = {report.bound}."
            if report.bound_applies
            else ". The bound covers only rows and columns, and losses of one color."
        )
        draw(
            f"{report.reads_per_chunk:.2f} reads per rebuilt chunk in "
            f"{counted(report.iterations, 'iteration')}{against}",
            f"{report.reed_solomon.code} would have read "
            f"{format_size(report.reed_solomon.bytes_read)} (computed, not measured).",
        )
