import os
import re
import sys
from functools import partial
from pathlib import Path

import click

from decastore import Client, InvalidRequest
from decastore_cli import output, streams
from decastore_cli.batches import (
    Batch,
    dry_run_option,
    exclude_option,
    jobs_option,
    rate_option,
    refuse_unless_recursive,
)
from decastore_cli.connected import bucket_option, with_client
from decastore_cli.parameters import Parsed
from decastore_cli.progress import progress_bar
from decastore_cli.versions import version_option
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
@version_option
@exclude_option
@dry_run_option
@jobs_option
@rate_option
@bucket_option
@with_client
async def command(
    client: Client,
    key: str,
    file: str | None,
    recursive: bool,
    span: tuple[int, int | None] | None,
    version: str | None,
    exclude: tuple[str, ...],
    dry_run: bool,
    jobs: int | None,
    rate: int | None,
    bucket: str,
) -> int:
    """Fetch KEY into FILE, or to stdout if it is -. The default FILE is the key's last part."""
    if recursive:
        if span or file == "-":
            raise click.UsageError("-r writes whole files into a folder: give no range, and no -.")
        if version:
            raise click.UsageError(
                "--version names one object. For a folder, see: decastore revert"
            )
        root = Path(file or _file_name(key.rstrip("/")))
        batch = Batch(dry_run)
        with progress_bar("get", shown=not dry_run) as advance:
            report = await client.get_folder(
                key,
                root,
                bucket=bucket,
                exclude=exclude,
                dry_run=dry_run,
                jobs=jobs,
                rate=rate,
                progress=advance,
                on_event=batch.on_event,
            )
        files = f"{counted(report.count, 'file')} to {root}: {format_size(report.size)}"
        sentence = f"{batch.verb('Wrote', 'write')} {files}."
        return batch.finish(sentence, count=report.count, size=report.size)
    refuse_unless_recursive(exclude=exclude, dry_run=dry_run)
    offset, length = span or (0, None)
    get_file = partial(
        client.get_file,
        key,
        bucket=bucket,
        offset=offset,
        length=length,
        rate=rate,
        version=version,
    )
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
