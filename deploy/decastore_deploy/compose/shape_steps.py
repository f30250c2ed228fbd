"""The drill's second part: a store loses a cluster and a node, and then gives the cluster up."""

from functools import partial

from decastore_deploy.compose.drilled_store import FIRST_OBJECT_BYTES, DrilledStore
from decastore_deploy.shape import Shape
from decastore_protocol.errors import DecastoreError


def shape_with_margin(*, ha: bool) -> Shape:
    return Shape(survive="cluster+node", ha=ha)


async def run_shape_steps(store: DrilledStore) -> None:
    """Takes a store of `shape_with_margin`. With etcd, the lost cluster has a member."""
    lost, *others = store.shape.clusters
    await store.wait_until_healed()
    await store.load.put(FIRST_OBJECT_BYTES)
    await _lose_both(store, lost, f"{others[0]}-1")
    await _give_up(store, lost, tuple(others))
    await store.survive(f"kill {others[0]} too", partial(store.kill, others[0]))


async def _lose_both(store: DrilledStore, cluster: str, node: str) -> None:
    if not (await store.client.status()).tolerates.nodes_after_cluster:
        raise DecastoreError("Status does not say that the store survives a cluster and a node.")
    services = [*await store.project.containers(cluster), node]
    kill = partial(store.project.compose, "kill", *services)
    await store.survive(f"kill {cluster} and {node}", kill)
    await store.project.compose("up", "--wait", "--no-deps", node)


async def _give_up(store: DrilledStore, lost: str, others: tuple[str, ...]) -> None:
    async with store.load.running():
        report = await store.client.reshape(clusters=others, survive="cluster")
    if not report.finished:
        raise DecastoreError(f"The reshape that gives up {lost} did not finish.")
    await store.check_load(f"give up {lost}")
    # This replaces the coordinators' containers, so the new shape has to survive a restart.
    await store.redeploy(Shape(others, ha=store.shape.ha))
    await store.wait_until_healed()
    status = await store.client.status()
    if status.shape != report.after or not status.tolerates.clusters:
        raise DecastoreError(
            f"Without {lost} the store has {status.shape}, and survives {status.tolerates}."
        )
