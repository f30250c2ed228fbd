"""What an operator has to do about a change of the inventory, besides updating the hosts."""

from collections.abc import Iterator

from decastore_deploy.machines.deployment import Deployment
from decastore_deploy.machines.inventory import StoreShape
from decastore_deploy.machines.store_secrets import ADMIN_TOKEN
from decastore_deploy.machines.units import (
    COORDINATOR_UNIT,
    GATEWAY_UNIT,
    SETTINGS_FOLDER,
    WORKER_UNIT,
    node_unit,
)
from decastore_protocol.phrases import listed


def advise(earlier: Deployment, now: Deployment) -> Iterator[str]:
    yield from _about_catalog(earlier, now)
    yield from _about_nodes(earlier, now)
    for unit, before, after in (
        (COORDINATOR_UNIT, earlier.coordinators, now.coordinators),
        (WORKER_UNIT, earlier.workers, now.workers),
        (GATEWAY_UNIT, earlier.gateways, now.gateways),
    ):
        if hosts := [host for host in before if host not in after]:
            yield f"On {listed(hosts)}, run: systemctl disable --now {unit}"
    if hosts := sorted(_token_holders(earlier) - _token_holders(now)):
        yield f"On {listed(hosts)}, remove {SETTINGS_FOLDER}/{ADMIN_TOKEN}, which is unused."
    if flags := _reshape_flags(earlier.shape, now.shape):
        yield (
            f"Only a reshape changes a store's shape. Run: decastore reshape {' '.join(flags)}\n"
            "If no store has been started from this folder, write a new folder instead."
        )


def _token_holders(deployment: Deployment) -> set[str]:
    return {*deployment.coordinators, *deployment.workers, *deployment.gateways}


def _about_catalog(earlier: Deployment, now: Deployment) -> Iterator[str]:
    if earlier.catalog != now.catalog:
        move = f"from {earlier.catalog} to {now.catalog}"
    elif now.catalog == "SQLite" and earlier.coordinators != now.coordinators:
        move = f"from {earlier.coordinators[0]} to {now.coordinators[0]}"
    else:
        return
    yield (
        f"The catalog moves {move}, and starts empty there. Stop writers and workers, and run "
        "`decastore catalog backup FILE` before you update any host, and `decastore catalog "
        "restore FILE` afterwards. If the old one is lost, run `decastore catalog rebuild`."
    )


def _about_nodes(earlier: Deployment, now: Deployment) -> Iterator[str]:
    before, after = {node.name for node in earlier.nodes}, {node.name for node in now.nodes}
    for node in earlier.nodes:
        if node.name not in after:
            yield (
                f"Node {node.name} has left the inventory, but not the store. Run `decastore drain "
                f"{node.name}`, and then on {node.host}: systemctl disable --now {node_unit(node)}"
            )
    added = [
        n.name for n in now.nodes if n.name not in before and n.cluster in earlier.shape.clusters
    ]
    if added:
        yield f"To move stored data onto {listed(added)}, run: decastore rebalance"


def _reshape_flags(before: StoreShape, after: StoreShape) -> list[str]:
    flags = []
    if set(before.clusters) != set(after.clusters):
        flags.append(f"--clusters {','.join(after.clusters)}")
    if after.code and before.code != after.code:
        flags.append(f"--code {after.code}")
    if before.survive != after.survive:
        flags.append(f"--survive {after.survive}")
    if before.spread != after.spread:
        flags.append("--spread" if after.spread else "--no-spread")
    return flags
