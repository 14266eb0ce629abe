"""A web service that takes a POST and says how large it was: `wsgi` for gunicorn, and `asgi` for uvicorn."""

import json
import os

from fastapi import FastAPI, Request

SITE = os.environ.get("SITE", "here")
asgi = FastAPI()


def wsgi(environ, start_response):
    size = len(environ["wsgi.input"].read())
    body = json.dumps({"site": SITE, "bytes": size, "connection": int(environ["REMOTE_PORT"])}).encode()
    start_response("200 OK", [("Content-Type", "application/json"), ("Content-Length", str(len(body)))])
    return [body]


@asgi.post("/")
async def measure(request: Request):
    return {"site": SITE, "bytes": len(await request.body()), "connection": request.client.port}
