import click

from decastore import Client
from decastore_cli import output
from decastore_cli.connected import with_client
from decastore_cli.failures import FAILED, UNDECODABLE


@click.command()
@click.option(
    "--check",
    is_flag=True,
    help="Exit 1 if anything needs attention, and 4 if the store is unavailable.",
)
@with_client
async def command(client: Client, check: bool) -> int:
    """Ask every server, and show what the store holds and what it survives now.

    Without --check it exits 0 whatever the health.
    """
    status = await client.status()

    def show() -> None:
        from decastore_cli.views.status import show_status

        show_status(status)

    output.result(status, show)
    if check and status.needs_attention:
        return UNDECODABLE if status.health == "unavailable" else FAILED
    return 0
