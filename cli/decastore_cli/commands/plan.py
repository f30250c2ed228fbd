from dataclasses import asdict
from typing import Any

import click

from decastore_cli import output
from decastore_cli.commands.code.survival import (
    describe_after_cluster,
    describe_tolerance,
    survival_fields,
)
from decastore_cli.parameters import DURATION, RATE, Parsed
from decastore_cli.views.drawing import draw, table
from decastore_coding.errors import InvalidCode
from decastore_coding.margins.goals import SURVIVE_CHOICES
from decastore_coding.planning.durability import MODEL, Site
from decastore_coding.planning.ranking import advise
from decastore_coding.planning.schemes import Scheme
from decastore_coding.planning.traffic import repair_traffic
from decastore_coding.planning.verdicts import Candidate
from decastore_protocol.config.units import parse_size
from decastore_protocol.limits import default_clusters


def _parse_number(text: str) -> float:
    """Parses a number written as `1.5`, `1.5x` or `2%`."""
    try:
        return float(text.strip().rstrip("x%")) / (100 if text.strip().endswith("%") else 1)
    except ValueError:
        raise InvalidCode(f"{text!r} is not a number. Write it like 1.5, 0.02 or 2%.") from None


_NUMBER = Parsed("number", _parse_number)


@click.command(context_settings={"show_default": True})
@click.option("--clusters", type=int, default=4)
@click.option("--nodes", type=int, default=3, help="In each cluster.")
@click.option(
    "--survive",
    type=click.Choice(SURVIVE_CHOICES),
    default="cluster",
    help="The loss that a scheme must survive.",
)
@click.option(
    "--budget", "max_overhead", type=_NUMBER, default="1.5x", help="Bytes stored per byte."
)
@click.option("--node-failures", type=_NUMBER, default="2%", help="Of nodes, a year.")
@click.option(
    "--cluster-failures", type=_NUMBER, default="1%", help="Of clusters destroyed, a year."
)
@click.option("--node-size", "node_bytes", type=Parsed("size", parse_size), default="8TB")
@click.option(
    "--repair-rate", type=RATE, default="100MB", help="Read a second, for each lost node."
)
@click.option(
    "--node-replacement",
    "node_replacement_s",
    type=DURATION,
    default="1h",
    help="Until its repair starts.",
)
@click.option("--cluster-replacement", "cluster_replacement_s", type=DURATION, default="7d")
@output.json_option
def command(**given: Any) -> None:
    """Rank product codes beside Reed-Solomon, a locally repairable code and replication."""
    site = Site(**given)
    advice = advise(site)
    chosen = advice.choice.scheme
    settings, flags = _settings_and_flags(site, chosen)
    traffic = repair_traffic(chosen)
    document = {
        "candidates": list(map(_describe, advice.candidates)),
        "recommended": {
            "code": str(chosen.code),
            "spread": chosen.spread,
            "survive": chosen.designed_for,
        },
        "reed_solomon_is_better": advice.reed_solomon_is_better,
        "verdict": advice.verdict,
        "settings": settings,
        "flags": flags,
        "model": MODEL,
        "repair_traffic": list(map(asdict, traffic)),
    }
    headings = [
        "scheme",
        ">storage",
        "survives any",
        "after a cluster",
        ">node reads",
        ">across",
        ">cluster reads",
        ">yearly loss",
    ]
    output.result(
        document,
        lambda: draw(
            table(headings, map(_row, advice.candidates)),
            "",
            "After a cluster is what more can be lost while any one cluster is down.",
            "Reads are per rebuilt chunk; across is the part of a node's "
            "that crosses clusters, as all of a cluster's do.",
            f"Model: {MODEL}",
            "",
            advice.verdict,
            "",
            f"Repairs of {chosen.name}, in chunks for each rebuilt, from a sample of its nodes:",
            table(
                ["lost", "--minimize", ">read from disks", ">crossing clusters"],
                ([t.loss, t.minimize, f"{t.reads:.2f}", f"{t.crossing:.2f}"] for t in traffic),
            ),
            "",
            f"decastore stores product codes. For {chosen.name}, the coordinator's settings are:",
            *(f"  {line}" for line in settings.splitlines()),
            f"Try it with: decastore up --dir store {flags}",
        ),
    )


def _settings_and_flags(site: Site, chosen: Scheme) -> tuple[str, str]:
    """How to get this scheme: as the coordinator's settings, and as flags of `decastore up`."""
    settings = f"clusters: [{', '.join(default_clusters(site.clusters))}]\ncode: {chosen.code}\n"
    flags = f"--clusters {site.clusters} --nodes {site.nodes} --code {chosen.code}"
    if chosen.spread:
        settings += "spread: true\n"
        flags += " --spread"
    if chosen.designed_for != "cluster":
        settings += f"survive: {chosen.designed_for}\nnodes: {site.nodes}\n"
        flags += f" --survive {chosen.designed_for}"
    return settings, flags


def _describe(candidate: Candidate) -> dict[str, object]:
    scheme = candidate.scheme
    return {
        "family": scheme.family,
        "name": scheme.name,
        "overhead": scheme.overhead,
        "within_budget": candidate.within_budget,
        "survives_enough": candidate.survives_enough,
        **survival_fields(scheme),
        "yearly_loss": candidate.yearly_loss,
    }


def _row(candidate: Candidate) -> list[str]:
    scheme = candidate.scheme
    return [
        scheme.name + ("" if candidate.within_budget else " (over budget)"),
        f"{scheme.overhead:.2f}x",
        describe_tolerance(scheme),
        describe_after_cluster(scheme),
        *(
            f"{reads:.2f}"
            for reads in (scheme.node_reads, scheme.node_reads_across, scheme.cluster_reads)
        ),
        f"{candidate.yearly_loss:.1e}",
    ]
