"""Runs the HTTP server in a thread beside the control loop."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
from fastapi import FastAPI, Response

from edgesteer_common.host import listen_on
from edgesteer_controller.live.daemon import Controller
from edgesteer_controller.live.view import ServiceView


@contextmanager
def serving(controller: Controller) -> Iterator[None]:
    app = FastAPI(docs_url=None, redoc_url=None)

    @app.get("/ready")
    def ready() -> Response:
        return Response(status_code=200 if controller.is_ready else 503)

    @app.get("/api/state")
    def state() -> dict[str, list[ServiceView]]:
        return {"services": controller.views}

    server = uvicorn.Server(uvicorn.Config(app, log_config=None, log_level="warning", lifespan="off"))
    listener = listen_on(controller.settings.http, "http")
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(2)
