"""What the commands that move chunks have in common."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

from decastore import RepairReport
from decastore_cli import failures
from decastore_cli.parameters import RATE
from decastore_cli.progress import progress_bar

dry_run_option = click.option("--dry-run", is_flag=True, help="Report, and change nothing.")
rate_option = click.option(
    "--rate", type=RATE, help="The most bytes a second, read and written together, such as 50MB."
)


@contextmanager
def stripes_bar(label: str) -> Iterator[Callable[[RepairReport], None]]:
    with progress_bar(label, in_bytes=False) as advance:
        yield lambda report: advance(report.stripes, report.stripes + report.stripes_left)


def exit_code_of(report: RepairReport) -> int:
    if report.unrecoverable_count:
        return failures.UNDECODABLE
    return failures.FAILED if report.left_undone else 0
