import click

from decastore import Client, ReshapeReport
from decastore_cli import failures, output
from decastore_cli.connected import with_client
from decastore_cli.parameters import Parsed
from decastore_cli.progress import progress_bar, steps_on_stderr
from decastore_cli.repairing import dry_run_option, rate_option
from decastore_cli.views.reshape import show_reshape
from decastore_coding.margins.goals import SURVIVE_CHOICES, Survive
from decastore_deploy.shape import parse_clusters


@click.command()
@click.option(
    "--clusters",
    type=Parsed("names", parse_clusters),
    help="All the clusters that the store is to have, with commas.",
)
@click.option("--code", metavar="N1,K1xN2,K2", help="The product code.")
@click.option("--survive", type=click.Choice(SURVIVE_CHOICES), help="The loss to survive.")
@click.option(
    "--spread/--no-spread", default=None, help="Survive more nodes, for more reads in a repair."
)
@dry_run_option
@rate_option
@with_client
async def command(
    client: Client,
    clusters: tuple[str, ...] | None,
    code: str | None,
    survive: Survive | None,
    spread: bool | None,
    dry_run: bool,
    rate: int | None,
) -> int:
    """Change the store's clusters, code or margin while it serves, and rewrite its objects.

    What is not given stays, except that new clusters or a new margin get the cheapest code that
    will do. Start the nodes of a new cluster first. Workers share the work and the rate.

    With no option it resumes a reshape, and converts what was put during an outage.
    """
    with steps_on_stderr("decastore._reshape"), progress_bar("reshape") as advance:

        def show_progress(so_far: ReshapeReport) -> None:
            advance(so_far.bytes_read, max(so_far.bytes_read, so_far.bytes_planned))

        report = await client.reshape(
            clusters=clusters,
            code=code,
            survive=survive,
            spread=spread,
            dry_run=dry_run,
            rate=rate,
            progress=show_progress,
        )
    output.result(report, lambda: show_reshape(report))
    if report.unrecoverable_count:
        return failures.UNDECODABLE
    return 0 if report.finished or report.dry_run else failures.FAILED
