"""How a module offers one of its functions as a route of the coordinator."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Generic

from decastore_coordinator.state import State
from decastore_protocol.api.coordinator import Permission
from decastore_protocol.net.transport import A, Call, Q


@dataclass(frozen=True)
class Endpoint(Generic[Q, A]):
    call: Call[Q, A, Permission]
    answer: Callable[[State, Q], Awaitable[A]]
    any_phase: bool = False
    """It is answered even while the catalog is lost or being restored."""


Endpoints = tuple[Endpoint[Any, Any], ...]
