"""What `cp` and `mv` have in common."""

from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager, suppress

import click

from decastore import BulkReport, Client, InvalidRequest, NotFound, ObjectInfo
from decastore_cli import output
from decastore_cli.batches import Batch, as_folder
from decastore_protocol.config.units import format_size
from decastore_protocol.phrases import counted, quoted

to_bucket_option = click.option(
    "--to-bucket", metavar="NAME", help="The bucket of TO, if it is not that of KEY."
)


def destination(key: str, to: str) -> str:
    """If `to` is empty or ends with a slash, it is a folder, and gets the key's last part."""
    return to + key.rpartition("/")[2] if not to or to.endswith("/") else to


@asynccontextmanager
async def suggesting_recursion(client: Client, bucket: str, key: str) -> AsyncIterator[None]:
    """If the block finds no object `key`, but there is a folder of that name, the error says so."""
    try:
        yield
    except NotFound:
        folder = key.removesuffix("/") + "/"
        with suppress(InvalidRequest):  # The key is too long to have anything under it.
            async with aclosing(client.list(folder, bucket=bucket)) as objects:
                if await anext(objects, None):
                    raise NotFound(f"{quoted(key)} is a folder, not an object. Add -r.") from None
        raise


def report_one(done: str, key: str, bucket: str, info: ObjectInfo) -> int:
    where = _in_bucket(bucket, info.bucket)
    sentence = f"{done} {quoted(key)} to {quoted(info.key)}{where}: {format_size(info.size)}."
    output.result(info, sentence)
    return 0


def report_all(
    batch: Batch, verb: str, report: BulkReport, to: str, bucket: str, to_bucket: str | None
) -> int:
    where = as_folder(to) + _in_bucket(bucket, to_bucket or bucket)
    sentence = f"{verb} {counted(report.count, 'object')} to {where}: {format_size(report.size)}."
    return batch.finish(sentence, count=report.count, size=report.size)


def _in_bucket(bucket: str, to_bucket: str) -> str:
    return "" if to_bucket == bucket else f" in bucket {to_bucket}"
