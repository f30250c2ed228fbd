from collections.abc import AsyncIterator

import click

from decastore import Client, DecastoreError, ObjectSummary, VersionSummary
from decastore_cli import output
from decastore_cli.connected import bucket_option, with_client
from decastore_cli.versions import describe_lock
from decastore_protocol.phrases import local_time, printable

_Entry = ObjectSummary | VersionSummary | str


@click.command()
@click.argument("prefix", default="")
@click.option("--folders", is_flag=True, help="Show each folder as one line, without its objects.")
@click.option("--versions", is_flag=True, help="Show every version and delete marker, with its id.")
@click.option("--after", default="", metavar="KEY", help="Begin after this key.")
@click.option("--limit", type=click.IntRange(min=1), help="List no more than this many.")
@bucket_option
@with_client
async def command(
    client: Client,
    prefix: str,
    folders: bool,
    versions: bool,
    after: str,
    limit: int | None,
    bucket: str,
) -> None:
    """List the objects whose keys begin with PREFIX, with their time and size in bytes."""

    if folders and versions:
        raise click.UsageError("--folders and --versions cannot be combined. Choose one.")

    async def entries() -> AsyncIterator[_Entry]:
        listed, list_keys = 0, client.list_folders if folders else client.list
        list_entries = client.list_versions if versions else list_keys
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
        elif isinstance(found, VersionSummary):
            print(_version_line(found))
        else:
            print(f"{local_time(found.modified)} {found.size:>13}  {printable(found.key)}")


def _version_line(found: VersionSummary) -> str:
    size, state = "deleted" if found.marker else found.size, "latest" if found.latest else ""
    lock = describe_lock(found.retention, found.legal_hold)
    line = f"{local_time(found.modified)} {size:>13}  {found.version} {state:6}"
    return f"{line}  {printable(found.key)}{f'  ({lock})' if lock else ''}"


async def _print_document(entries: AsyncIterator[_Entry], with_folders: bool) -> None:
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
