"""Changes a node's role, to take it out of service. A repair then moves its chunks away."""

from msgspec.structs import replace

from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.nodes.node_map import Node, NodeMap
from decastore_coordinator.repair.holdings import all_holdings
from decastore_coordinator.state import State
from decastore_protocol.api.maintenance import SET_ROLE, SetRole
from decastore_protocol.errors import Conflict
from decastore_protocol.net.transport import Nothing


async def set_role(state: State, request: SetRole) -> Nothing:
    node = (await state.membership.node_map()).named(request.node)
    # The receiver's role is checked in the same transaction, so that two concurrent drains cannot
    # each rely on the other's node to take their chunks.
    receiver = None
    if request.role == "draining" and not node.standby:
        receiver = _find_receiver(node, await state.membership.probe()).member
    elif request.role == "drained":
        await _require_empty(state, node)
    await state.membership.update_member(
        node.member.id, lambda member: replace(member, role=request.role), receiver
    )
    # A recovery does not wait for a drained node, so the role must outlive the catalog.
    await state.registry.exchange()
    return Nothing()


def _find_receiver(node: Node, node_map: NodeMap) -> Node:
    """Returns another node of the same cluster that can take chunks, or raises Conflict."""
    name, cluster = node.member.name, node.member.cluster
    others = (other for other in node_map.in_cluster(cluster) if other.member.name != name)
    receiver = next((other for other in others if other.writable), None)
    if receiver is None:
        raise Conflict(
            f"Node {name} cannot be drained: cluster {cluster} has no other node that takes data, "
            f"and its chunks can go nowhere else. Add a node to cluster {cluster} first: "
            f"decastore node --init --cluster {cluster} ..."
        )
    return receiver


async def _require_empty(state: State, node: Node) -> None:
    name = node.member.name
    if node.member.role == "active":
        raise Conflict(f"The drain of node {name} was cancelled.")
    async for holding in all_holdings(state.catalog):
        if node.member.id in (await state.layouts.placement(holding.placement)).nodes:
            raise Conflict(f"Node {name} still holds chunks. Run again: decastore drain {name}")


ENDPOINTS: Endpoints = (Endpoint(SET_ROLE, set_role),)
