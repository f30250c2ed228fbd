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
from decastore_cli.parameters import parse_metadata


@click.command()
@click.argument("key")
@click.argument("to")
@click.option("-r", "--recursive", is_flag=True, help="Copy everything under KEY/ to TO/.")
@click.option(
    "--meta",
    multiple=True,
    metavar="NAME=VALUE",
    help="Metadata in place of all the source's; may be repeated.",
)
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
    meta: tuple[str, ...],
    exclude: tuple[str, ...],
    dry_run: bool,
    bucket: str,
    to_bucket: str | None,
) -> int:
    """Copy the object KEY to the key TO, or into TO if that ends with a slash.

    Both are in the store, and the copy shares the bytes of its source.
    """
    if not recursive:
        refuse_unless_recursive(exclude=exclude, dry_run=dry_run)
        metadata = parse_metadata(meta) or None
        async with suggesting_recursion(client, bucket, key):
            info = await client.copy(
                key, destination(key, to), bucket=bucket, to_bucket=to_bucket, metadata=metadata
            )
        return report_one("Copied", key, bucket, info)
    if meta:
        raise click.UsageError("--meta works only on one object, without -r.")
    batch = Batch(dry_run)
    report = await client.copy_prefix(
        key,
        to,
        bucket=bucket,
        to_bucket=to_bucket,
        exclude=exclude,
        dry_run=dry_run,
        on_event=batch.on_event,
    )
    return report_all(batch, batch.verb("Copied", "copy"), report, to, bucket, to_bucket)
