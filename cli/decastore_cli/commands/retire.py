import click

from decastore import Client
from decastore_cli import output
from decastore_cli.connected import with_client
from decastore_cli.parameters import NAME


@click.command()
@click.argument("nodes", metavar="NODE...", type=NAME, nargs=-1, required=True)
@with_client
async def command(client: Client, nodes: tuple[str, ...]) -> None:
    """Give up each NODE, which is down for good, so that gc and recovery stop waiting for it.

    Nothing is deleted, and repair rebuilds its chunks on the other nodes of its cluster. After a
    loss of the catalog, puts and deletes that only the retired nodes knew of are forgotten.
    """
    for node in nodes:
        await client.retire(node)
    lines = [f"Node {node} is retired." for node in nodes]
    output.result({"nodes": nodes}, "\n".join([*lines, *(await client.status()).notes]))
