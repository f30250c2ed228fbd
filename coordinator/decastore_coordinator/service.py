"""A coordinator's routes. Each checks its token before it reads the request."""

from collections.abc import Awaitable, Callable

from decastore_coordinator import claims, health, history, objects, survey, uploads
from decastore_coordinator.access import Tokens
from decastore_coordinator.state import State
from decastore_protocol import coordinator_api as api
from decastore_protocol import repair_api
from decastore_protocol.net.routes import LIVENESS, Handler, Request, Response, Routes, liveness
from decastore_protocol.net.transport import A, Call, Q


def coordinator_routes(state: State, tokens: Tokens) -> Routes:
    routes: dict[tuple[str, str], Handler] = {LIVENESS: liveness}

    def route(call: Call[Q, A, api.Permission], answer: Callable[[State, Q], Awaitable[A]]) -> None:
        async def handle(request: Request) -> Response:
            await tokens.require(request.bearer, call.needs)
            return Response.of(await answer(state, await request.message(call.question)))

        routes["POST", call.path] = handle

    route(api.HEARTBEAT, lambda state, beat: state.membership.heartbeat(beat))
    route(api.STATUS, health.status)

    route(api.BEGIN_UPLOAD, uploads.begin)
    route(api.EXTEND_UPLOAD, uploads.extend)
    route(api.COMMIT_UPLOAD, uploads.commit)
    route(api.ABORT_UPLOAD, uploads.abort)

    route(api.OPEN_OBJECT, objects.open_object)
    route(api.LIST_OBJECTS, objects.list_objects)
    route(api.DELETE_OBJECT, objects.delete)
    route(api.LOCATE, objects.locate)
    route(api.REPORT_DAMAGE, objects.report_damage)

    route(repair_api.SURVEY, survey.survey)
    route(repair_api.CLAIM, claims.claim)
    route(repair_api.RENEW, claims.renew)
    route(repair_api.FINISH, claims.finish)
    route(repair_api.RECORD_REPAIR, history.record)
    route(repair_api.LIST_REPAIRS, history.list_repairs)
    return routes
