"""An operator changes the store's shape, and is interrupted. Healing finishes the change.

A cluster may join, and one may leave. The one that leaves is either lost for good beforehand, or
runs until the reshape has emptied it.
"""

import asyncio

from decastore import Conflict, Unreachable
from tests.simulation.shapes import next_shape

MAX_REQUESTS = 90
"""About as many as a client makes to reshape all the objects."""
MAX_COMMITS = 30
"""Likewise, of the coordinator's transactions."""


async def prepare_reshape(store):
    """Choose the new shape, and start or lose machines for it. The store is not told yet."""
    old, new = store.shape, next_shape(store.rng, store.shape)
    store.tell("new shape", new)
    for trait in ("code", "spread", "survive"):
        if getattr(old, trait) != getattr(new, trait):
            store.tell(f"reshape changes {trait}")
    store.promises.shapes.append(new)
    for name in new.clusters:
        if name not in old.clusters:
            store.tell("cluster joins", name)
            if store.promises.formats == {1}:  # Which admits no node of another cluster.
                await store.upgrade(store.client())
            store.add_cluster(name)
    await store.start_nodes()
    for name in old.clusters:
        if name not in new.clusters and store.rng.random() < 0.6:
            store.tell("cluster lost for good", name)
            if store.promises.formats == {1}:
                await store.upgrade(store.client())
            store.remove_cluster(name)


async def begin_giving_up(store, work):
    """Make sure that the store knows of a lost cluster, which a recovery would otherwise await."""
    if store.promises.lost_clusters:
        host = store.host()
        host.after_requests(3, host.kill)  # It gets the shape, measures, and changes the shape.
        await asyncio.wait([host.spawn(work.attempt(work.reshape, host=host))])


async def cut_reshape(store, work, meanwhile=None):
    """Run the reshape until its client or its coordinator dies, at any step.

    `meanwhile` is awaited at some moment while it runs.
    """
    rng, host, engine = store.rng, store.host(), store.coordinator.engine
    running = host.spawn(work.attempt(work.reshape, host=host, may_raise=(Conflict, Unreachable)))
    if meanwhile:
        await asyncio.sleep(rng.uniform(0, 0.06))
        await meanwhile()
    if rng.random() < 0.5:
        store.tell("reshape cut at a request")
        host.after_requests(rng.randint(1, MAX_REQUESTS), host.kill)
    else:
        store.tell("reshape cut at a commit")
        engine.fuse = rng.randrange(2 * MAX_COMMITS)
    await asyncio.wait([running], timeout=0.4)  # Sooner than a coordinator restarts.
    host.kill()
    engine.fuse = None
    await store.coordinator.running()
    store.raise_bugs()


async def finish_reshape(store):
    """With all nodes sound, the operator's command must give every object the latest shape."""
    admin, shapes = store.client(), store.promises.shapes
    if len(shapes) > 1:
        await store.upgrade(admin)
        report = await store.reshape(admin)
    elif store.promises.formats == {2}:
        report = await admin.reshape()
    else:
        return
    assert report.finished, report.unrecoverable or report.left_undone
    del shapes[:-1]


async def retire_emptied_clusters(store):
    leaving = [node for node in store.nodes if node.cluster not in store.shape.clusters]
    for name in dict.fromkeys(node.cluster for node in leaving):
        store.tell("cluster switched off", name)
        store.remove_cluster(name)
    for node in leaving:
        await store.client().retire(node.name)
