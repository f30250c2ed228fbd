import os
import re
import sys
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path

import click

from decastore import Client, InvalidRequest, NotFound
from decastore_cli import output, streams
from decastore_cli.batches import Batch
from decastore_cli.connected import bucket_option, with_client
from decastore_cli.folders import folder_prefix, path_inside
from decastore_cli.parameters import Parsed
from decastore_cli.progress import progress_bar
from decastore_protocol.config.units import format_size
from decastore_protocol.phrases import counted, quoted


def _parse_range(text: str) -> tuple[int, int | None]:
    """Parses a byte range into an offset and a length."""
    match = re.fullmatch(r"([0-9]{0,19})-([0-9]{0,19})", text.strip())
    first, last = match.groups() if match else ("", "")
    if first and not last:
        return int(first), None
    if first and int(first) <= int(last):
        return int(first), int(last) - int(first) + 1
    if not first and last and int(last):
        return -int(last), None
    raise InvalidRequest(f"{text!r} is not a range. Write 0-99, 100- or, for the last bytes, -100.")


@click.command()
@click.argument("key")
@click.argument("file", required=False)
@click.option("-r", "--recursive", is_flag=True, help="Fetch all under KEY/ into the folder FILE.")
@click.option(
    "--range", "span", type=Parsed("a-b", _parse_range), help="Bytes A to B, both included, from 0."
)
@bucket_option
@with_client
async def command(
    client: Client,
    key: str,
    file: str | None,
    recursive: bool,
    span: tuple[int, int | None] | None,
    bucket: str,
) -> int:
    """Fetch KEY into FILE, or to stdout if it is -. The default FILE is the key's last part."""
    if recursive:
        if span or file == "-":
            raise click.UsageError("-r writes whole files into a folder: give no range, and no -.")
        root = Path(file or _file_name(key.rstrip("/")))
        return await _get_folder(client, bucket, folder_prefix(key), root)
    offset, length = span or (0, None)
    get_file = partial(client.get_file, key, bucket=bucket, offset=offset, length=length)
    if file == "-":
        if output.mode.json:
            raise click.UsageError("The object and the JSON cannot share stdout. Give a FILE.")
        streams.require_open("stdout")
        with open(sys.stdout.fileno(), "wb", buffering=0, closefd=False) as stdout:
            await get_file(stdout)
        return 0
    if not file or os.path.isdir(file) or file.endswith("/"):
        file = os.path.join(file or "", _file_name(key))
    with progress_bar("get") as advance:
        info = await get_file(file, progress=advance)
    size = len(range(info.size)[offset:][:length])
    document = output.fields(info) | {"file": file, "bytes_written": size}
    output.result(document, f"Wrote {file}: {format_size(size)}.")
    return 0


def _file_name(key: str) -> str:
    name = key.rpartition("/")[2]
    if name in ("", ".", ".."):
        raise click.UsageError(f"{quoted(key)} does not end in a file name. Give a FILE.")
    return name


async def _get_folder(client: Client, bucket: str, prefix: str, root: Path) -> int:
    batch = Batch()

    async def objects() -> AsyncIterator[tuple[str, int, None]]:
        async for found in client.list(prefix, bucket=bucket):
            yield found.key, found.size, None

    async def get_one(key: str, _: None) -> int:
        root.mkdir(parents=True, exist_ok=True)
        path = path_inside(root, key.removeprefix(prefix), key)
        size_bytes = (await client.get_file(key, path, bucket=bucket)).size
        advance(batch.size + size_bytes, None)
        return size_bytes

    with progress_bar("get") as advance:
        await batch.run(objects(), get_one)
    if not batch.count and not batch.failed:
        raise NotFound(f"No key begins with {quoted(prefix)}. See what is there: decastore ls")
    return batch.finish(
        f"Wrote {counted(batch.count, 'file')} to {root}: {format_size(batch.size)}.",
        size=batch.size,
    )
