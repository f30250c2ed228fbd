from functools import partial

import click

from decastore import (
    AccessDenied,
    BulkEvent,
    Client,
    DecastoreError,
    NoSpace,
    NotFound,
    Unreachable,
)
from decastore.backend import Backend
from decastore_cli.batches import Batch, dry_run_option, exclude_option, refuse_unless_recursive
from decastore_cli.connected import bucket_option, with_client
from decastore_cli.versions import bypass_option, version_option
from decastore_protocol.limits import check_bucket, check_key, check_prefix
from decastore_protocol.phrases import counted
from decastore_protocol.runtime.tasks import for_each

KEYS_AT_ONCE = 8


@click.command()
@click.argument("keys", metavar="KEY...", nargs=-1, required=True)
@click.option("-r", "--recursive", is_flag=True, help="Delete everything under KEY/.")
@click.option("--all", "everything", is_flag=True, help='Let -r take the empty KEY, "".')
@version_option
@click.option("--versions", is_flag=True, help="With -r, remove every version too, for good.")
@bypass_option
@exclude_option
@dry_run_option
@bucket_option
@with_client
async def command(
    client: Client,
    keys: tuple[str, ...],
    recursive: bool,
    everything: bool,
    version: str | None,
    versions: bool,
    bypass_governance: bool,
    exclude: tuple[str, ...],
    dry_run: bool,
    bucket: str,
) -> int:
    """Delete objects. Their space comes back with the next gc.

    A bucket with versioning keeps them behind a delete marker, unless a version is named.
    """
    if version is not None and (recursive or len(keys) > 1):
        raise click.UsageError(
            "--version takes one KEY. For all under a prefix, use -r --versions."
        )
    if bypass_governance and not (version or versions):
        raise click.UsageError("--bypass-governance needs --version, or -r --versions.")
    if recursive and "" in keys and not everything:
        raise click.UsageError(f"An empty KEY means all of bucket {bucket}. If so, add --all.")
    check_bucket(bucket)
    for key in keys:
        (check_prefix if recursive else check_key)(key)
    batch, count = Batch(dry_run), 0

    async def delete_prefix(prefix: str) -> None:
        nonlocal count
        try:
            remove = partial(client.delete_versions, bypass_governance=bypass_governance)
            report = await (remove if versions else client.delete_prefix)(
                prefix, bucket=bucket, exclude=exclude, dry_run=dry_run, on_event=batch.on_event
            )
        except NotFound as error:
            batch.fail(prefix, error)
        else:
            count += report.deleted

    async def size_of(key: str) -> int:
        if version is None:
            return (await client.stat(key, bucket=bucket)).size
        return (await Backend(client).find(bucket, key, version)).size_bytes  # Or a marker's.

    async def delete_key(key: str) -> None:
        nonlocal count
        try:
            if dry_run:
                size = await size_of(key)
                batch.on_event(BulkEvent(action="delete", key=key, size=size))
            else:
                await client.delete(
                    key, bucket=bucket, version=version, bypass_governance=bypass_governance
                )
        except DecastoreError as error:
            if len(keys) == 1 or isinstance(error, Unreachable | AccessDenied | NoSpace):
                raise
            batch.fail(key, error)
        else:
            count += 1

    if recursive:
        await for_each(keys, delete_prefix, 1)
    else:
        refuse_unless_recursive(exclude=exclude, versions=versions)
        await for_each(keys, delete_key, KEYS_AT_ONCE)
    deleted = counted(count, "version" if version or versions else "object")
    return batch.finish(f"{batch.verb('Deleted', 'delete')} {deleted}.", count=count)
