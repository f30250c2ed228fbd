import click

from decastore import Client
from decastore_cli import output
from decastore_cli.connected import with_client
from decastore_cli.parameters import NAME
from decastore_cli.repairing import exit_code_of, rate_option, stripes_bar
from decastore_cli.views.repair import show_repair
from decastore_cli.views.status import show_health


@click.command()
@click.argument("node", type=NAME)
@rate_option
@click.option("--cancel", is_flag=True, help="Put the node back into service.")
@with_client
async def command(client: Client, node: str, rate: int | None, cancel: bool) -> int:
    """Move everything off NODE, to the other nodes of its cluster, and retire it."""
    if cancel:
        await client.undrain(node)
        news = f"Node {node} is in service. Give it data with: decastore rebalance"
        output.result({"node": node}, news)
        return 0
    with stripes_bar("drain") as advance:
        report = await client.drain(node, rate=rate, progress=advance)
    status, exit_code = await client.status(), exit_code_of(report)

    def show() -> None:
        show_repair(report)
        if not exit_code:
            output.say(f"Node {node} is drained, and can be stopped.")
        show_health(status)

    output.result(output.fields(report) | {"tolerates": status.tolerates}, show)
    return exit_code
