import os
import sys
from pathlib import Path
from typing import IO

import click

from decastore import BulkReport, Client
from decastore_cli import output, streams
from decastore_cli.batches import (
    Batch,
    as_folder,
    dry_run_option,
    exclude_option,
    jobs_option,
    put_fields,
    rate_option,
    refuse_unless_recursive,
    warn_if_degraded,
)
from decastore_cli.connected import bucket_option, with_client
from decastore_cli.parameters import parse_metadata
from decastore_cli.progress import progress_bar
from decastore_protocol.api.reports import Survival
from decastore_protocol.config.units import format_size
from decastore_protocol.phrases import counted, quoted

_SURVIVES: dict[Survival | None, str] = {
    None: "",
    "nothing": " It survives no further loss for certain.",
    "node": " It survives the loss of a node.",
    "cluster": " It survives the loss of a cluster.",
    "cluster+node": " It survives the loss of a cluster and a node.",
    "2-clusters": " It survives the loss of two clusters.",
}


@click.command()
@click.argument("file")
@click.argument("key", required=False)
@click.option(
    "-r", "--recursive", is_flag=True, help="Store a folder's files under the prefix KEY."
)
@click.option("--meta", multiple=True, metavar="NAME=VALUE", help="Metadata; may be repeated.")
@click.option("--require-full", is_flag=True, help="Refuse unless every chunk can be stored.")
@click.option(
    "--encrypt", is_flag=True, help="Encrypt it, even if the bucket does not ask for that."
)
@exclude_option
@dry_run_option
@jobs_option
@rate_option
@bucket_option
@with_client
async def command(
    client: Client,
    file: str,
    key: str | None,
    recursive: bool,
    meta: tuple[str, ...],
    require_full: bool,
    encrypt: bool,
    exclude: tuple[str, ...],
    dry_run: bool,
    jobs: int | None,
    rate: int | None,
    bucket: str,
) -> int:
    """Store FILE, or stdin if it is -, as KEY. The default KEY is the file's name."""
    metadata = parse_metadata(meta)
    if key is None:
        if file == "-":
            raise click.UsageError("Data from stdin needs a key: decastore put - KEY")
        key = os.path.basename(os.path.abspath(file))
    if file != "-" and os.path.isdir(file):
        if not recursive:
            raise click.UsageError(f"{file} is a folder. Store its files with -r.")
        batch = Batch(dry_run)
        with progress_bar("put", shown=not dry_run) as advance:
            report = await client.put_folder(
                key,
                Path(file),
                bucket=bucket,
                metadata=metadata,
                require_full=require_full,
                encrypt=encrypt,
                exclude=exclude,
                dry_run=dry_run,
                jobs=jobs,
                rate=rate,
                progress=advance,
                on_event=batch.on_event,
            )
        return _finish_folder(batch, report, key)
    if recursive and file != "-":
        os.stat(file)  # A mistyped folder is reported as missing, whatever the other flags.
    refuse_unless_recursive(exclude=exclude, dry_run=dry_run)
    with _opened(file) as data, progress_bar("put") as advance:
        stored = await client.put(
            key,
            data,
            bucket=bucket,
            metadata=metadata,
            require_full=require_full,
            encrypt=encrypt,
            rate=rate,
            progress=advance,
        )
    warn_if_degraded(stored.missing_nodes)
    sizes = f"{format_size(stored.size)}, {format_size(stored.stored_bytes)} on the nodes"
    output.result(stored, f"Stored {quoted(key)}: {sizes}.{_SURVIVES[stored.survives]}")
    return 0


def _opened(file: str) -> IO[bytes]:
    """Unbuffered, since Python cannot exit while a thread waits inside a buffered file."""
    if file != "-":
        return open(file, "rb", buffering=0)
    streams.require_open("stdin")
    return open(sys.stdin.fileno(), "rb", buffering=0, closefd=False)


def _finish_folder(batch: Batch, report: BulkReport, prefix: str) -> int:
    warn_if_degraded(report.missing_nodes)
    files = f"{counted(report.count, 'file')} under {as_folder(prefix)}"
    return batch.finish(
        f"{batch.verb('Stored', 'store')} {files}: {format_size(report.size)}.",
        count=report.count,
        size=report.size,
        **put_fields(report),
    )
