"""The routes that only read."""

import time
from typing import Annotated, Any

import msgspec
from fastapi import APIRouter, Query, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest

from edgesteer_controller.live.daemon import Controller
from edgesteer_controller.live.history.archive import RINGS, Archive
from edgesteer_controller.live.history.series import Series, series
from edgesteer_controller.live.status.shapes import Demand, State
from edgesteer_controller.live.view import ServiceView
from edgesteer_controller.web.demand import recorded_demand
from edgesteer_controller.web.health import state_of
from edgesteer_controller.web.metrics import ControllerMetrics
from edgesteer_controller.web.refusal import find

ServiceName = Annotated[str, Query(max_length=200, description="The service's name or id.")]


def reading_routes(controller: Controller, archive: Archive) -> APIRouter:
    routes = APIRouter(tags=["readings"])
    registry = CollectorRegistry()
    registry.register(ControllerMetrics(controller, archive))
    ProcessCollector(registry=registry)

    def view_of(service: str) -> ServiceView:
        views = {view.id: view for view in controller.views}
        return views[find("service", service, {each.id: each.name for each in views.values()})]

    @routes.get("/ready", response_class=PlainTextResponse, responses={503: {"description": "Not ready."}})
    async def ready() -> Response:
        """200 once the solver is compiled and the broker is connected."""
        return PlainTextResponse("ready\n") if controller.is_ready else PlainTextResponse("not ready\n", 503)

    @routes.get("/metrics", response_class=PlainTextResponse)
    def metrics() -> Response:
        """For Prometheus."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    @routes.get("/api/state", response_model=State)
    def state() -> Response:
        """The fleet as of the last slot."""
        return _json(state_of(controller, archive.trouble))

    @routes.get("/api/history", response_model=Series)
    def history(service: ServiceName, span_s: Annotated[float, Query(ge=1, le=RINGS[-1].span_s)] = 300) -> Response:
        """A service's latency and spend over the last `span_s` seconds."""
        return _json(series(archive, view_of(service).id, span_s, time.time()))

    @routes.get("/api/demand", response_model=Demand)
    def demand(service: ServiceName, span_s: Annotated[float | None, Query(gt=0)] = None) -> Response:
        """Each site's recorded demand and capacity, from which `edgesteer export` writes a scenario."""
        return _json(recorded_demand(archive, controller.settings, view_of(service), span_s, time.time()))

    return routes


def _json(answer: object) -> Response:
    """FastAPI's own encoder would check each of a large fleet's flows again, while the control loop waits."""
    return Response(msgspec.json.encode(answer, enc_hook=_builtin), media_type="application/json")


def _builtin(value: Any) -> object:
    """For NumPy's numbers, and the settings' kinds of text and number."""
    return value.item() if hasattr(value, "item") else str(value) if isinstance(value, str) else float(value)
