"""The routes at which nodes send their heartbeats.

These are not ENDPOINTS, because an endpoint is answered only after the catalog has been checked,
with the State of that moment. A heartbeat must count while the catalog is out of reach, and one
from a node of another store may replace the State.
"""

from decastore_coordinator.auth.tokens import Tokens
from decastore_coordinator.bootstrap import adopt
from decastore_coordinator.state import Current
from decastore_protocol.api import coordinator as api
from decastore_protocol.api.heartbeats import REPORT_NODE, NodeCondition
from decastore_protocol.net.routes import Request, Response, Routes


def heartbeat_routes(current: Current, tokens: Tokens) -> Routes:
    async def hear(request: Request) -> Response:
        await tokens.require(current.state, request.bearer, REPORT_NODE.needs)
        report = await request.message(REPORT_NODE.question)
        return await welcome(report.beat, report.condition)

    async def hear_plain(request: Request) -> Response:
        await tokens.require(current.state, request.bearer, api.HEARTBEAT.needs)
        return await welcome(await request.message(api.Heartbeat), None)

    async def welcome(beat: api.Heartbeat, condition: NodeCondition | None) -> Response:
        state = current.state
        if beat.store != state.store_id:
            if beat.charter:
                await adopt(state.catalog, beat.charter)
            state = await current.fresh(0)
        return Response.of(await state.membership.heartbeat(beat, condition))

    return {("POST", REPORT_NODE.path): hear, ("POST", api.HEARTBEAT.path): hear_plain}
