"""What a recovery has done so far and whom it awaits, and what is refused meanwhile."""

from decastore_coordinator.catalog import schema
from decastore_coordinator.recovery.quorum import awaited
from decastore_coordinator.state import State
from decastore_protocol.api.recovery import RecoveryProgress
from decastore_protocol.errors import Conflict, DecastoreError, Unreachable
from decastore_protocol.phrases import counted, listed

SEALS_SHARE = 0.3
"""About how much of a scan's time its first stage takes."""


async def recovery_progress(state: State) -> RecoveryProgress | None:
    """None if the catalog is whole and up to date."""
    recovery = await state.catalog.get(schema.RECOVERY, "") or schema.Recovery()
    serving, scan = state.obstacle is None, recovery.scan
    if state.store.phase in ("restoring", "replacing") or not (scan or recovery.catching_up):
        return (
            RecoveryProgress("not started", 0.0, (), False, state.obstacle)
            if state.obstacle
            else None
        )
    if lacking := state.keys.obstacle(state.descriptor.keyring):
        note = f"The catalog cannot catch up with the nodes. {lacking}"
        return RecoveryProgress("not started", 0.0, (), serving, note)
    read = {*recovery.read, *(scan.witnesses if scan else ())}
    missing = awaited(await state.membership.node_map(), read) if recovery.catching_up else []
    if scan:
        names = tuple(node.member.name for node in missing if not node.up)
        fraction = _fraction_done(scan)
        note = (
            f"The catalog is catching up with the nodes: {fraction:.0%} done, "
            f"{counted(scan.files_read, 'file')} read. "
            f"{'gc waits for it.' if serving else 'Objects are served when it has finished.'}"
        )
        return RecoveryProgress("reading", fraction, names, serving, note)
    names = tuple(node.member.name for node in missing)
    return RecoveryProgress("waiting", 1.0, names, serving, _waiting_note(names, serving))


async def holds_back_gc(state: State, sweep_began_at: float) -> bool:
    """Nothing is freed or forgotten while the catalog may be missing something.

    A sweep that was held back for part of its run stays so, or it would forget what it had spared.
    """
    recovery = await state.catalog.get(schema.RECOVERY, "") or schema.Recovery()
    overlapped = sweep_began_at < recovery.ended_at <= state.clock.now()
    return recovery.catching_up or recovery.scan is not None or overlapped


async def refusal(state: State) -> DecastoreError:
    """For a catalog that cannot serve. Clients wait and try again only if waiting can help."""
    progress = await recovery_progress(state)
    if progress is None:
        return Unreachable("The catalog has just been replaced.")
    passing = progress.stage == "reading" or (progress.stage == "waiting" and not progress.awaited)
    return Unreachable(progress.note) if passing else Conflict(progress.note)


async def require_current_credentials(state: State) -> None:
    """Refuse a stored token or key until the nodes have told which ones have been revoked."""
    if state.store.phase == "serving":
        await state.registry.require_vouched_for()
    if state.store.phase == "restoring":
        raise await refusal(state)
    if state.store.phase == "lost":
        recovery = await state.catalog.get(schema.RECOVERY, "")
        if recovery and not recovery.credentials_current:
            raise await refusal(state)


def _fraction_done(scan: schema.Scan) -> float:
    """Versions are random and are read in order, so the latest one says how far a stage has got."""
    of_stage = int(scan.after[:8] or "0", 16) / 16**8
    if scan.stage == "versions":
        return round(SEALS_SHARE + (1 - SEALS_SHARE) * of_stage, 3)
    return round(SEALS_SHARE * of_stage, 3)


def _waiting_note(names: tuple[str, ...], serving: bool) -> str:
    if not names:
        return "The catalog has heard from every member, and is about to finish catching up."
    one = len(names) == 1
    effect = (
        "Objects are served, but gc frees nothing meanwhile."
        if serving
        else "The latest puts and deletes may be only there, so no object is served. "
        "Nothing was deleted."
    )
    return (
        f"The catalog was lost or set back, and waits to read {'node' if one else 'nodes'} "
        f"{listed(names)}. {effect} Start {'it' if one else 'them'}, and the catalog catches up "
        f"by itself. To go on without a node that is gone for good: decastore retire {names[0]}"
    )
