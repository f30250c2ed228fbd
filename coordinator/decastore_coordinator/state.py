"""What all of a coordinator's handlers work with."""

from dataclasses import dataclass

from decastore_coordinator.access import Signer
from decastore_coordinator.catalog.tables import Catalog
from decastore_coordinator.founding import StoreShape, open_store
from decastore_coordinator.membership import Membership
from decastore_coordinator.node_calls import NodeCalls
from decastore_coordinator.settings import CoordinatorSettings
from decastore_coordinator.sites import Sites
from decastore_protocol.grants import NodeSecret
from decastore_protocol.net.transport import Transport


@dataclass(frozen=True)
class State:
    """Apart from the catalog, all of this can be lost: it is settings and caches."""

    settings: CoordinatorSettings
    catalog: Catalog
    shape: StoreShape
    signer: Signer
    nodes: NodeCalls
    membership: Membership
    sites: Sites

    @classmethod
    async def open(
        cls,
        settings: CoordinatorSettings,
        catalog: Catalog,
        secret: NodeSecret,
        transport: Transport,
    ) -> "State":
        shape = await open_store(catalog, settings)
        signer = Signer(shape.id, secret)
        nodes = NodeCalls(transport, signer)
        membership = Membership(catalog, shape, nodes)
        await membership.probe()
        return cls(settings, catalog, shape, signer, nodes, membership, Sites(catalog, shape))
