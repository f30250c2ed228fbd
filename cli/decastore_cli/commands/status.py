import click

from decastore import Client
from decastore_cli import output
from decastore_cli.connected import with_client


@click.command()
@with_client
async def command(client: Client) -> None:
    """Ask every node, and show what the store survives now. Exits 0 whatever the health."""
    status = await client.status()

    def show() -> None:
        from decastore_cli.views.status import show_status

        show_status(status)

    output.result(status, show)
