"""The record of past repairs and their traffic."""

from decastore_coordinator.catalog.schema import REPAIRS
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.state import State
from decastore_protocol.errors import InvalidRequest
from decastore_protocol.net.transport import Nothing
from decastore_protocol.repair_api import ListRepairs, Repairs
from decastore_protocol.reports import RepairReport

MAX_REPAIRS_KEPT = 1000

_END_OF_TIME_S = 10**11
_FORGOTTEN_AT_ONCE = 16


async def record(state: State, report: RepairReport) -> Nothing:
    """Store a repair's figures so far, in place of its earlier ones."""
    if not (0 <= report.started < _END_OF_TIME_S and len(report.id) <= 32):
        raise InvalidRequest("The report's id or starting time is out of range.")
    key = f"{_END_OF_TIME_S - report.started:018.6f}/{report.id}"

    async def attempt(transaction: Transaction) -> None:
        earlier = await transaction.get(REPAIRS, key)
        if earlier and earlier.finished:
            return
        transaction.put(REPAIRS, key, report)
        if report.finished:
            kept = await state.catalog.page(REPAIRS, MAX_REPAIRS_KEPT + _FORGOTTEN_AT_ONCE)
            for old_key, _ in kept[MAX_REPAIRS_KEPT:]:
                transaction.delete(REPAIRS, old_key)

    await state.catalog.transact(attempt)
    return Nothing()


async def list_repairs(state: State, request: ListRepairs) -> Repairs:
    return Repairs(tuple(report for _, report in await state.catalog.page(REPAIRS, request.limit)))
