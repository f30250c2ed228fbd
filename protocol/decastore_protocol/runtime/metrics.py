"""The Prometheus metrics that every server has, and the page that shows them."""

import time
from collections.abc import Iterable, Iterator
from functools import cache, partial

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from decastore_protocol.errors import DecastoreError
from decastore_protocol.net.routes import Handler, Request, Response, Routes

METRICS = ("GET", "/metrics")
"""Returns the server's metrics in Prometheus's text format. It needs a bearer token."""

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BUCKETS_S = (0.002, 0.01, 0.05, 0.25, 1.0, 5.0, 20.0)


class _Snapshot(Collector):
    def __init__(self, families: Iterable[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterator[Metric]:
        yield from self._families


class ServerMetrics:
    """Each server has a registry of its own, since several can share a process."""

    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        self._requests = Counter(
            "decastore_requests",
            "Requests answered, by route and by outcome: ok, or the error's code.",
            ["route", "outcome"],
            registry=self._registry,
        )
        self._durations = Histogram(
            "decastore_request_seconds",
            "Time from a request's arrival until its reply was ready.",
            ["route"],
            buckets=_BUCKETS_S,
            registry=self._registry,
        )

    def measuring(self, routes: Routes) -> dict[tuple[str, str], Handler]:
        return {route: self._measured(route[1], handler) for route, handler in routes.items()}

    def page(self, own: Iterable[Metric]) -> Response:
        """The common metrics, and the server's `own` as they are now."""
        families = _Snapshot([*own, *self._registry.collect()])
        return Response([generate_latest(families)], _CONTENT_TYPE)

    def _measured(self, path: str, handler: Handler) -> Handler:
        # A series appears with its first request, and its look-up by labels is then kept.
        requests = cache(partial(self._requests.labels, path))
        durations = cache(partial(self._durations.labels, path))

        async def handle(request: Request) -> Response:
            began_at, outcome = time.perf_counter(), "interrupted"
            try:
                response = await handler(request)
                outcome = "ok"
                return response
            except (DecastoreError, OSError) as error:
                outcome = error.code if isinstance(error, DecastoreError) else "disk-error"
                raise
            finally:
                requests(outcome).inc()
                durations().observe(time.perf_counter() - began_at)

        return handle
