import re

import click

from decastore import Client
from decastore_cli.batches import Batch, dry_run_option, exclude_option
from decastore_cli.connected import bucket_option, with_client
from decastore_cli.parameters import Parsed
from decastore_cli.versions import parse_time
from decastore_protocol.phrases import counted, local_time

_ENDS_IN_SECONDS = re.compile(r"[T ]\d\d:\d\d:\d\d(?![.,\d])")


def _parse_moment(text: str) -> float:
    """A whole second is taken to its end, so it includes the versions that `ls` shows in it."""
    return parse_time(text) + (0.999999 if _ENDS_IN_SECONDS.search(text) else 0)


@click.command()
@click.argument("prefix")
@click.option(
    "--to",
    "time",
    type=Parsed("time", _parse_moment),
    required=True,
    help="Such as '2031-05-04 17:30:00', 2031-05-04T17:30Z or '2h ago'.",
)
@exclude_option
@dry_run_option
@bucket_option
@with_client
async def command(
    client: Client, prefix: str, time: float, exclude: tuple[str, ...], dry_run: bool, bucket: str
) -> int:
    """Bring the key PREFIX and all under PREFIX/ back to how they were at a time.

    It adds copies and delete markers, so it loses nothing and can itself be reverted. An empty
    PREFIX is the whole bucket.
    """
    batch = Batch(dry_run)
    report = await client.revert(
        prefix, time, bucket=bucket, exclude=exclude, dry_run=dry_run, on_event=batch.on_event
    )
    return batch.finish(
        f"{batch.verb('Restored', 'restore')} {counted(report.count, 'object')} as of "
        f"{local_time(time)}, and {batch.verb('deleted', 'delete').lower()} {report.deleted:,} "
        f"that did not exist then; {report.unchanged:,} unchanged.",
        restored=report.count,
        deleted=report.deleted,
        unchanged=report.unchanged,
    )
