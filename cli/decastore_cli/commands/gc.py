import click

from decastore import Client
from decastore_cli import output
from decastore_cli.connected import with_client
from decastore_cli.parameters import DURATION
from decastore_cli.repairing import dry_run_option
from decastore_protocol.config.units import format_size
from decastore_protocol.phrases import counted, listed


@click.command()
@click.option(
    "--grace",
    type=DURATION,
    default="1h",
    show_default=True,
    help="Keep newer garbage, for readers in flight. A plain number is seconds.",
)
@click.option(
    "--audit/--no-audit",
    default=None,
    help="Also list every file on the nodes, to find surplus.  [default: when one is due]",
)
@dry_run_option
@with_client
async def command(client: Client, grace: float, audit: bool | None, dry_run: bool) -> None:
    """Free overwritten, deleted, abandoned and surplus shards."""
    report = await client.gc(grace=grace, dry_run=dry_run, audit=audit)
    if report.unreachable:
        output.warn(
            f"Left for a later gc, since they did not answer: {listed(report.unreachable)}."
        )
    if report.bytes_waiting and (recovery := (await client.status()).recovery):
        output.warn(recovery.note)
    if report.shards_unknown:
        output.warn(
            f"Kept {format_size(report.bytes_unknown)} that the catalog knows nothing of. If it "
            "was lost or set back, run: decastore catalog rebuild"
        )
    freed = f"{format_size(report.bytes_freed)} in {counted(report.shards_freed, 'shard')}"
    lines = [f"{'Would free' if dry_run else 'Freed'} {freed}."]
    if report.bytes_waiting:
        lines.append(
            f"{format_size(report.bytes_waiting)} more must wait, for the grace time (see --grace) "
            "or for another copy to be verified."
        )
    output.result(report, "\n".join(lines))
