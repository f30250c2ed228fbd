from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath

import click

from decastore_cli import output
from decastore_deploy.machines.folder import RECORD, SECRETS, Change
from decastore_deploy.machines.writing import CLIENT, HOSTS, Outcome, write_machines
from decastore_protocol.phrases import counted, listed


@click.command()
@click.argument("inventory", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    "root",
    type=click.Path(path_type=Path, file_okay=False),
    metavar="FOLDER",
    required=True,
    help="An empty folder, or that of an earlier run.",
)
@click.option("--dry-run", is_flag=True, help="Say what would change, and write nothing.")
@click.option("--new-authority", is_flag=True, help="Replace the authority and every certificate.")
@output.json_option
def command(inventory: Path, root: Path, dry_run: bool, new_authority: bool) -> None:
    """Write the settings, units, secrets and certificates of each host in an INVENTORY.

    Run again, it keeps what exists and says which hosts to update. An inventory is YAML:

    \b
      disks: [/srv/disk1, /srv/disk2, /srv/disk3]
      clusters:
        north: {north-a: 10.0.1.1}
        south: {south-a: 10.0.2.1}
        east: {east-a: 10.0.3.1}
        west: {west-a: 10.0.4.1}
    """
    is_new = not (root / RECORD).exists()
    outcome = write_machines(
        inventory, root, datetime.now(UTC), dry_run=dry_run, new_authority=new_authority
    )
    lines = [*_hosts(outcome), ""]
    if not is_new:
        lines += _changes(outcome)
    lines += outcome.notes
    lines += ["This was a dry run: nothing was written."] if dry_run else _steps(outcome, is_new)
    output.result(outcome, "\n".join(lines))


def _hosts(outcome: Outcome) -> Iterator[str]:
    rows = [("host", "cluster", "address", "runs")]
    for host in outcome.hosts:
        runs = [counted(len(host.nodes), "node"), *host.roles] if host.nodes else host.roles
        rows.append((host.name, host.cluster, host.address, ", ".join(runs) or "nothing"))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(map(str.ljust, row, widths)).rstrip()


def _changes(outcome: Outcome) -> Iterator[str]:
    groups: dict[tuple[str, str], list[Change]] = {}
    for change in outcome.changes:
        parts = PurePosixPath(change.path).parts
        owner = parts[1] if parts[0] == HOSTS else parts[0]
        groups.setdefault((owner, change.kind), []).append(change)
    for (owner, kind), changes in groups.items():
        yield f"{owner}: {kind} {listed(PurePosixPath(change.path).name for change in changes)}"
    if moved := [change for change in outcome.changes if change.set_aside]:
        aside = Path(outcome.folder, str(moved[0].set_aside).removesuffix(moved[0].path))
        yield f"Set aside in {aside}: {listed(change.path for change in moved)}"
    if not groups:
        yield "No file has changed."


def _steps(outcome: Outcome, is_new: bool) -> list[str]:
    root, steps = Path(outcome.folder), []
    if outcome.update:
        steps += [
            f"Hosts to {'set up' if is_new else 'update'}: {', '.join(outcome.update)}",
            f"Copy {root / HOSTS}/NAME to each, and run its `install` there as root.",
        ]
    if is_new:
        steps += [
            f"Then check the store with: decastore status --config {root / CLIENT}/client.yaml",
            f"Back up {root} and keep it private: {root / SECRETS} opens the whole store.",
        ]
    elif any(change.path.startswith(f"{CLIENT}/") for change in outcome.changes):
        steps.append(f"Clients need the new files in {root / CLIENT}.")
    if dates := [host.certificate_expires for host in outcome.hosts if host.certificate_expires]:
        steps.append(f"The first certificate expires on {min(dates)}. Run this again before then.")
    return steps
