from collections.abc import AsyncIterator

import click

from decastore import Client, DecastoreError, ObjectSummary
from decastore_cli import output
from decastore_cli.connected import bucket_option, with_client
from decastore_protocol.phrases import local_time, printable


@click.command()
@click.argument("prefix", default="")
@click.option("--after", default="", metavar="KEY", help="Begin after this key.")
@click.option("--limit", type=click.IntRange(min=1), help="List no more than this many.")
@bucket_option
@with_client
async def command(client: Client, prefix: str, after: str, limit: int | None, bucket: str) -> None:
    """List the objects whose keys begin with PREFIX, with their time and size in bytes."""

    async def objects() -> AsyncIterator[ObjectSummary]:
        listed = 0
        async for found in client.list(prefix, bucket=bucket, after=after):
            yield found
            if (listed := listed + 1) == limit:
                return

    if output.mode.json:
        await _print_document(objects())
    else:
        async for found in objects():
            print(f"{local_time(found.modified)} {found.size:>13}  {printable(found.key)}")


async def _print_document(objects: AsyncIterator[ObjectSummary]) -> None:
    """Prints the JSON as objects arrive, in constant memory. It stays valid if the listing
    fails.
    """
    found = await anext(objects, None)
    output.mode.document_begun = True
    print('{"objects": [', end="")
    try:
        separator = "\n  "
        while found:
            print(separator + output.as_json(found), end="")
            found, separator = await anext(objects, None), ",\n  "
    except DecastoreError as error:
        print(f'\n], "error": "{error.code}", "message": {output.as_json(str(error))}}}')
        raise
    print("\n]}")
