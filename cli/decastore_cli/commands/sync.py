from functools import partial

import click

from decastore import BulkReport, Client
from decastore_cli import output
from decastore_cli.batches import (
    Batch,
    dry_run_option,
    exclude_option,
    jobs_option,
    put_fields,
    rate_option,
    warn_if_degraded,
)
from decastore_cli.connected import bucket_option, with_client
from decastore_cli.progress import progress_bar
from decastore_protocol.config.units import format_size
from decastore_protocol.phrases import counted


@click.command()
@click.argument("source")
@click.argument("destination")
@click.option("--get", is_flag=True, help="Fetch: SOURCE is a prefix, and DESTINATION a folder.")
@click.option("--delete", is_flag=True, help="Then delete from DESTINATION what SOURCE lacks.")
@click.option("--all", "everything", is_flag=True, help='Let --delete take the empty prefix, "".')
@click.option("--require-full", is_flag=True, help="Refuse unless every chunk can be stored.")
@click.option("--encrypt", is_flag=True, help="Encrypt files, even if the bucket does not.")
@exclude_option
@dry_run_option
@jobs_option
@rate_option
@bucket_option
@with_client
async def command(
    client: Client,
    source: str,
    destination: str,
    get: bool,
    delete: bool,
    everything: bool,
    require_full: bool,
    encrypt: bool,
    exclude: tuple[str, ...],
    dry_run: bool,
    jobs: int | None,
    rate: int | None,
    bucket: str,
) -> int:
    """Make DESTINATION match SOURCE, and keep modification times and modes.

    \b
      decastore sync FOLDER PREFIX         stores a folder
      decastore sync --get PREFIX FOLDER   fetches one

    Only files that differ in size or time are transferred, so a sync that was cut resumes.
    """
    if get and (require_full or encrypt):
        flag = "--encrypt" if encrypt else "--require-full"
        raise click.UsageError(f"{flag} has no effect on --get, which stores nothing.")
    if delete and not get and not destination and not everything:
        raise click.UsageError(
            f"With an empty prefix, --delete covers all of bucket {bucket}. If so, add --all."
        )
    if get:
        sync = partial(client.sync_to_folder, source, destination)
    else:
        sync = partial(
            client.sync_from_folder, destination, source, require_full=require_full, encrypt=encrypt
        )
    batch = Batch(dry_run)
    with progress_bar("sync", shown=not dry_run) as advance:
        report = await sync(
            bucket=bucket,
            delete=delete,
            exclude=exclude,
            dry_run=dry_run,
            jobs=jobs,
            rate=rate,
            progress=advance,
            on_event=batch.on_event,
        )
    warn_if_degraded(report.missing_nodes)
    if report.deletes_withheld:
        output.warn(
            f"Kept {counted(report.deletes_withheld, 'file' if get else 'object')} that --delete "
            "would remove, since something failed. Fix or exclude that, and sync again."
        )
    verb = batch.verb("Fetched", "fetch") if get else batch.verb("Stored", "store")
    return batch.finish(
        f"{verb} {counted(report.count, 'file')}: {format_size(report.size)}. "
        f"{_others(report, dry_run)}.",
        transferred=report.count,
        size=report.size,
        unchanged=report.unchanged,
        updated=report.updated,
        deleted=report.deleted,
        deletes_withheld=report.deletes_withheld,
        **({} if get else put_fields(report)),
    )


def _others(report: BulkReport, dry_run: bool) -> str:
    parts = [f"{report.unchanged:,} unchanged"]
    if report.updated:
        parts.append(f"{report.updated:,} with a new mode")
    if report.deleted:
        parts.append(f"{report.deleted:,} {'to delete' if dry_run else 'deleted'}")
    return ", ".join(parts)
