"""Puts while clusters are down, or as they die, and what becomes of those objects.

Each must outlive one more cluster. When all are back, a worker alone must give it the usual shape.
"""

import asyncio

from decastore_protocol.runtime.tasks import cancel_all
from tests.simulation.clock import now
from tests.simulation.machines import PROBATION_S, SETTLING_S
from tests.simulation.survival import by_cluster


def can_play_outage(store):
    """Two clusters must be left, or there is no second one to lose."""
    promises = store.promises
    left = min(len(shape.clusters) - shape.clusters_survived for shape in promises.shapes)
    return promises.formats == {2} and left >= 2 and not promises.lost_clusters


async def play_outage(store, work):
    rng, clusters = store.rng, by_cluster(store.nodes)
    *down, second = rng.sample(clusters, store.shape.clusters_survived + 1)
    keys = rng.sample(store.keys, rng.randint(len(down), 3))
    for cluster, key in zip(down, keys, strict=False):
        await _put_as_cluster_dies(store, work, cluster, key)
    for key in keys[len(down) :]:
        await work.attempt(work.put, key)
    await work.attempt(work.status)

    _stop(store, "second outage", second)
    for key in keys[len(down) - 1 :]:  # Those put with the whole margin used up.
        stopped = [node for node in store.nodes if not node.routes]
        assert store.oracle.survives(key, lost=stopped), f"{key} does not survive a second outage."
        await work.attempt(work.get, key)

    store.tell("clusters return")
    await store.start_nodes()
    deadline = now() + PROBATION_S
    worker = asyncio.ensure_future(store.client().watch(scrub_every=0, gc_every=0))
    while store.oracle.lacking_shape():
        assert now() < deadline, "The worker does not convert what was put during the outage."
        await asyncio.sleep(1.0)
    await cancel_all([worker])


async def _put_as_cluster_dies(store, work, cluster, key):
    async def die():
        _stop(store, "outage in a slow put", cluster)
        await asyncio.sleep(0.01)

    match store.rng.choice(["long before", "just before", "slow put", "short put"]):
        case "slow put":
            await work.attempt(work.slow_put(die), key)
        case "short put":
            # The writes that follow fail, so the writer knows. Of a cluster that dies between the
            # last write of a short put and its commit, nobody can know in time.
            host = store.host()
            host.after_requests(1, lambda: _stop(store, "outage in a short put", cluster))
            await work.attempt(work.put, key, host=host)
        case when:
            _stop(store, f"outage {when} a put", cluster)
            await asyncio.sleep(2 * SETTLING_S if when == "long before" else 0)
            await work.attempt(work.put, key)


def _stop(store, event, cluster):
    store.tell(event, cluster[0].cluster)
    for node in cluster:
        node.crash()
