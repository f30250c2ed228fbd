"""Shows the status of a store."""

from collections.abc import Iterator

from rich.text import Text

from decastore import Status
from decastore_cli.views.drawing import draw, looks, table
from decastore_protocol.api.reports import Tolerance
from decastore_protocol.api.status import LastRun
from decastore_protocol.config.units import format_size
from decastore_protocol.phrases import counted, local_time, printable

_STYLES = dict.fromkeys(["healthy", "up", "running"], "green") | dict.fromkeys(
    ["unavailable", "down", "failing", "silent"], "red"
)
_TIME_UNITS_S = (("day", 86400), ("hour", 3600), ("minute", 60))


def show_status(status: Status) -> None:
    clusters = tuple(dict.fromkeys([*status.clusters, *(node.cluster for node in status.nodes)]))
    palette = dict(zip(clusters, looks(clusters), strict=True))
    rows = [
        (
            Text.assemble((f" {look.letter} ", look.style), f" {node.cluster}"),
            node.name,
            _state(node.state),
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
    if status.coordinators is None:
        draw("This coordinator is of the first release, and reports only nodes and data.", "")
    else:
        draw(table(["server", "name", "cluster", "state", ""], _server_rows(status)), "")
        draw(*_facts(status), "")
    show_health(status)


def _server_rows(status: Status) -> Iterator[tuple[str | Text, ...]]:
    for each in status.coordinators or ():
        yield "coordinator", printable(each.name), each.cluster or "", _state(each.state), each.url
    for member in status.etcd_members or ():
        kind, name = printable(f"etcd {member.version}"), printable(member.name)
        yield kind, name, member.cluster or "", _state(member.state), printable(member.url)
    for worker in status.workers or ():
        when = f"started {local_time(worker.started_at)}"
        if worker.state != "running" and worker.silent_s is not None:
            when = f"last heard {_ago(worker.silent_s)}"
        yield "worker", printable(worker.host), "", _state(worker.state), when


def _facts(status: Status) -> Iterator[str]:
    used = "not counted yet"
    if status.objects is not None and status.used_bytes is not None:
        used = f"{format_size(status.used_bytes)} in {counted(status.objects, 'object')}"
        if status.counted_s_ago:
            used += f", counted {_ago(status.counted_s_ago)}"
    yield f"Used:       {used}"
    usable = "not known yet"
    if status.usable_bytes is not None:
        usable = f"{format_size(status.usable_bytes)} more"
        usable += ", on a disk that the nodes share" if status.shared_disk else ""
    yield f"Usable:     {usable}"
    if shape := status.shape:
        spread = ", spread" if shape.spread else ""
        reshaping = "; being reshaped" if status.reshaping else ""
        yield (
            f"Shape:      {shape.code}{spread} on {counted(len(shape.clusters), 'cluster')}, to "
            f"survive {shape.survive}{reshaping}"
        )
        upgrade = ". Turn on format 2 with: decastore upgrade" if status.format == 1 else ""
        yield f"Format:     {status.format}{upgrade}"
    yield f"Catalog:    {printable(status.catalog or '')}"
    if not status.workers:
        yield "Workers:    none is known. Without one, repair, scrub and gc run only by hand."
    yield f"Last scrub: {_last_run(status.last_scrub)}"
    yield f"Last gc:    {_last_run(status.last_gc)}"


def _last_run(run: LastRun | None) -> str:
    if run is None:
        return "never"
    age = "by a clock that was ahead" if run.age_s is None else _ago(run.age_s)
    return f"{local_time(run.finished_at)}, {age}"


def _ago(age_s: float) -> str:
    for unit, unit_s in _TIME_UNITS_S:
        if age_s >= 2 * unit_s:
            return f"{counted(int(age_s // unit_s), unit)} ago"
    return f"{counted(int(age_s), 'second')} ago"


def _state(state: str) -> Text:
    return Text(state, _STYLES.get(state, "yellow"))


def show_health(status: Status) -> None:
    health = (status.health, f"bold {_STYLES.get(status.health, 'yellow')}")
    survives = (
        "" if status.health == "unavailable" else f" It survives {survival(status.tolerates)}."
    )
    draw(Text.assemble("The store is ", health, ".", survives), *status.notes)


def survival(tolerates: Tolerance) -> str:
    losses = ((tolerates.clusters, "cluster"), (tolerates.nodes, "node"))
    phrases = [f"any {counted(count, noun)}" for count, noun in losses if count]
    if tolerates.nodes_after_cluster and tolerates.clusters == 1:
        phrases[0] += f" and {counted(tolerates.nodes_after_cluster, 'node')} together,"
    return (
        f"the loss of {' or '.join(phrases).rstrip(',')}"
        if phrases
        else "no further loss for certain"
    )
