"""Keeps a long job from writing into a catalog that has been replaced since the job began."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from decastore_coordinator.catalog.schema import STORE
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.state import State
from decastore_protocol.errors import Unreachable

T = TypeVar("T")


async def transact_unless_replaced(
    state: State, attempt: Callable[[Transaction], Awaitable[T]]
) -> T:
    async def fenced(transaction: Transaction) -> T:
        if not state.store.is_same(await transaction.get(STORE, "")):
            raise Unreachable("The catalog has just been replaced.")
        return await attempt(transaction)

    return await state.catalog.transact(fenced)
