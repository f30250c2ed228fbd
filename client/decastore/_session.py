"""What every operation of one client works with."""

from collections.abc import Sequence

from decastore._coordinators import Coordinators
from decastore._data.buffers import BufferPool
from decastore._nodes import Nodes
from decastore_protocol.net.transport import Transport


class Session:
    def __init__(
        self, transport: Transport, coordinators: Sequence[str], token: str, *, external: bool
    ) -> None:
        self.transport = transport
        self.coordinators = Coordinators(transport, coordinators, token)
        self.nodes = Nodes(transport, external=external)
        self.buffers = BufferPool()
