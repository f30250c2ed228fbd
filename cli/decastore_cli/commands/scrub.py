import click

from decastore import Client, ScrubReport
from decastore_cli import output
from decastore_cli.connected import with_client
from decastore_cli.progress import progress_bar
from decastore_cli.repairing import dry_run_option, exit_code_of, rate_option
from decastore_cli.views.repair import show_repair
from decastore_protocol.config.units import format_size
from decastore_protocol.phrases import counted, listed, quoted


@click.command()
@dry_run_option
@rate_option
@with_client
async def command(client: Client, dry_run: bool, rate: int | None) -> int:
    """Have each node check its chunks, set aside what is bad, and repair it."""
    with progress_bar("scrub") as advance:
        report = await client.scrub(dry_run=dry_run, rate=rate, progress=advance)
    if report.unreachable:
        output.warn(f"Not checked, since they did not answer: {listed(report.unreachable)}.")
    output.result(report, lambda: _show(report))
    return exit_code_of(report.repair) if report.repair else 0


def _show(report: ScrubReport) -> None:
    for found in report.findings:
        what = f"stripe {found.stripe}, chunks {listed(map(str, found.positions))}"
        output.say(
            f"{found.kind} on {found.node}: {quoted(found.key)} in bucket {found.bucket}, "
            f"{what if found.positions else 'its seal'}"
        )
    output.say(
        f"Checked {format_size(report.bytes_checked)} in {counted(report.stripes, 'stripe')}: "
        f"{report.corrupt:,} corrupt, {report.missing:,} missing."
    )
    if report.repair and (report.repair.chunks_read or exit_code_of(report.repair)):
        show_repair(report.repair)
