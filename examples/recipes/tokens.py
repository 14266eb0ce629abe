"""Streams a prompt back word by word as server-sent events, as a language model's server streams its tokens."""

import asyncio
import os

from fastapi import FastAPI
from fastapi.responses import StreamingResponse

SITE = os.environ.get("SITE", "here")
app = FastAPI()


@app.get("/generate")
def generate(prompt: str, gap_s: float = 0.2):
    async def events():
        for word in [SITE, *prompt.split()]:
            yield f"data: {word}\n\n"
            await asyncio.sleep(gap_s)

    return StreamingResponse(events(), media_type="text/event-stream")


@app.get("/health")
def health():
    return "ok"
