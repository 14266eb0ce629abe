"""Puts the application together, and runs it in a thread beside the control loop."""

import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import uvicorn
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.responses import FileResponse, JSONResponse
from fastapi.staticfiles import StaticFiles

from edgesteer_common.config.values import Address
from edgesteer_common.runtime.port import Port
from edgesteer_controller.live.daemon import Controller
from edgesteer_controller.live.history.archive import Archive
from edgesteer_controller.live.history.writer import writing
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.web.access import Limits, controller_token
from edgesteer_controller.web.changes import change_routes
from edgesteer_controller.web.health import RELEASE
from edgesteer_controller.web.readings import reading_routes

log = logging.getLogger(__name__)

_STATIC = Path(__file__).with_name("static")
_STOP_S = 2


def make_app(controller: Controller, archive: Archive) -> FastAPI:
    # FastAPI's pages for the schema load their scripts from the internet, so only the schema itself is served.
    app = FastAPI(title="edgesteer controller", version=RELEASE, docs_url=None, redoc_url=None)
    app.include_router(reading_routes(controller, archive))
    app.include_router(change_routes(controller))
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


class Web:
    def __init__(self, app: FastAPI, settings: ControllerSettings) -> None:
        self._app = app
        self._first_settings = settings
        self.port = Port("http", self._serving)

    @contextmanager
    def changing(self, settings: ControllerSettings) -> Iterator[None]:
        """Takes the new address and token if the block ends well."""
        token = controller_token(settings)
        with self.port.moving(settings.http):
            yield
            self._app.state.token = token

    @contextmanager
    def _serving(self, listener: socket.socket) -> Iterator[None]:
        if not hasattr(self._app.state, "token"):  # only now, so that a port in use leaves no token behind
            self._app.state.token = controller_token(self._first_settings)
        server = uvicorn.Server(
            uvicorn.Config(
                self._app, log_config=None, log_level="warning", lifespan="off", ws="none", proxy_headers=False
            )
        )
        thread = threading.Thread(target=server.run, args=([listener],), name="http", daemon=True)
        log.info("the dashboard is at http://%s/", Address.of(*listener.getsockname()[:2]))
        thread.start()
        try:
            yield
        finally:
            server.should_exit = True
            thread.join(_STOP_S)


@contextmanager
def serving(controller: Controller) -> Iterator[Web]:
    settings = controller.settings
    archive = Archive(settings.state_dir)
    web = Web(make_app(controller, archive), settings)
    with writing(archive) as record, closing(web.port):
        # With no broker nothing is measured, and that must not be kept as a time of no demand.
        controller.after_slot.append(lambda views: record(views if controller.session.connected else []))
        web.port.open(settings.http)
        yield web
