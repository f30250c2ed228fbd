"""What a recovery has done so far and whom it awaits, for people to read."""

from decastore_coordinator.state import State
from decastore_protocol.recovery_api import RecoveryProgress


async def recovery_progress(state: State) -> RecoveryProgress | None:
    """None if the catalog is whole and up to date."""
    if state.obstacle is None:
        return None
    return RecoveryProgress("not started", 0.0, (), False, state.obstacle)
