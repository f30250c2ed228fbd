"""Moves everything off one node."""

from msgspec.structs import replace

from decastore._repair.run import RepairProgress, repair
from decastore._session import Session
from decastore_protocol.api.maintenance import SET_ROLE, SetRole
from decastore_protocol.api.repair import ENDLESS_GRACE_S, Scope
from decastore_protocol.api.reports import RepairReport
from decastore_protocol.errors import Conflict


async def drain(
    session: Session, node: str, *, rate: int | None, progress: RepairProgress | None
) -> RepairReport:
    await session.coordinators.call(SET_ROLE, SetRole(node, "draining"))
    scope = Scope(nodes=(node,), grace_s=ENDLESS_GRACE_S, skip_hopeless=True)
    report = await repair(session, scope, rate=rate, progress=progress)
    try:
        await session.coordinators.call(SET_ROLE, SetRole(node, "drained"))
    except Conflict as unfinished:
        return replace(report, left_undone=(*report.left_undone, str(unfinished)))
    return report
