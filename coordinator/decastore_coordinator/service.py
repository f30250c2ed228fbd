"""A coordinator's routes. Each checks its token before it reads the request."""

from collections.abc import Awaitable, Callable
from urllib.parse import parse_qsl

from decastore_coordinator.auth import access_keys
from decastore_coordinator.auth import tokens as token_calls
from decastore_coordinator.auth.tokens import Tokens
from decastore_coordinator.dashboard.page import page
from decastore_coordinator.dashboard.view import view
from decastore_coordinator.garbage import seals, shards, sweeps
from decastore_coordinator.metrics import store_metrics
from decastore_coordinator.nodes import draining
from decastore_coordinator.nodes.heartbeats import heartbeat_routes
from decastore_coordinator.objects import buckets, commit_records, committed, multiparts, uploads
from decastore_coordinator.recovery import backups, operator_calls
from decastore_coordinator.recovery.progress import refusal
from decastore_coordinator.repair import chores, claims, damage, history, inventory, survey
from decastore_coordinator.state import STORE_CACHE_S, Current, State
from decastore_coordinator.status import health
from decastore_protocol.api import buckets as bucket_api
from decastore_protocol.api import catalog as catalog_api
from decastore_protocol.api import coordinator as api
from decastore_protocol.api import maintenance as maintenance_api
from decastore_protocol.api import repair as repair_api
from decastore_protocol.errors import AccessDenied
from decastore_protocol.net.routes import LIVENESS, Handler, Request, Response, Routes, liveness
from decastore_protocol.net.transport import A, Call, Nothing, Q
from decastore_protocol.runtime.metrics import METRICS, ServerMetrics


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
        state = await _serving(await admit(request.bearer, api.Permission.ADMIN))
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
    routes: dict[tuple[str, str], Handler] = {}

    def route(
        call: Call[Q, A, api.Permission],
        answer: Callable[[State, Q], Awaitable[A]],
        *,
        any_phase: bool = False,
    ) -> None:
        async def handle(request: Request) -> Response:
            max_age_s = 0 if any_phase else STORE_CACHE_S
            state = await _admitted(current, tokens, request.bearer, call.needs, max_age_s)
            question = await request.message(call.question)
            return Response.of(
                await answer(state if any_phase else await _serving(state), question)
            )

        routes["POST", call.path] = handle

    route(api.PING, _pong, any_phase=True)
    route(api.GET_TICKET, _ticket, any_phase=True)
    route(catalog_api.BEGIN_RESTORE, backups.begin, any_phase=True)
    route(catalog_api.CLEAR, backups.clear, any_phase=True)
    route(catalog_api.RESTORE_PAGE, backups.restore_page, any_phase=True)
    route(catalog_api.END_RESTORE, backups.end, any_phase=True)

    for endpoint in (
        *health.ENDPOINTS,
        *uploads.ENDPOINTS,
        *survey.ENDPOINTS,
        *operator_calls.ENDPOINTS,
    ):
        route(endpoint.call, endpoint.answer, any_phase=endpoint.any_phase)

    route(api.OPEN_OBJECT, committed.open_object)
    route(api.LIST_OBJECTS, committed.list_objects)
    route(api.DELETE_OBJECT, committed.delete)
    route(api.LOCATE, committed.locate)
    route(api.REPORT_DAMAGE, damage.report)

    route(repair_api.CLAIM, claims.claim)
    route(repair_api.RENEW, claims.renew)
    route(repair_api.FINISH, claims.finish)
    route(repair_api.RECORD_REPAIR, history.record)
    route(repair_api.LIST_REPAIRS, history.list_repairs)

    route(maintenance_api.LIST_SEGMENTS, inventory.list_segments)
    route(maintenance_api.CHECK_SEALS, commit_records.check)
    route(maintenance_api.BEGIN_SWEEP, sweeps.begin)
    route(maintenance_api.JUDGE_SHARDS, shards.judge)
    route(maintenance_api.JUDGE_SEALS, seals.judge)
    route(maintenance_api.END_SWEEP, sweeps.end)
    route(maintenance_api.SET_ROLE, draining.set_role)
    route(maintenance_api.TAKE_CHORE, chores.take)

    route(bucket_api.CREATE_BUCKET, buckets.create)
    route(bucket_api.DELETE_BUCKET, buckets.delete)
    route(bucket_api.GET_BUCKET, buckets.get)
    route(bucket_api.LIST_BUCKETS, buckets.list_buckets)
    route(bucket_api.BEGIN_MULTIPART, multiparts.begin)
    route(bucket_api.BEGIN_PART, multiparts.begin_part)
    route(bucket_api.ADD_PART, multiparts.add_part)
    route(bucket_api.LIST_PARTS, multiparts.list_parts)
    route(bucket_api.LIST_MULTIPARTS, multiparts.list_multiparts)

    route(bucket_api.CREATE_KEY, access_keys.create)
    route(bucket_api.GET_KEY, access_keys.get)
    route(bucket_api.REVOKE_KEY, access_keys.revoke)
    route(bucket_api.LIST_KEYS, access_keys.list_keys)
    route(maintenance_api.CREATE_TOKEN, token_calls.create)
    route(maintenance_api.REVOKE_TOKEN, token_calls.revoke)
    route(maintenance_api.LIST_TOKENS, token_calls.list_tokens)
    return routes


async def _admitted(
    current: Current,
    tokens: Tokens,
    token: str,
    needed: api.Permission,
    max_age_s: float = STORE_CACHE_S,
) -> State:
    """The state to answer from. If the catalog has been replaced, the token is checked again."""
    checked = current.state
    await tokens.require(checked, token, needed)
    if (state := await current.vouched(max_age_s)) is not checked:
        await tokens.require(state, token, needed)
    return state


async def _serving(state: State) -> State:
    if state.obstacle:
        raise await refusal(state)
    return state


async def _pong(state: State, _: Nothing) -> Nothing:
    """Getting here took a read of the catalog."""
    return Nothing()


async def _ticket(state: State, _: Nothing) -> api.Ticket:
    return state.signer.ticket()
