"""How a module offers its functions as routes of the coordinator.

Each module that answers calls ends with a tuple named ENDPOINTS, and `service` gathers them.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Generic

from decastore_coordinator.state import State
from decastore_protocol.api.coordinator import Permission
from decastore_protocol.net.transport import A, Call, Q


@dataclass(frozen=True)
class Endpoint(Generic[Q, A]):
    """A call of the protocol, and the function that answers it once the token has been checked."""

    call: Call[Q, A, Permission]
    answer: Callable[[State, Q], Awaitable[A]]
    any_phase: bool = False
    """Whether the call is answered even while the catalog is lost or being restored."""


Endpoints = tuple[Endpoint[Any, Any], ...]
