from collections.abc import AsyncIterator

import click

from decastore import Client, DecastoreError, ObjectSummary
from decastore_cli import output
from decastore_cli.connected import bucket_option, with_client
from decastore_protocol.phrases import local_time, printable


@click.command()
@click.argument("prefix", default="")
@click.option("--folders", is_flag=True, help="Show each folder as one line, without its objects.")
@click.option("--after", default="", metavar="KEY", help="Begin after this key.")
@click.option("--limit", type=click.IntRange(min=1), help="List no more than this many.")
@bucket_option
@with_client
async def command(
    client: Client, prefix: str, folders: bool, after: str, limit: int | None, bucket: str
) -> None:
    """List the objects whose keys begin with PREFIX, with their time and size in bytes."""

    async def entries() -> AsyncIterator[ObjectSummary | str]:
        listed, list_entries = 0, client.list_folders if folders else client.list
        async for found in list_entries(prefix, bucket=bucket, after=after):
            yield found
            if (listed := listed + 1) == limit:
                return

    if output.mode.json:
        await _print_document(entries(), folders)
        return
    async for found in entries():
        if isinstance(found, str):
            print(f"{'folder':>33}  {printable(found)}")
        else:
            print(f"{local_time(found.modified)} {found.size:>13}  {printable(found.key)}")


async def _print_document(entries: AsyncIterator[ObjectSummary | str], with_folders: bool) -> None:
    """Prints the JSON as objects arrive, and holds back only the names of folders.

    It stays valid if the listing fails.
    """
    found = await anext(entries, None)
    folders: list[str] = []
    output.mode.document_begun = True
    print('{"objects": [', end="")

    def end(**fields: object) -> None:
        fields = {"folders": folders, **fields} if with_folders else fields
        members = (f', "{name}": {output.as_json(value)}' for name, value in fields.items())
        print(f"\n]{''.join(members)}}}")

    try:
        separator = "\n  "
        while found:
            if isinstance(found, str):
                folders.append(found)
            else:
                print(separator + output.as_json(found), end="")
                separator = ",\n  "
            found = await anext(entries, None)
    except DecastoreError as error:
        end(error=error.code, message=str(error))
        raise
    end()
