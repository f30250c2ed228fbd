"""The state that all of a coordinator's handlers share."""

import asyncio
from dataclasses import dataclass, field

from decastore_coordinator.auth.signer import Signer
from decastore_coordinator.bootstrap import mark_lost, open_store
from decastore_coordinator.catalog.schema import STORE, Store
from decastore_coordinator.catalog.tables import Catalog
from decastore_coordinator.encryption.key_file import KeyFile
from decastore_coordinator.nodes.calls import NodeCalls
from decastore_coordinator.nodes.membership import Membership
from decastore_coordinator.objects.fresh_uploads import FreshUploads
from decastore_coordinator.placement.layouts import Layouts
from decastore_coordinator.recovery.registry import RegistrySync
from decastore_coordinator.settings import CoordinatorSettings, WriteMargin
from decastore_coordinator.shapes.descriptors import CachedDescriptor
from decastore_coordinator.status.monitor import Monitor
from decastore_coordinator.versions.store_clock import StoreClock
from decastore_protocol.formats.descriptor import Descriptor, Shape
from decastore_protocol.grants import NodeSecret
from decastore_protocol.net.transport import Transport
from decastore_protocol.runtime.clock_jumps import LeaseClock

STORE_CACHE_S = 1.0

_RESTORING = (
    "A restore of the catalog has not finished. Wait, or run it again: decastore catalog restore"
)
_OBSTACLES = {
    "lost": (
        "The catalog is empty, and the nodes hold a store's data. Nothing was deleted. "
        "Run: decastore catalog rebuild"
    ),
    "restoring": _RESTORING,
    "replacing": _RESTORING,
}


@dataclass(frozen=True)
class State:
    """The catalog, with the settings and caches around it. Only the catalog is durable."""

    settings: CoordinatorSettings
    catalog: Catalog
    store: Store
    descriptors: CachedDescriptor
    signer: Signer
    nodes: NodeCalls
    membership: Membership
    layouts: Layouts
    clock: LeaseClock
    registry: RegistrySync
    monitor: Monitor
    store_clock: StoreClock
    keys: KeyFile
    fresh_uploads: FreshUploads = field(default_factory=FreshUploads)

    @property
    def store_id(self) -> str:
        return self.store.charter.id

    @property
    def descriptor(self) -> Descriptor:
        """It can change at any `await`, so keep it in a variable if you need it twice."""
        return self.descriptors.latest

    @property
    def shape(self) -> Shape:
        return self.descriptor.shape

    @property
    def write_margin(self) -> WriteMargin:
        return self.settings.write_margin or ("node" if self.descriptor.format > 1 else "none")

    @property
    def obstacle(self) -> str | None:
        """The reason why objects cannot be served from this catalog, or None if they can."""
        return _OBSTACLES.get(self.store.phase)


class Current:
    """Holds the current State, and builds a new one when the catalog has been replaced."""

    state: State

    def __init__(
        self,
        settings: CoordinatorSettings,
        catalog: Catalog,
        secret: NodeSecret,
        transport: Transport,
    ) -> None:
        self._settings, self._catalog = settings, catalog
        self._secret, self._transport = secret, transport
        self._clock = asyncio.get_running_loop().time
        self._checked_at = self._clock()
        self._opening = asyncio.Lock()
        self._lease_clock = LeaseClock()
        self._monitor = Monitor(settings.data.name)

    @classmethod
    async def open(
        cls,
        settings: CoordinatorSettings,
        catalog: Catalog,
        secret: NodeSecret,
        transport: Transport,
    ) -> "Current":
        current = cls(settings, catalog, secret, transport)
        await current._build_state(await open_store(catalog, settings))
        return current

    async def fresh(self, max_age_s: float = STORE_CACHE_S) -> State:
        """Returns the State, checked against the catalog no more than `max_age_s` ago."""
        if (now := self._clock()) - self._checked_at >= max_age_s:
            if not self.state.store.is_same(await self._catalog.get(STORE, "")):
                async with self._opening:
                    await mark_lost(self._catalog, self.state.store.charter)
                    store = await self._catalog.get(STORE, "")
                    if store and not store.is_same(self.state.store):
                        await self._build_state(store)
            await self.state.descriptors.refresh()
            self._checked_at = now
        return self.state

    async def vouched(self, max_age_s: float = STORE_CACHE_S) -> State:
        """Like `fresh`, but first lets each node that is up say whether the catalog is an old copy.

        The same exchange tells the nodes of a new member before that member can be given any data.
        """
        state = await self.fresh(0 if self.state.obstacle else max_age_s)
        if not state.obstacle:
            await state.registry.greet_new_nodes()
        return await self.fresh(0) if state.registry.outdated else state

    async def _build_state(self, store: Store) -> None:
        catalog, signer = self._catalog, Signer(store.charter.id, self._secret)
        nodes = NodeCalls(self._transport, signer)
        descriptors = CachedDescriptor(catalog, store.charter)
        await descriptors.refresh()
        membership = Membership(catalog, store.charter, descriptors, nodes)
        await membership.probe()
        layouts = Layouts(catalog, descriptors)
        registry = RegistrySync(catalog, store, descriptors, membership, nodes)
        store_clock = StoreClock(catalog)
        await store_clock.refresh()
        self.state = State(
            self._settings,
            catalog,
            store,
            descriptors,
            signer,
            nodes,
            membership,
            layouts,
            self._lease_clock,
            registry,
            self._monitor,
            store_clock,
            KeyFile(self._settings),
        )
