"""What the cameras send: JPEGs of parts on a belt, as requests of the KServe v2 inference protocol."""

import base64
import io
import json

import numpy as np
from mlserver.grpc.dataplane_pb2 import ModelInferRequest
from PIL import Image, ImageDraw

MODEL = "resnet18"
PATHS = {"http": f"/v2/models/{MODEL}/infer", "grpc": "/inference.GRPCInferenceService/ModelInfer"}
_WIDTH, _HEIGHT = 1280, 720
_GRAIN = 5  # a sensor's noise, without which a picture would compress far better than a camera's


def draw_picture(seed: int) -> bytes:
    random = np.random.default_rng(seed)
    belt = Image.new("RGB", (_WIDTH, _HEIGHT), (70, 75, 80))
    pen = ImageDraw.Draw(belt)
    for _ in range(random.integers(3, 12)):
        x, y, radius, sides, turn = map(int, random.integers([0, 0, 40, 3, 0], [_WIDTH, _HEIGHT, 160, 9, 360]))
        pen.regular_polygon((x, y, radius), sides, turn, fill=tuple(map(int, random.integers(90, 256, 3))))
        pen.circle((x, y), radius / 4, fill="black")
    pixels = np.asarray(belt) + random.normal(0, _GRAIN, (_HEIGHT, _WIDTH, 1))
    file = io.BytesIO()
    Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).save(file, "JPEG")
    return file.getvalue()


def request_body(jpeg: bytes, protocol: str) -> bytes:
    tensor = {"name": "picture", "datatype": "BYTES", "shape": [1]}
    if protocol == "http":
        return json.dumps({"inputs": [tensor | {"data": [base64.b64encode(jpeg).decode()]}]}).encode()
    call = ModelInferRequest(model_name=MODEL, inputs=[tensor | {"contents": {"bytes_contents": [jpeg]}}])
    return call.SerializeToString()
