"""The record of past repairs and their traffic."""

from msgspec.structs import asdict

from decastore_coordinator.catalog.schema import (
    CROSSING_TOTALS,
    CROSSINGS,
    REPAIR_TOTALS,
    REPAIRS,
    Crossing,
    CrossingTotals,
    RepairTotals,
)
from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.state import State
from decastore_protocol.api import repair as api
from decastore_protocol.api.reports import RepairReport, RepairReportV1
from decastore_protocol.errors import InvalidRequest
from decastore_protocol.formats.encoding import convert
from decastore_protocol.net.transport import Nothing

MAX_REPAIRS_KEPT = 1000

_END_OF_TIME_S = 10**11
"""A report's key is this minus its starting time, so that the latest sorts first."""
_FORGOTTEN_AT_ONCE = 16


async def record(state: State, report: RepairReport) -> Nothing:
    """Stores a repair's figures so far in place of its earlier ones, and updates the totals."""
    if not (0 <= report.started < _END_OF_TIME_S and len(report.id) <= 32):
        raise InvalidRequest("The report's id or starting time is out of range.")
    named = {name for flow in report.flows for name in (flow.source, flow.target)}
    nodes = (await state.membership.node_map()).nodes.values()
    if not named <= {*state.descriptor.clusters, *(node.member.cluster for node in nodes)}:
        raise InvalidRequest("The report names a cluster that the store does not have.")
    key = f"{_END_OF_TIME_S - report.started:018.6f}/{report.id}"

    async def attempt(transaction: Transaction) -> None:
        earlier = await transaction.get(REPAIRS, key)
        if earlier and (earlier.finished or earlier.seconds > report.seconds):
            return
        totals = await transaction.get(REPAIR_TOTALS, "") or RepairTotals()
        if earlier:
            totals = _adding(totals, earlier, -1)
        transaction.put(REPAIR_TOTALS, "", _adding(totals, report, 1))
        transaction.put(REPAIRS, key, report.as_v1())
        await _record_crossing(transaction, key, report)
        if report.finished:
            kept = await state.catalog.page(REPAIRS, MAX_REPAIRS_KEPT + _FORGOTTEN_AT_ONCE)
            for old_key, _ in kept[MAX_REPAIRS_KEPT:]:
                transaction.delete(REPAIRS, old_key)
                transaction.delete(CROSSINGS, old_key)

    await state.catalog.transact(attempt)
    return Nothing()


async def record_v1(state: State, report: RepairReportV1) -> Nothing:
    return await record(state, convert(report, RepairReport))


async def list_repairs(state: State, request: api.ListRepairs) -> api.Repairs:
    page = await state.catalog.page(REPAIRS, request.limit)
    crossings = await state.catalog.get_many(CROSSINGS, [key for key, _ in page])
    return api.Repairs(
        tuple(
            RepairReport(**asdict(report), **asdict(crossing or Crossing()))
            for (_, report), crossing in zip(page, crossings, strict=True)
        )
    )


async def list_repairs_v1(state: State, request: api.ListRepairs) -> api.RepairsV1:
    page = await state.catalog.page(REPAIRS, request.limit)
    return api.RepairsV1(tuple(report for _, report in page))


async def _record_crossing(transaction: Transaction, key: str, report: RepairReport) -> None:
    new = Crossing(*(getattr(report, name) for name in Crossing.__struct_fields__))
    old = await transaction.get(CROSSINGS, key) or Crossing()
    totals = await transaction.get(CROSSING_TOTALS, "") or CrossingTotals()
    added = (
        getattr(totals, name) + (getattr(new, name) or 0) - (getattr(old, name) or 0)
        for name in CrossingTotals.__struct_fields__
    )
    transaction.put(CROSSINGS, key, new)
    transaction.put(CROSSING_TOTALS, "", CrossingTotals(*added))


def _adding(totals: RepairTotals, report: RepairReportV1, sign: int) -> RepairTotals:
    bytes_read = {source: dict(targets) for source, targets in totals.bytes_read.items()}
    for flow in report.flows:
        targets = bytes_read.setdefault(flow.source, {})
        targets[flow.target] = targets.get(flow.target, 0) + sign * flow.bytes
    return RepairTotals(
        bytes_read,
        totals.bytes_written + sign * report.bytes_written,
        totals.chunks_read + sign * report.chunks_read,
        totals.chunks_rebuilt + sign * report.chunks_rebuilt,
    )


ENDPOINTS: Endpoints = (
    Endpoint(api.RECORD_REPAIR, record),
    Endpoint(api.RECORD_REPAIR_V1, record_v1),
    Endpoint(api.LIST_REPAIRS, list_repairs),
    Endpoint(api.LIST_REPAIRS_V1, list_repairs_v1),
)
