import os
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from pathlib import Path

import click

from decastore import Client, PutResult
from decastore_cli import output, streams
from decastore_cli.batches import Batch
from decastore_cli.connected import bucket_option, with_client
from decastore_cli.folders import files_under, folder_prefix
from decastore_cli.progress import progress_bar
from decastore_protocol.api.reports import Survival
from decastore_protocol.config.units import format_size
from decastore_protocol.limits import check_bucket, check_metadata, check_prefix
from decastore_protocol.phrases import counted, listed, quoted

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
@bucket_option
@with_client
async def command(
    client: Client,
    file: str,
    key: str | None,
    recursive: bool,
    meta: tuple[str, ...],
    require_full: bool,
    bucket: str,
) -> int:
    """Store FILE, or stdin if it is -, as KEY. The default KEY is the file's name."""
    if not all(pair.find("=") > 0 for pair in meta):
        raise click.UsageError("Write metadata as --meta NAME=VALUE.")
    metadata = dict(pair.split("=", 1) for pair in meta)
    if key is None:
        if file == "-":
            raise click.UsageError("Data from stdin needs a key: decastore put - KEY")
        key = os.path.basename(os.path.abspath(file))
    put_file = partial(client.put_file, bucket=bucket, metadata=metadata, require_full=require_full)
    if file != "-" and os.path.isdir(file):
        if not recursive:
            raise click.UsageError(f"{file} is a folder. Store its files with -r.")
        # A mistake in these is wrong usage, and not a failure of each file.
        check_bucket(bucket)
        check_prefix(key)
        check_metadata(metadata)
        return await _put_folder(put_file, Path(file), folder_prefix(key))
    with progress_bar("put") as advance:
        if file == "-":
            streams.require_open("stdin")
            # Unbuffered, since Python cannot exit while a thread waits inside a buffered file.
            with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as stdin:
                put = partial(
                    client.put, bucket=bucket, metadata=metadata, require_full=require_full
                )
                stored = await put(key, stdin, progress=advance)
        else:
            stored = await put_file(key, file, progress=advance)
    _warn_if_degraded(set(stored.missing_nodes))
    sizes = f"{format_size(stored.size)}, {format_size(stored.stored_bytes)} on the nodes"
    output.result(stored, f"Stored {quoted(key)}: {sizes}.{_SURVIVES[stored.survives]}")
    return 0


async def _put_folder(
    put_file: Callable[[str, Path], Awaitable[PutResult]], root: Path, prefix: str
) -> int:
    batch, stored_bytes, missing_nodes = Batch(), 0, set[str]()
    skipped: list[dict[str, str]] = []
    survivals: set[Survival | None] = set()

    def key_of(path: Path) -> str:
        return prefix if path == root else prefix + path.relative_to(root).as_posix()

    def skip(path: Path, reason: str) -> None:
        output.warn(f"Skipped {path}: {reason}.")
        skipped.append({"key": key_of(path), "path": str(path), "reason": reason})

    def fail(path: Path, error: OSError) -> None:
        batch.fail(key_of(path), error)

    async def files() -> AsyncIterator[tuple[str, int, Path]]:
        for path, size_bytes in files_under(root, skip, fail):
            yield key_of(path), size_bytes, path

    async def put_one(key: str, path: Path) -> int:
        nonlocal stored_bytes
        stored = await put_file(key, path)
        stored_bytes += stored.stored_bytes
        missing_nodes.update(stored.missing_nodes)
        survivals.add(stored.survives)
        advance(batch.size + stored.size, None)
        return stored.size

    with progress_bar("put") as advance:
        await batch.run(files(), put_one)
    _warn_if_degraded(missing_nodes)
    return batch.finish(
        f"Stored {counted(batch.count, 'file')} under {quoted(prefix)}: {format_size(batch.size)}.",
        size=batch.size,
        stored_bytes=stored_bytes,
        degraded=bool(missing_nodes),
        survives=next((each for each in _SURVIVES if each in survivals), None),  # The weakest.
        skipped=skipped,
    )


def _warn_if_degraded(missing_nodes: set[str]) -> None:
    if missing_nodes:
        output.warn(
            f"The put is degraded: {listed(sorted(missing_nodes))} took no chunks. It reads, with "
            "less to spare, until they are filled in by: decastore repair"
        )
