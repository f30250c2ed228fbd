import click

from decastore import Client
from decastore_cli import failures, output
from decastore_cli.connected import with_client
from decastore_cli.repairing import dry_run_option, rate_option
from decastore_protocol.config.units import format_size
from decastore_protocol.phrases import counted


@click.command()
@dry_run_option
@rate_option
@with_client
async def command(client: Client, dry_run: bool, rate: int | None) -> int:
    """Pack loose small objects, and compact every pack that has lost an object.

    A worker does this by itself. Exits 4 if an object cannot be decoded now, and 1 if the nodes
    cannot take a pack.
    """
    report = await client.pack(dry_run=dry_run, rate=rate)
    for problem in (*report.left_undone, *(each.reason for each in report.unrecoverable[:1])):
        output.warn(problem)
    sentence = (
        "Nothing was packed."
        if report.left_undone or report.unrecoverable
        else "There is nothing to pack."
    )
    if report.objects_packed:
        moved, frees = ("Would move", "would free") if dry_run else ("Moved", "frees")
        sentence = (
            f"{moved} {counted(report.objects_packed, 'object')} into "
            f"{counted(report.packs_written, 'pack')}. After its grace time, gc {frees} about "
            f"{format_size(report.bytes_freed)}."
        )
    output.result(report, sentence)
    if report.unrecoverable:
        return failures.UNDECODABLE
    return failures.FAILED if report.left_undone else 0
