"""A job API that keeps its jobs in memory, so that only the site that took a job can answer a poll for it."""

import os
import time
import uuid

from fastapi import FastAPI, HTTPException, Response

SITE = os.environ.get("SITE", "here")
app = FastAPI()
done_at = {}


@app.post("/jobs", status_code=202)
def submit(response: Response):
    job = uuid.uuid4().hex
    done_at[job] = time.monotonic() + 3
    response.headers["Location"] = f"/jobs/{job}"
    return {"site": SITE, "job": job}


@app.get("/jobs/{job}")
def poll(job: str):
    if job not in done_at:
        raise HTTPException(404, "no such job at this site")
    return {"site": SITE, "done": time.monotonic() >= done_at[job]}


@app.get("/admin/jobs")
def count():
    return {"site": SITE, "jobs": len(done_at)}
