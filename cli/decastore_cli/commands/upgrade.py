import click

from decastore import Client
from decastore_cli import output
from decastore_cli.connected import with_client


@click.command()
@with_client
async def command(client: Client) -> None:
    """Turn format 2 on, which packs, reshapes and the protection of puts during an outage need.

    Run it once every node and coordinator is of this release. It moves no data and can be repeated.
    Servers of the first release can no longer run on the store. Its clients keep working, but
    cannot read an object once it is packed. On a new store, only this lets theirs be packed.
    """
    form = await client.upgrade()
    output.result({"format": form}, f"The store is of format {form}.")
