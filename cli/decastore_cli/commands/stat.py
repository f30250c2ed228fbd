import click

from decastore import Client
from decastore_cli import output
from decastore_cli.connected import bucket_option, with_client
from decastore_cli.versions import describe_lock, version_option
from decastore_protocol.config.units import format_size
from decastore_protocol.phrases import local_time, printable


@click.command()
@click.argument("key")
@version_option
@bucket_option
@with_client
async def command(client: Client, key: str, version: str | None, bucket: str) -> None:
    """Describe the object KEY: its size, version, profile and metadata."""
    info = await client.stat(key, bucket=bucket, version=version)
    lock = describe_lock(info.retention, info.legal_hold)
    packed = ", in a pack" if info.packed else ""
    lines = [
        ("key", info.key),
        ("bucket", info.bucket),
        ("size", f"{info.size} ({format_size(info.size)})"),
        ("modified", local_time(info.modified)),
        ("version", info.version),
        ("profile", f"{info.profile}, {format_size(info.stored_bytes)} of chunks{packed}"),
        ("encrypted", "yes" if info.encrypted else "no"),
        *([("lock", lock)] if lock else []),
        *(("meta", f"{name}={value}") for name, value in info.metadata.items()),
    ]
    output.result(info, "\n".join(f"{name:9} {printable(value)}" for name, value in lines))
