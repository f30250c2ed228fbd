import click

from decastore import Client
from decastore_cli import failures, output
from decastore_cli.connected import with_client
from decastore_cli.repairing import dry_run_option
from decastore_protocol.phrases import counted


@click.command()
@dry_run_option
@with_client
async def command(client: Client, dry_run: bool) -> int:
    """Apply the lifecycle rules of all buckets now. A worker does this by itself."""
    report = await client.expire(dry_run=dry_run)
    for problem in report.left_undone:
        output.warn(problem)
    verbs = ("Would expire", "remove", "abort") if dry_run else ("Expired", "removed", "aborted")
    sentence = (
        f"{verbs[0]} {counted(report.objects_expired, 'object')}, {verbs[1]} "
        f"{counted(report.versions_removed, 'version')} and {verbs[2]} "
        f"{counted(report.uploads_aborted, 'upload')}."
    )
    if report.locked:
        sentence += f" Locks keep {counted(report.locked, 'more version')}."
    output.result(report, sentence)
    return failures.FAILED if report.left_undone else 0
