import click

from decastore import Client
from decastore_cli import output
from decastore_cli.connected import with_client
from decastore_protocol.phrases import local_time


@click.command()
@click.option("--accept", is_flag=True, help="Set it to the coordinator's time. Check that first.")
@with_client
async def command(client: Client, accept: bool) -> None:
    """Show the store's clock, by which locks end and lifecycle rules act.

    It does not follow when a coordinator's clock jumps, and stands still while none runs.
    """
    time = await client.clock(accept=accept)
    coordinator = time.now + max(0.0, time.lag_s)
    output.result(
        time,
        f"store        {local_time(coordinator - time.lag_s)}\n"
        f"coordinator  {local_time(coordinator)}",
    )
