"""Shows what a reshape has done, or would do."""

from decastore import ReshapeReport
from decastore_cli.views.drawing import draw, table
from decastore_cli.views.status import survival
from decastore_protocol.api.reports import ShapeInfo, Tolerance
from decastore_protocol.config.units import format_size
from decastore_protocol.phrases import counted, printable, quoted


def show_reshape(report: ReshapeReport) -> None:
    rows = [
        _row("before", report.before, report.tolerates_before),
        _row("after", report.after, report.tolerates_after),
    ]
    draw(table(["", "clusters", "code", ">storage", "survives"], rows), "")
    objects = counted(report.objects, "object")
    read, written = format_size(report.bytes_read), format_size(report.bytes_written)
    if report.dry_run:
        needed = (f"{name} {format_size(size)}" for name, size in report.space_needed.items())
        draw(
            f"It would rewrite {objects}: read {read}, write {written}, and free "
            f"{format_size(report.bytes_freed)}.",
            f"Free space needed: {', '.join(needed)}. Nothing was changed.",
        )
        return
    draw(
        f"Rewrote {objects} in {report.seconds:.1f} s: read {read}, wrote {written}, freed "
        f"{format_size(report.bytes_freed)}."
    )
    for lost in report.unrecoverable:
        draw(f"{quoted(lost.key)} in bucket {lost.bucket} cannot be decoded now, and is kept.")
    if unnamed := report.unrecoverable_count - len(report.unrecoverable):
        draw(f"So are {counted(unnamed, 'more object')}.")
    draw(*(printable(reason.replace("\n", " ")) for reason in report.left_undone))
    if report.finished:
        draw("Every object has the store's shape.")
        if left := [name for name in report.before.clusters if name not in report.after.clusters]:
            draw(f"The store no longer needs the nodes of: {', '.join(left)}.")


def _row(label: str, shape: ShapeInfo, tolerates: Tolerance) -> tuple[str, ...]:
    code = f"{shape.code}, spread" if shape.spread else shape.code
    return label, ",".join(shape.clusters), code, f"{shape.overhead:.2f}x", survival(tolerates)
