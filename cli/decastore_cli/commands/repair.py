from typing import Any, get_args

import click

from decastore import Client
from decastore.backend import load_client_settings
from decastore_cli import output
from decastore_cli.connected import with_client
from decastore_cli.parameters import DURATION, NAME, RATE
from decastore_cli.repairing import dry_run_option, exit_code_of, rate_option, stripes_bar
from decastore_cli.views.repair import show_repair
from decastore_protocol.api.reports import Minimize
from decastore_protocol.runtime.process import as_service


@click.command()
@click.option("--node", "nodes", type=NAME, multiple=True, help="Only for this node; repeatable.")
@click.option("--cluster", "clusters", type=NAME, multiple=True, help="Only for this cluster.")
@dry_run_option
@rate_option
@click.option(
    "--minimize",
    type=click.Choice(get_args(Minimize)),
    help="Keep low the chunks read, or the bytes between clusters.  [default: reads, or as set]",
)
@click.option("--watch", is_flag=True, help="Stay, as a worker, and repair whatever is lost.")
@click.option(
    "--grace", type=DURATION, help="Worker: how long a node may be silent.  [default: 10m]"
)
@click.option("--scrub-every", type=DURATION, help="Worker: 0 is never.  [default: 7d]")
@click.option("--scrub-rate", type=RATE, help="Worker: bytes checked a second.  [default: 100MB]")
@click.option("--gc-every", type=DURATION, help="Worker: 0 is never.  [default: 1h]")
@click.option("--gc-grace", type=DURATION, help="Worker: how long garbage is kept.  [default: 1h]")
@click.option("--pack-every", type=DURATION, help="Worker: 0 is never.  [default: 10m]")
@click.option(
    "--expire-every", type=DURATION, help="Worker: lifecycle rules; 0 is never.  [default: 1h]"
)
@click.option(
    "--compact-after",
    type=DURATION,
    help="Worker: how long deleted bytes may stay in a pack.  [default: 1d]",
)
@with_client
async def command(
    client: Client,
    nodes: tuple[str, ...],
    clusters: tuple[str, ...],
    dry_run: bool,
    rate: int | None,
    minimize: Minimize | None,
    watch: bool,
    **schedule: Any,
) -> int:
    """Rebuild what is missing or on a dead node, onto live nodes of the same cluster.

    Exits 4 if an object cannot be decoded now, and 1 if chunks have nowhere to go.
    """
    schedule = {name: value for name, value in schedule.items() if value is not None}
    config = click.get_current_context().params["config"]
    minimize = minimize or load_client_settings(config).minimize
    if watch:
        if dry_run:
            raise click.UsageError("A worker cannot be a dry run. Choose one.")
        await as_service(
            client.watch(nodes=nodes, clusters=clusters, rate=rate, minimize=minimize, **schedule)
        )
        output.result({"stopped": True}, lambda: None)
        return 0
    if schedule:
        raise click.UsageError(f"--{min(schedule).replace('_', '-')} is for a worker. Add --watch.")
    with stripes_bar("repair") as advance:
        report = await client.repair(
            nodes=nodes,
            clusters=clusters,
            dry_run=dry_run,
            rate=rate,
            progress=advance,
            minimize=minimize,
        )
    output.result(report, lambda: show_repair(report))
    return exit_code_of(report)
