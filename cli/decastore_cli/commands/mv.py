import click

from decastore import Client
from decastore_cli.batches import Batch, dry_run_option, exclude_option, refuse_unless_recursive
from decastore_cli.connected import bucket_option, with_client
from decastore_cli.copying import (
    destination,
    report_all,
    report_one,
    suggesting_recursion,
    to_bucket_option,
)


@click.command()
@click.argument("key")
@click.argument("to")
@click.option("-r", "--recursive", is_flag=True, help="Move everything under KEY/ to TO/.")
@exclude_option
@dry_run_option
@bucket_option
@to_bucket_option
@with_client
async def command(
    client: Client,
    key: str,
    to: str,
    recursive: bool,
    exclude: tuple[str, ...],
    dry_run: bool,
    bucket: str,
    to_bucket: str | None,
) -> int:
    """Rename the object KEY to the key TO, or move it into TO if that ends with a slash."""
    if not recursive:
        refuse_unless_recursive(exclude=exclude, dry_run=dry_run)
        async with suggesting_recursion(client, bucket, key):
            info = await client.move(key, destination(key, to), bucket=bucket, to_bucket=to_bucket)
        return report_one("Moved", key, bucket, info)
    batch = Batch(dry_run)
    report = await client.move_prefix(
        key,
        to,
        bucket=bucket,
        to_bucket=to_bucket,
        exclude=exclude,
        dry_run=dry_run,
        on_event=batch.on_event,
    )
    return report_all(batch, batch.verb("Moved", "move"), report, to, bucket, to_bucket)
