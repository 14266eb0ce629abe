"""Puts the application together, and runs it in a thread beside the control loop."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import uvicorn
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.responses import FileResponse, JSONResponse
from fastapi.staticfiles import StaticFiles

from edgesteer_common.runtime.host import listen_on
from edgesteer_controller.live.daemon import Controller
from edgesteer_controller.live.history.archive import Archive
from edgesteer_controller.live.history.writer import writing
from edgesteer_controller.web.access import Limits, controller_token
from edgesteer_controller.web.changes import change_routes
from edgesteer_controller.web.health import RELEASE
from edgesteer_controller.web.readings import reading_routes

log = logging.getLogger(__name__)

_STATIC = Path(__file__).with_name("static")
_STOP_S = 2


def make_app(controller: Controller, archive: Archive, token: str) -> FastAPI:
    # FastAPI's pages for the schema load their scripts from the internet, so only the schema itself is served.
    app = FastAPI(title="edgesteer controller", version=RELEASE, docs_url=None, redoc_url=None)
    app.include_router(reading_routes(controller, archive))
    app.include_router(change_routes(controller, token))
    app.mount("/static", StaticFiles(directory=_STATIC))
    app.mount("/plotly", StaticFiles(packages=[("plotly", "package_data")]))
    app.add_middleware(GZipMiddleware, minimum_size=16384, compresslevel=1)
    app.add_middleware(Limits)

    @app.get("/", include_in_schema=False)
    def dashboard() -> FileResponse:
        return FileResponse(_STATIC / "index.html")

    @app.exception_handler(RequestValidationError)
    def explain(_: Request, error: RequestValidationError) -> JSONResponse:
        """Without the input, which need not be fit for JSON."""
        faults = [{key: fault[key] for key in ("loc", "msg", "type")} for fault in error.errors()]
        return JSONResponse({"detail": faults}, 422)

    return app


@contextmanager
def serving(controller: Controller) -> Iterator[None]:
    settings = controller.settings
    listener = listen_on(settings.http, "http")
    archive = Archive(settings.state_dir)
    app = make_app(controller, archive, controller_token(settings))
    server = uvicorn.Server(
        uvicorn.Config(app, log_config=None, log_level="warning", lifespan="off", ws="none", proxy_headers=False)
    )
    thread = threading.Thread(target=server.run, args=([listener],), name="http", daemon=True)
    with writing(archive) as record:
        # With no broker nothing is measured, and that must not be kept as a time of no demand.
        controller.after_slot.append(lambda views: record(views if controller.session.connected else []))
        thread.start()
        log.info("the dashboard is at http://%s/", settings.http)
        try:
            yield
        finally:
            server.should_exit = True
            thread.join(_STOP_S)
