from pathlib import Path

import click

from decastore import Client
from decastore_cli import failures, output
from decastore_cli.connected import with_client
from decastore_protocol.phrases import counted, local_time, quoted
from decastore_protocol.units import format_size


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
async def restore(client: Client, file: Path, replace: bool) -> None:
    """Put the backup in FILE in place of the catalog, whichever engine it was made from."""
    info = await client.restore_catalog(file, replace=replace)
    output.result(
        info,
        f"Restored the catalog of {local_time(info.made_at)}, "
        f"with {counted(info.objects, 'object')}.\n"
        "To catch up with what was put and deleted since, run: decastore catalog rebuild",
    )


@command.command()
@click.option("--discard-unsealed", is_flag=True, help="Let gc free what was never committed.")
@with_client
async def rebuild(client: Client, discard_unsealed: bool) -> int:
    """Recover the catalog from the nodes. Exits 4 if too little of some object was found."""
    report = await client.rebuild_catalog(discard_unsealed=discard_unsealed)
    for lost in report.incomplete:
        output.warn(f"{quoted(lost.key)} in bucket {lost.bucket} was not restored. {lost.reason}")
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
