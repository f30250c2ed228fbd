import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from decastore import Client
from decastore_cli import failures, output
from decastore_cli.connected import with_client
from decastore_cli.progress import progress_bar
from decastore_protocol.api.recovery import RecoveryProgress
from decastore_protocol.config.units import format_size
from decastore_protocol.phrases import counted, local_time, quoted

LOG_PROGRESS_EVERY_S = 5.0


@click.group()
def command() -> None:
    """Back up, restore or rebuild the catalog, through a running coordinator."""


@command.command()
@click.argument("file", type=click.Path(path_type=Path))
@with_client
async def backup(client: Client, file: Path) -> None:
    """Write the catalog, as it is at one instant, to FILE. It has none of the objects' bytes."""
    info = await client.backup_catalog(file)
    output.result(info, f"Wrote {file}: the catalog of {counted(info.objects, 'object')}.")


@command.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--replace", is_flag=True, help="Even over a catalog that is in use.")
@with_client
async def restore(client: Client, file: Path, replace: bool) -> int:
    """Put the backup in FILE in place of the catalog, which then catches up with the nodes.

    Exits 1 if so many nodes are away that no object can be served until they are back.
    """
    with _recovery_bar("catch up") as advance:
        info = await client.restore_catalog(file, replace=replace, progress=advance)
    status = await client.status()
    news = (
        f"Restored the catalog of {local_time(info.made_at)}, with "
        f"{counted(info.objects, 'object')}"
        f"{'' if info.awaited else ', and caught up with what was put and deleted since'}."
    )
    output.result(info, "\n".join([news, *status.notes]))
    return failures.FAILED if status.recovery and not status.recovery.serving else 0


@command.command()
@click.option("--discard-unsealed", is_flag=True, help="Let gc free what was never committed.")
@with_client
async def rebuild(client: Client, discard_unsealed: bool) -> int:
    """Recover the catalog from the nodes. Exits 4 if too little of some object was found.

    The coordinator does the work, and goes on if this command is interrupted. Run it again to see
    how far it has got.
    """
    with _recovery_bar("rebuild") as advance:
        report = await client.rebuild_catalog(discard_unsealed=discard_unsealed, progress=advance)
    for lost in report.incomplete:
        output.warn(
            f"{quoted(lost.key)} in bucket {lost.bucket} cannot be decoded now. {lost.reason}"
        )
    lines = [
        f"The nodes hold {counted(report.objects, 'object')}, of which the catalog lacked "
        f"{report.objects_restored:,}. It learned of "
        f"{counted(report.versions_ended, 'ended version')}."
    ]
    if report.unsealed_versions and not discard_unsealed:
        lines.append(
            f"{format_size(report.unsealed_bytes)} show no sign "
            "of a commit, and are kept. With every "
            "node up, --discard-unsealed lets gc free them."
        )
    output.result(report, "\n".join([*lines, *(await client.status()).notes]))
    return failures.UNDECODABLE if report.incomplete_count else 0


@contextmanager
def _recovery_bar(label: str) -> Iterator[Callable[[RecoveryProgress], None]]:
    """Shows progress as a bar on a terminal, and elsewhere as a line every few seconds."""
    logged_at = time.monotonic()

    def show(progress: RecoveryProgress) -> None:
        nonlocal logged_at
        advance(round(100 * progress.fraction_done), 100)
        due = time.monotonic() - logged_at >= LOG_PROGRESS_EVERY_S
        if due and progress.stage == "reading" and not sys.stderr.isatty():
            logged_at = time.monotonic()
            output.warn(progress.note)

    with progress_bar(label, in_bytes=False) as advance:
        yield show
