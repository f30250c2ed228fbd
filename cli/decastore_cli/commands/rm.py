from collections.abc import AsyncIterator

import click

from decastore import Client, NotFound
from decastore_cli.batches import Batch
from decastore_cli.connected import bucket_option, with_client
from decastore_cli.folders import folder_prefix
from decastore_protocol.limits import check_bucket, check_key, check_prefix
from decastore_protocol.phrases import counted, quoted


@click.command()
@click.argument("keys", metavar="KEY...", nargs=-1, required=True)
@click.option("-r", "--recursive", is_flag=True, help="Delete everything under KEY/.")
@click.option("--all", "everything", is_flag=True, help='Let -r take the empty KEY, "".')
@bucket_option
@with_client
async def command(
    client: Client, keys: tuple[str, ...], recursive: bool, everything: bool, bucket: str
) -> int:
    """Delete objects. Their space comes back with the next gc."""
    if recursive and "" in keys and not everything:
        raise click.UsageError(f"An empty KEY means all of bucket {bucket}. If so, add --all.")
    check_bucket(bucket)
    for key in keys:
        (check_prefix if recursive else check_key)(key)
    batch = Batch()

    async def doomed() -> AsyncIterator[tuple[str, int, None]]:
        for key in keys:
            if not recursive:
                yield key, 0, None
                continue
            prefix, found = folder_prefix(key), None
            async for found in client.list(prefix, bucket=bucket):
                yield found.key, 0, None
            if found is None:
                batch.fail(key, NotFound(f"No key begins with {quoted(prefix)}. See: decastore ls"))

    async def delete(key: str, _: None) -> int:
        await client.delete(key, bucket=bucket)
        return 0

    if len(keys) == 1 and not recursive:
        await delete(keys[0], None)
        batch.count = 1
    else:
        await batch.run(doomed(), delete)
    return batch.finish(f"Deleted {counted(batch.count, 'object')}.")
