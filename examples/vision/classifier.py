"""The model as MLServer runs it: a JPEG comes in, and its ImageNet class and that class's score go out."""

import asyncio
import base64
import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnxruntime
from mlserver import MLModel
from mlserver.errors import InferenceError
from mlserver.types import InferenceRequest, InferenceResponse, Parameters, ResponseOutput
from PIL import Image, ImageOps

_SIZE = (224, 224)
# What the model was trained with, from its config.json.
_MEAN, _DEVIATION = np.float32([0.485, 0.456, 0.406]), np.float32([0.229, 0.224, 0.225])


class Classifier(MLModel):
    """One thread does the work, so the server still takes in requests meanwhile."""

    async def load(self) -> bool:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(self.settings.parameters.uri, options)
        self._worker = ThreadPoolExecutor(1)
        return True

    async def predict(self, payload: InferenceRequest) -> InferenceResponse:
        try:
            sent = payload.inputs[0].data[0]
            jpeg = base64.b64decode(sent) if isinstance(sent, str) else sent  # JSON has no bytes, and gRPC does
            scores = await asyncio.wrap_future(self._worker.submit(self._scores, jpeg))
        except (LookupError, OSError, TypeError, ValueError) as error:
            raise InferenceError(f"send one JPEG as the first input: {error}") from None
        return InferenceResponse(
            model_name=self.name,
            parameters=Parameters(headers={"x-served-at": self.settings.parameters.extra["site"]}),
            outputs=[
                ResponseOutput(name="class", shape=[1], datatype="INT64", data=[int(scores.argmax())]),
                ResponseOutput(name="score", shape=[1], datatype="FP32", data=[float(scores.max())]),
            ],
        )

    def _scores(self, jpeg: bytes) -> np.ndarray:
        picture = Image.open(io.BytesIO(jpeg), formats=["JPEG"])
        picture.draft("RGB", _SIZE)  # decodes no finer than is needed
        pixels = np.asarray(ImageOps.fit(picture.convert("RGB"), _SIZE), np.float32) / 255
        batch = ((pixels - _MEAN) / _DEVIATION).transpose(2, 0, 1)[np.newaxis]
        return self._session.run(None, {"picture": batch})[0][0]
