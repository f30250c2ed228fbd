"""The state that all operations of one client share: connections, buffers and node health."""

import asyncio
import math
from collections.abc import Sequence

from decastore._coordinators import Coordinators
from decastore._data.buffers import BufferPool
from decastore._data.group_commit import GroupCommit
from decastore._data.slow_sources import SlowSources
from decastore._data.small_objects import SmallObject
from decastore._nodes import Nodes
from decastore._results import PutResult
from decastore_protocol.api.batches import Deletion
from decastore_protocol.limits import canonical_name
from decastore_protocol.net.shortages import open_file_limit
from decastore_protocol.net.transport import Transport


class Session:
    def __init__(
        self,
        transport: Transport,
        coordinators: Sequence[str],
        token: str,
        *,
        external: bool,
        cluster: str | None = None,
    ) -> None:
        self.cluster = None if cluster is None else canonical_name(cluster)
        """The cluster that this client is in, or None if it is outside them all."""
        self.transport = transport
        self.coordinators = Coordinators(transport, coordinators, token)
        self.nodes = Nodes(transport, external=external)
        self.slow_sources = SlowSources()
        self.buffers = BufferPool()
        self.small_puts = GroupCommit[SmallObject, PutResult]()
        self.deletes = GroupCommit[Deletion, str]()
        """Each ends with the name of the marker that it has added, which is empty if none."""
        self.no_packs_until = -math.inf
        """By the loop's clock. Until then the store is taken to accept no packs."""
        self.file_slots = asyncio.Semaphore(max(1, open_file_limit() // 4))
        """Limits how many of the caller's files are open, to leave descriptors for connections."""
