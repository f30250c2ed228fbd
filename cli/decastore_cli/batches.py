"""What the commands that work on many objects share: their flags, and how they report."""

import click

from decastore import BulkEvent, BulkReport
from decastore_cli import failures, output
from decastore_cli.parameters import RATE
from decastore_protocol.phrases import listed, printable, quoted

MAX_NAMED_FAILURES = 1000

exclude_option = click.option(
    "--exclude",
    multiple=True,
    metavar="GLOB",
    help="Leave out what matches, such as '*.tmp' or /build/; may be repeated.",
)
dry_run_option = click.option(
    "--dry-run", is_flag=True, help="List what would be done, and change nothing."
)
jobs_option = click.option(
    "--jobs",
    type=int,
    metavar="N",
    help="Files to move at once, outside packs.  [default: 8, and one of those over 4 MiB]",
)
rate_option = click.option(
    "--rate", type=RATE, help="The most bytes of objects a second, such as 50MB."
)


def refuse_unless_recursive(**flags: object) -> None:
    """Raises if any of these flags was given, since they would have no effect on one object."""
    for name, value in flags.items():
        if value:
            raise click.UsageError(f"--{name.replace('_', '-')} works only on a folder, with -r.")


def as_folder(prefix: str) -> str:
    """Quotes a prefix for a message, with the slash that it is taken to end in."""
    return quoted(prefix if not prefix or prefix.endswith("/") else prefix + "/")


def warn_if_degraded(missing_nodes: tuple[str, ...]) -> None:
    if missing_nodes:
        output.warn(
            f"The put is degraded: {listed(missing_nodes)} took no chunks. It reads, with "
            "less to spare, until they are filled in by: decastore repair"
        )


def put_fields(report: BulkReport) -> dict[str, object]:
    """The JSON fields that say how well many objects were stored."""
    return {
        "stored_bytes": report.stored_bytes,
        "degraded": bool(report.missing_nodes),
        "missing_nodes": report.missing_nodes,
        "survives": report.survives,
    }


class Batch:
    """Prints failures and a dry run's steps as they come, and the result at the end."""

    def __init__(self, dry_run: bool) -> None:
        self._dry_run = dry_run
        self._exit_code = 0
        self._failed_count = 0
        self._failed: list[dict[str, str]] = []
        self._skipped: list[dict[str, str | None]] = []
        self._planned: list[dict[str, object]] = []

    def on_event(self, event: BulkEvent) -> None:
        if event.error:
            self.fail(event.key, event.error)
        elif event.action == "skip":
            output.warn(f"Skipped {printable(event.path or event.key)}: {event.reason}.")
            self._skipped.append({"key": event.key, "path": event.path, "reason": event.reason})
        elif self._dry_run and output.mode.json:
            names = ("action", "key", "size", "path", "to_key")
            self._planned.append({name: getattr(event, name) for name in names})
        elif self._dry_run:
            is_local = event.path and event.action == "delete"
            what = printable(event.path or "") if is_local else quoted(event.key)
            to = f" to {quoted(event.to_key)}" if event.to_key else ""
            output.say(f"Would {event.action} {what}{to}")

    def fail(self, key: str, error: Exception) -> None:
        exit_code, name, message = failures.describe(error)
        if exit_code == failures.USAGE:  # The command was right, and only this item is not.
            exit_code = failures.FAILED
        output.warn(message)
        self._exit_code = max(self._exit_code, exit_code)
        self._failed_count += 1
        if len(self._failed) < MAX_NAMED_FAILURES:
            self._failed.append({"key": key, "error": name, "message": message})

    def verb(self, done: str, to_do: str) -> str:
        """`Stored`, or in a dry run `Would store`."""
        return f"Would {to_do}" if self._dry_run else done

    def finish(self, sentence: str, **fields: object) -> int:
        """Prints the result, and returns the exit code."""
        document = fields | {
            "failed_count": self._failed_count,
            "failed": self._failed,
            "skipped": self._skipped,
            "dry_run": self._dry_run,
        }
        if self._dry_run:
            document["planned"] = self._planned
        failed = f" {self._failed_count:,} failed; see above." if self._failed_count else ""
        output.result(document, sentence + failed)
        return self._exit_code
