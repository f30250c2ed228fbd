import click

from decastore import Client
from decastore.backend import load_client_settings
from decastore_cli import output
from decastore_cli.connected import with_client


@click.command()
@with_client
async def command(client: Client) -> None:
    """Print a link that signs in to the dashboard for a day. It can only look."""
    link = await client.dashboard_link()
    if published := load_client_settings(click.get_current_context().params["config"]).published:
        link = f"{published[0]}/?{link.partition('?')[2]}"
    output.result({"link": link}, f"Dashboard: {link}")
