import click

from decastore import Client, Usage
from decastore_cli import output
from decastore_cli.connected import bucket_option, with_client
from decastore_protocol.config.units import format_size
from decastore_protocol.phrases import counted, printable


@click.command()
@click.argument("prefix", default="")
@bucket_option
@with_client
async def command(client: Client, prefix: str, bucket: str) -> None:
    """Add up the objects under PREFIX/, for each folder there and in all. Parity is not counted."""
    usage = await client.usage(prefix, bucket=bucket)
    lines = [_line(folder, printable(folder.prefix)) for folder in usage.folders]
    output.result(usage, "\n".join([*lines, _line(usage, "in all")]))


def _line(usage: Usage, label: str) -> str:
    return f"{format_size(usage.size):>10} {counted(usage.objects, 'object'):>18}  {label}"
