import click

from decastore import Client
from decastore_cli import output
from decastore_cli.connected import with_client
from decastore_cli.repairing import dry_run_option, exit_code_of, rate_option, stripes_bar
from decastore_cli.views.repair import show_repair


@click.command()
@dry_run_option
@rate_option
@with_client
async def command(client: Client, dry_run: bool, rate: int | None) -> int:
    """Copy the fewest chunks that spread data onto new nodes and restore the tolerance.

    The old copies stay until the next gc.
    """
    with stripes_bar("rebalance") as advance:
        report = await client.rebalance(dry_run=dry_run, rate=rate, progress=advance)
    output.result(report, lambda: show_repair(report))
    return exit_code_of(report)
