"""Keeps a local store's description in step with its shape, and with the flags of `up`. No I/O.

The catalog has the last word on the shape, since `reshape` changes it without knowing of this
folder. `up` only decides which nodes there are.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from decastore import Status
from decastore_deploy.local.description import Description
from decastore_deploy.shape import check_node_count, counts_for, named_nodes
from decastore_protocol.errors import SettingsError
from decastore_protocol.limits import MAX_CLUSTERS, default_clusters
from decastore_protocol.phrases import named_are


def follow(description: Description, status: Status) -> None:
    """Takes over the shape that the store reports, and notes the clusters that it has left."""
    # A catalog that is being recovered may know only the first shape, and none of the nodes.
    if status.shape is None or status.recovery:
        return
    old, counts, reported = description.shape, description.counts, status.shape
    new = replace(
        old,
        clusters=reported.clusters,
        nodes=tuple(counts.get(name, 0) for name in reported.clusters),
        code=reported.code,
        spread=reported.spread,
        survive=reported.survive,
    )
    if old.ha and new.clusters != old.clusters:
        new = replace(new, moved_homes=old.homes)
    if old.code and new != old and old not in description.former:
        description.former += (old,)
    # A joining cluster whose nodes have all been retired was taken in, and then given up.
    registered = {node.cluster for node in status.nodes}
    outside = {name: count for name, count in counts.items() if name not in new.clusters}
    description.shape = new
    description.joining = {
        name: count
        for name, count in outside.items()
        if name in description.joining and (name in registered or not registered)
    }
    description.given_up = {n: c for n, c in outside.items() if n not in description.joining}


def idle_nodes(description: Description, status: Status) -> set[str]:
    """The nodes of clusters that were given up, unless an unfinished reshape still reads them."""
    needed = {node.name for node in status.nodes if node.cluster in status.clusters}
    return {name for name, _ in named_nodes(description.given_up)} - needed


def grow(description: Description, requested: Mapping[str, Any]) -> None:
    """Adds the clusters and the nodes that the flags of `up` ask for.

    The flags of any shape that the store has had are accepted, so that a script can go on
    repeating them. Raises SettingsError for those that only a reshape could satisfy.
    """
    _check_layout(description, requested)
    nodes, counts = requested.get("nodes"), description.counts
    clusters = _clusters_meant(description, requested.get("clusters"), len(nodes or ()))
    largest = max(description.shape.nodes)
    wanted = {name: counts.get(name, largest) for name in clusters}
    if nodes:
        wanted = dict(zip(clusters, counts_for(clusters, nodes), strict=True))
    wanted = {name: count for name, count in wanted.items() if name not in description.given_up}
    if any(count < counts.get(name, 0) for name, count in wanted.items()):
        raise SettingsError(
            f"The store has {','.join(map(str, description.shape.nodes))} nodes. Leave "
            "--nodes out, or ask for more. To retire one, run: decastore drain NODE"
        )
    check_node_count(sum((counts | wanted).values()))
    shape = description.shape
    description.shape = replace(shape, nodes=tuple((counts | wanted)[c] for c in shape.clusters))
    description.joining |= {c: count for c, count in wanted.items() if c not in shape.clusters}


def advice(description: Description, requested: Mapping[str, Any]) -> Iterator[str]:
    """Explains where the running store differs from the flags, or from its own shape."""
    shape, given = description.shape, requested.get("clusters")
    if isinstance(given, int):
        given = tuple(description.counts) if given > len(shape.clusters) else ()
    if left := [name for name in given or () if name in description.given_up]:
        yield (
            f"{named_are('Cluster', left)} no longer part of the store. To add one again, start "
            f"blank nodes with: decastore chaos wipe --cluster {left[0]}"
        )
    for name in ("code", "survive", "spread"):
        if requested.get(name, stored := getattr(shape, name)) != stored:
            yield f"Since a reshape the store has {name} {stored}, so --{name} was ignored."
    if shape.ha and shape.homes.towards(shape.clusters) != shape.homes:
        yield "The coordinators and etcd move to the new clusters at the next down and up."


def _check_layout(description: Description, requested: Mapping[str, Any]) -> None:
    shapes = (description.shape, *description.former)
    for name in ("code", "survive", "spread"):
        if name in requested and requested[name] not in (getattr(s, name) for s in shapes):
            flag = "--spread" if name == "spread" else f"--{name} {requested[name]}"
            raise SettingsError(
                f"The store has {name} {getattr(shapes[0], name)}, which up cannot change. Leave "
                f"--{name} out, and once the store is up, run: decastore reshape {flag}"
            )


def _clusters_meant(
    description: Description, given: tuple[str, ...] | int | None, node_counts: int
) -> tuple[str, ...]:
    """The names that --clusters stands for. Without it, the length of --nodes may tell them."""
    current, known = description.shape.clusters, tuple(description.counts)
    former = (shape.clusters for shape in reversed(description.former))
    choices = [(*current, *description.joining), current, *former, known]
    if given is None:
        return next((names for names in choices if len(names) == node_counts), choices[0])
    if isinstance(given, int):
        if given > len(known):
            unused = [name for name in default_clusters(MAX_CLUSTERS) if name not in known]
            return (*known, *unused)[:given]
        meant = next((names for names in choices if len(names) == given), None)
    else:
        meant = given if any(set(given).issuperset(names) for names in choices) else None
    if meant is None:
        raise SettingsError(
            f"The store has clusters {','.join(current)}, which up cannot change, only add to. "
            "Leave --clusters out. To give one up, start the store and name the others in: "
            "decastore reshape --clusters"
        )
    return meant
