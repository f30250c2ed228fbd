"""Gathers a coordinator's routes. Each checks its token before it reads the request.

Calls come from the modules' ENDPOINTS. The other routes are those that do not fit that form: pages,
metrics, the streamed backup, and the nodes' heartbeats.
"""

from urllib.parse import parse_qsl

from decastore_coordinator.auth import access_keys
from decastore_coordinator.auth import tokens as token_calls
from decastore_coordinator.auth.tokens import Tokens
from decastore_coordinator.dashboard.page import page
from decastore_coordinator.dashboard.view import view
from decastore_coordinator.encryption import key_calls
from decastore_coordinator.endpoints import Endpoint, Endpoints
from decastore_coordinator.garbage import audits, collection, seals, shards, sweeps
from decastore_coordinator.metrics import store_metrics
from decastore_coordinator.nodes import draining
from decastore_coordinator.nodes.heartbeats import heartbeat_routes
from decastore_coordinator.objects import (
    amendments,
    buckets,
    commits,
    committed,
    copies,
    deletes,
    multiparts,
    seal_checks,
    uploads,
    v1_reads,
)
from decastore_coordinator.packs import commits as pack_commits
from decastore_coordinator.packs import planning, repacks
from decastore_coordinator.recovery import backups, operator_calls
from decastore_coordinator.recovery.progress import refusal
from decastore_coordinator.repair import chores, claims, damage, history, inventory, survey
from decastore_coordinator.shapes import changes, rewrites, stale
from decastore_coordinator.state import STORE_CACHE_S, Current, State
from decastore_coordinator.status import health
from decastore_coordinator.versions import locks, reading
from decastore_protocol.api import catalog as catalog_api
from decastore_protocol.api import coordinator as api
from decastore_protocol.errors import AccessDenied
from decastore_protocol.net.routes import LIVENESS, Handler, Request, Response, Routes, liveness
from decastore_protocol.net.transport import A, Q
from decastore_protocol.runtime.metrics import METRICS, ServerMetrics

ENDPOINTS: Endpoints = (
    *access_keys.ENDPOINTS,
    *token_calls.ENDPOINTS,
    *seals.ENDPOINTS,
    *shards.ENDPOINTS,
    *sweeps.ENDPOINTS,
    *collection.ENDPOINTS,
    *audits.ENDPOINTS,
    *draining.ENDPOINTS,
    *key_calls.ENDPOINTS,
    *amendments.ENDPOINTS,
    *buckets.ENDPOINTS,
    *seal_checks.ENDPOINTS,
    *copies.ENDPOINTS,
    *deletes.ENDPOINTS,
    *pack_commits.ENDPOINTS,
    *planning.ENDPOINTS,
    *repacks.ENDPOINTS,
    *commits.ENDPOINTS,
    *committed.ENDPOINTS,
    *v1_reads.ENDPOINTS,
    *changes.ENDPOINTS,
    *rewrites.ENDPOINTS,
    *stale.ENDPOINTS,
    *multiparts.ENDPOINTS,
    *uploads.ENDPOINTS,
    *reading.ENDPOINTS,
    *locks.ENDPOINTS,
    *operator_calls.ENDPOINTS,
    *chores.ENDPOINTS,
    *claims.ENDPOINTS,
    *damage.ENDPOINTS,
    *history.ENDPOINTS,
    *inventory.ENDPOINTS,
    *survey.ENDPOINTS,
    *health.ENDPOINTS,
    Endpoint(catalog_api.BEGIN_RESTORE, backups.begin, any_phase=True),
    Endpoint(catalog_api.CLEAR, backups.clear, any_phase=True),
    Endpoint(catalog_api.RESTORE_PAGE, backups.restore_page, any_phase=True),
    Endpoint(catalog_api.END_RESTORE, backups.end, any_phase=True),
)


def coordinator_routes(current: Current, tokens: Tokens) -> Routes:
    metrics = ServerMetrics()

    async def admit(token: str, needed: api.Permission) -> State:
        return await _admitted(current, tokens, token, needed)

    async def show_metrics(request: Request) -> Response:
        return metrics.page(
            await store_metrics(await admit(request.bearer, api.Permission.METRICS))
        )

    async def show_page(request: Request) -> Response:
        try:
            await admit(
                request.bearer or dict(parse_qsl(request.query)).get("token", ""),
                api.Permission.VIEW,
            )
        except AccessDenied:
            return page(signed_in=False)
        return page(signed_in=True)

    async def show_view(request: Request) -> Response:
        return await view(
            await admit(request.bearer, api.Permission.VIEW), dict(parse_qsl(request.query))
        )

    async def send_backup(request: Request) -> Response:
        state = await admit(request.bearer, api.Permission.ADMIN)
        await _require_serving(state)
        return Response([], more=backups.backup(state))

    others: Routes = {
        LIVENESS: liveness,
        METRICS: show_metrics,
        ("GET", "/"): show_page,
        ("GET", "/dashboard.json"): show_view,
        ("POST", catalog_api.BACKUP_PATH): send_backup,
    }
    return metrics.measuring(
        {**others, **heartbeat_routes(current, tokens), **_calls(current, tokens)}
    )


def _calls(current: Current, tokens: Tokens) -> Routes:
    def handler(endpoint: Endpoint[Q, A]) -> Handler:
        call, any_phase = endpoint.call, endpoint.any_phase

        async def handle(request: Request) -> Response:
            max_age_s = 0 if any_phase else STORE_CACHE_S
            state = await _admitted(current, tokens, request.bearer, call.needs, max_age_s)
            question = await request.message(call.question)
            if not any_phase:
                await _require_serving(state)
            return Response.of(await endpoint.answer(state, question))

        return handle

    return {("POST", endpoint.call.path): handler(endpoint) for endpoint in ENDPOINTS}


async def _admitted(
    current: Current,
    tokens: Tokens,
    token: str,
    needed: api.Permission,
    max_age_s: float = STORE_CACHE_S,
) -> State:
    """Checks the token, and returns the state to answer from.

    If the catalog turns out to have been replaced, the token is checked again, against the new one.
    """
    checked = current.state
    await tokens.require(checked, token, needed)
    if (state := await current.vouched(max_age_s)) is not checked:
        await tokens.require(state, token, needed)
    return state


async def _require_serving(state: State) -> None:
    if state.obstacle:
        raise await refusal(state)
