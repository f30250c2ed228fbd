import click

from decastore import Client
from decastore_cli import output
from decastore_cli.connected import with_client
from decastore_cli.parameters import Parsed
from decastore_protocol.settings import parse_url


@click.command()
@click.option(
    "--url",
    type=Parsed("url", parse_url),
    envvar="DECASTORE_DASHBOARD_URL",
    help="Where a browser reaches the coordinator, if not where this client does.",
)
@with_client
async def command(client: Client, url: str | None) -> None:
    """Print a link that signs in to the dashboard for a day. It can only look."""
    link = await client.dashboard_link()
    if url:
        link = f"{url}/?{link.partition('?')[2]}"
    output.result({"link": link}, f"Dashboard: {link}")
