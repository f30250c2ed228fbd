"""Enforces object lock, and changes the locks of versions.

A lock is part of a version's manifest, so it is in the seals and outlives the catalog. Every
transaction that ends a version for a client checks it, and depends on that manifest. A delete
therefore cannot slip past a lock that is being set. gc frees only what has ended.
"""

from collections.abc import Awaitable, Callable
from functools import partial

from msgspec.structs import replace

from decastore_coordinator.catalog.tables import Transaction
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.objects.amendments import change_manifest
from decastore_coordinator.objects.rules import rules_of
from decastore_coordinator.state import State
from decastore_protocol.api import versions as api
from decastore_protocol.errors import InvalidRequest, ObjectLocked
from decastore_protocol.formats.bucket_rules import BucketRules
from decastore_protocol.formats.locks import LockRequest, Retention
from decastore_protocol.formats.records import Manifest
from decastore_protocol.net.transport import Nothing
from decastore_protocol.phrases import quoted, utc_time


async def lock_in_force(state: State, manifest: Manifest, *, bypass: bool = False) -> str | None:
    """Says what keeps the version from being deleted. `bypass` sets governance mode aside."""
    if manifest.legal_hold:
        return "is under a legal hold, until an admin lifts it"
    return await _retention_in_force(state, manifest.retention, bypass=bypass)


async def require_unlocked(state: State, manifest: Manifest, *, bypass: bool = False) -> None:
    if reason := await lock_in_force(state, manifest, bypass=bypass):
        raise ObjectLocked(f"{_named(manifest)} {reason}. Nothing was deleted.")


async def with_first_lock(state: State, manifest: Manifest, rules: BucketRules) -> Manifest:
    """Gives a new version the lock that its attributes ask for, or its bucket's default."""
    asked, attributes = LockRequest.split_from(manifest.attributes)
    retention = asked.retention
    if asked != LockRequest():
        _require_lockable(manifest, rules)
    if retention:
        await _require_future(state, retention)
    elif rules.retention and not manifest.marker:
        retention = rules.retention.starting_at(manifest.committed_at)
    return replace(
        manifest, attributes=attributes, retention=retention, legal_hold=asked.legal_hold
    )


async def set_retention(state: State, request: api.SetRetention, *, bypass: bool) -> Nothing:
    async def change(manifest: Manifest) -> Manifest:
        old, new = manifest.retention, request.retention
        if new and new != old:
            await _require_future(state, new)
        extends = old and new and old.mode == new.mode and new.until >= old.until
        if not extends and (reason := await _retention_in_force(state, old, bypass=bypass)):
            raise ObjectLocked(f"{_named(manifest)} {reason}. That can only be extended.")
        return replace(manifest, retention=new)

    return await _change_lock(state, request, change)


async def set_legal_hold(state: State, request: api.HoldVersion, *, on: bool) -> Nothing:
    async def change(manifest: Manifest) -> Manifest:
        return replace(manifest, legal_hold=on)

    return await _change_lock(state, request, change)


async def _change_lock(
    state: State,
    request: api.SetRetention | api.HoldVersion,
    change: Callable[[Manifest], Awaitable[Manifest]],
) -> Nothing:
    async def checked(transaction: Transaction, manifest: Manifest) -> Manifest:
        _require_lockable(manifest, await rules_of(transaction, manifest.bucket))
        return await change(manifest)

    await change_manifest(state, request.version, request.generation, checked)
    return Nothing()


async def _retention_in_force(
    state: State, retention: Retention | None, *, bypass: bool
) -> str | None:
    if retention is None or not retention.holds(await state.store_clock.now(), bypass=bypass):
        return None
    reason = f"is retained in {retention.mode} mode until {utc_time(retention.until)}"
    if retention.until <= state.clock.now():
        return f"{reason}, which the store's clock has not reached (see: decastore clock)"
    return reason


def _require_lockable(manifest: Manifest, rules: BucketRules) -> None:
    if not rules.lock:
        raise InvalidRequest(
            f"Bucket {manifest.bucket} does not have object lock. Nothing was changed. Turn it on "
            f"with: decastore bucket set {manifest.bucket} --lock"
        )
    if manifest.marker:
        raise InvalidRequest("A delete marker cannot be locked.")


async def _require_future(state: State, retention: Retention) -> None:
    if retention.until <= await state.store_clock.now():
        raise InvalidRequest(
            f"A retention must end in the future, and {utc_time(retention.until)} has passed."
        )


def _named(manifest: Manifest) -> str:
    return f"Version {manifest.version_id} of {quoted(manifest.key)}"


async def _read_clock(state: State, _: Nothing) -> api.StoreTime:
    await state.store_clock.keep_up()
    lag_s = state.store_clock.lag_s
    return api.StoreTime(state.clock.now() - max(0.0, lag_s), lag_s)


async def _accept_clock(state: State, request: Nothing) -> api.StoreTime:
    await state.store_clock.accept_wall_clock()
    await state.registry.exchange()
    return await _read_clock(state, request)


ENDPOINTS: Endpoints = (
    Endpoint(api.SET_RETENTION, partial(set_retention, bypass=False)),
    Endpoint(api.OVERRIDE_RETENTION, partial(set_retention, bypass=True)),
    Endpoint(api.PLACE_LEGAL_HOLD, partial(set_legal_hold, on=True)),
    Endpoint(api.LIFT_LEGAL_HOLD, partial(set_legal_hold, on=False)),
    Endpoint(api.READ_CLOCK, _read_clock),
    Endpoint(api.ACCEPT_CLOCK, _accept_clock),
)
