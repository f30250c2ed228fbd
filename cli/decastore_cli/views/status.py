"""The state of a store."""

from rich.text import Text

from decastore import Status
from decastore_cli.views.drawing import draw, looks, table
from decastore_protocol.phrases import counted
from decastore_protocol.reports import Tolerance
from decastore_protocol.units import format_size

_STYLES = {"healthy": "green", "up": "green", "unavailable": "red", "down": "red"}


def show_status(status: Status) -> None:
    palette = dict(zip(status.clusters, looks(status.clusters), strict=True))
    rows = [
        (
            Text.assemble((f" {look.letter} ", look.style), f" {node.cluster}"),
            node.name,
            Text(node.state, _STYLES.get(node.state, "yellow")),
            format_size(node.free_bytes) if node.total_bytes else "",
            node.url,
        )
        for node in status.nodes
        for look in [palette[node.cluster]]
    ]
    profiles = [(p.code, f"{p.overhead:.2f}x", survival(p.tolerates)) for p in status.profiles]
    draw(
        table(["cluster", "node", "state", ">free", "url"], rows),
        "",
        table(["profile", ">storage", "survives now"], profiles),
        "",
    )
    show_health(status)


def show_health(status: Status) -> None:
    health = (status.health, f"bold {_STYLES.get(status.health, 'yellow')}")
    survives = (
        "" if status.health == "unavailable" else f" It survives {survival(status.tolerates)}."
    )
    draw(Text.assemble("The store is ", health, ".", survives), *status.notes)


def survival(tolerates: Tolerance) -> str:
    losses = ((tolerates.clusters, "cluster"), (tolerates.nodes, "node"))
    phrases = [f"any {counted(count, noun)}" for count, noun in losses if count]
    return f"the loss of {' or '.join(phrases)}" if phrases else "no further loss for certain"
