"""A coordinator's routes. Each checks its token before it reads the request."""

from collections.abc import Awaitable, Callable
from urllib.parse import parse_qsl

from decastore_coordinator import (
    chores,
    claims,
    damage,
    draining,
    health,
    history,
    inventory,
    objects,
    sealing,
    survey,
    uploads,
)
from decastore_coordinator import tokens as token_calls
from decastore_coordinator.dashboard.page import page
from decastore_coordinator.dashboard.view import view
from decastore_coordinator.garbage import seals, shards, sweeps
from decastore_coordinator.metrics import store_metrics
from decastore_coordinator.state import State
from decastore_coordinator.tokens import Tokens
from decastore_protocol import coordinator_api as api
from decastore_protocol import repair_api, upkeep_api
from decastore_protocol.errors import AccessDenied
from decastore_protocol.metrics import METRICS, ServerMetrics
from decastore_protocol.net.routes import LIVENESS, Handler, Request, Response, Routes, liveness
from decastore_protocol.net.transport import A, Call, Nothing, Q


def coordinator_routes(state: State, tokens: Tokens) -> Routes:
    metrics = ServerMetrics()

    async def show_metrics(request: Request) -> Response:
        await tokens.require(state, request.bearer, api.Permission.METRICS)
        return metrics.page(await store_metrics(state))

    async def show_page(request: Request) -> Response:
        token = request.bearer or dict(parse_qsl(request.query)).get("token", "")
        try:
            await tokens.require(state, token, api.Permission.VIEW)
        except AccessDenied:
            return page(signed_in=False)
        return page(signed_in=True)

    async def show_view(request: Request) -> Response:
        await tokens.require(state, request.bearer, api.Permission.VIEW)
        return await view(state, dict(parse_qsl(request.query)))

    pages: Routes = {
        LIVENESS: liveness,
        METRICS: show_metrics,
        ("GET", "/"): show_page,
        ("GET", "/dashboard.json"): show_view,
    }
    return metrics.measuring({**pages, **_calls(state, tokens)})


def _calls(state: State, tokens: Tokens) -> Routes:
    routes: dict[tuple[str, str], Handler] = {}

    def route(call: Call[Q, A, api.Permission], answer: Callable[[State, Q], Awaitable[A]]) -> None:
        async def handle(request: Request) -> Response:
            await tokens.require(state, request.bearer, call.needs)
            return Response.of(await answer(state, await request.message(call.question)))

        routes["POST", call.path] = handle

    route(api.HEARTBEAT, lambda state, beat: state.membership.heartbeat(beat))
    route(api.STATUS, health.status)
    route(api.GET_TICKET, _ticket)

    route(api.BEGIN_UPLOAD, uploads.begin)
    route(api.EXTEND_UPLOAD, uploads.extend)
    route(api.COMMIT_UPLOAD, uploads.commit)
    route(api.ABORT_UPLOAD, uploads.abort)

    route(api.OPEN_OBJECT, objects.open_object)
    route(api.LIST_OBJECTS, objects.list_objects)
    route(api.DELETE_OBJECT, objects.delete)
    route(api.LOCATE, objects.locate)
    route(api.REPORT_DAMAGE, damage.report)

    route(repair_api.SURVEY, survey.survey)
    route(repair_api.CLAIM, claims.claim)
    route(repair_api.RENEW, claims.renew)
    route(repair_api.FINISH, claims.finish)
    route(repair_api.RECORD_REPAIR, history.record)
    route(repair_api.LIST_REPAIRS, history.list_repairs)

    route(upkeep_api.LIST_SEGMENTS, inventory.list_segments)
    route(upkeep_api.CHECK_SEALS, sealing.check)
    route(upkeep_api.BEGIN_SWEEP, sweeps.begin)
    route(upkeep_api.JUDGE_SHARDS, shards.judge)
    route(upkeep_api.JUDGE_SEALS, seals.judge)
    route(upkeep_api.END_SWEEP, sweeps.end)
    route(upkeep_api.SET_ROLE, draining.set_role)
    route(upkeep_api.TAKE_CHORE, chores.take)

    route(upkeep_api.CREATE_TOKEN, token_calls.create)
    route(upkeep_api.REVOKE_TOKEN, token_calls.revoke)
    route(upkeep_api.LIST_TOKENS, token_calls.list_tokens)
    return routes


async def _ticket(state: State, _: Nothing) -> api.Ticket:
    return state.signer.ticket()
