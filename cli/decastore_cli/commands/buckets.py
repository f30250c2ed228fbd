import click

from decastore import Client
from decastore_cli import output
from decastore_cli.connected import with_client
from decastore_protocol.phrases import local_time


@click.command()
@with_client
async def command(client: Client) -> None:
    """List the buckets, with the time at which each was made."""
    buckets = await client.buckets()

    def show() -> None:
        for bucket in buckets:
            output.say(f"{local_time(bucket.created)}  {bucket.name}")

    output.result({"buckets": buckets}, show)
