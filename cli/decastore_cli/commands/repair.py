import click

from decastore import Client
from decastore_cli import output
from decastore_cli.connected import with_client
from decastore_cli.parameters import DURATION, NAME
from decastore_cli.repairing import dry_run_option, exit_code_of, rate_option, stripes_bar
from decastore_cli.views.repair import show_repair
from decastore_protocol.process import as_service


@click.command()
@click.option("--node", "nodes", type=NAME, multiple=True, help="Only for this node; repeatable.")
@click.option("--cluster", "clusters", type=NAME, multiple=True, help="Only for this cluster.")
@dry_run_option
@rate_option
@click.option("--watch", is_flag=True, help="Stay, as a worker, and repair whatever is lost.")
@click.option(
    "--grace",
    type=DURATION,
    default="10m",
    show_default=True,
    help="How long the worker waits for a silent node before it gives it up.",
)
@with_client
async def command(
    client: Client,
    nodes: tuple[str, ...],
    clusters: tuple[str, ...],
    dry_run: bool,
    rate: int | None,
    watch: bool,
    grace: float,
) -> int:
    """Rebuild what is missing or on a dead node, onto live nodes of the same cluster.

    Exits 4 if an object cannot be decoded now, and 1 if chunks have nowhere to go.
    """
    if watch:
        if dry_run:
            raise click.UsageError("A worker cannot be a dry run. Choose one.")
        await as_service(client.watch(nodes=nodes, clusters=clusters, grace=grace, rate=rate))
        output.result({"stopped": True}, lambda: None)
        return 0
    _refuse_worker_options("grace")
    with stripes_bar("repair") as advance:
        report = await client.repair(
            nodes=nodes, clusters=clusters, dry_run=dry_run, rate=rate, progress=advance
        )
    output.result(report, lambda: show_repair(report))
    return exit_code_of(report)


def _refuse_worker_options(*names: str) -> None:
    for name in names:
        source = click.get_current_context().get_parameter_source(name)
        if source is not click.core.ParameterSource.DEFAULT:
            raise click.UsageError(f"--{name.replace('_', '-')} is for a worker. Add --watch.")
