import click

from decastore import Client
from decastore_cli import output
from decastore_cli.connected import with_client
from decastore_cli.views.repair import show_history


@click.command()
@click.option("--limit", type=click.IntRange(1, 1000), default=100, show_default=True)
@with_client
async def command(client: Client, limit: int) -> None:
    """Show past repairs, the latest first. The JSON has each one's flows between clusters."""
    repairs = await client.traffic(limit)
    output.result({"repairs": repairs}, lambda: show_history(repairs))
