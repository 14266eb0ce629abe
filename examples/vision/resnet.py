"""`python resnet.py FILE` fetches ResNet-18's weights from the model hub, and writes the network as an ONNX file.

The graph is short enough to build here, which spares the example PyTorch.
"""

import sys
from typing import Any

import onnx
from huggingface_hub import hf_hub_download
from onnx import TensorProto, helper, numpy_helper
from safetensors.numpy import load_file

REPOSITORY = "timm/resnet18.a1_in1k"
_OPSET, _FILE_FORMAT = 17, 8  # old enough for any ONNX Runtime that the example installs


class _Network:
    """Each method adds nodes, and returns the name of their output. Weights have the names that PyTorch gave them."""

    def __init__(self, weights: dict[str, Any]) -> None:
        self._weights = weights
        self._nodes: list[onnx.NodeProto] = []

    def model(self) -> onnx.ModelProto:
        x = self._add("Relu", self._convolve("picture", "conv1", "bn1", stride=2))
        x = self._add("MaxPool", x, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
        for layer in (1, 2, 3, 4):
            x = self._block(x, f"layer{layer}.0", stride=1 if layer == 1 else 2)
            x = self._block(x, f"layer{layer}.1", stride=1)
        x = self._add("Flatten", self._add("GlobalAveragePool", x))
        scores = self._add("Softmax", self._add("Gemm", x, "fc.weight", "fc.bias", transB=1))
        used = {name for node in self._nodes for name in node.input}
        graph = helper.make_graph(
            self._nodes,
            "resnet18",
            [helper.make_tensor_value_info("picture", TensorProto.FLOAT, [1, 3, 224, 224])],
            [helper.make_tensor_value_info(scores, TensorProto.FLOAT, [1, 1000])],
            [numpy_helper.from_array(array, name) for name, array in self._weights.items() if name in used],
        )
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", _OPSET)], ir_version=_FILE_FORMAT)

    def _block(self, x: str, name: str, stride: int) -> str:
        inner = self._add("Relu", self._convolve(x, f"{name}.conv1", f"{name}.bn1", stride))
        inner = self._convolve(inner, f"{name}.conv2", f"{name}.bn2", stride=1)
        shortcut = x if stride == 1 else self._convolve(x, f"{name}.downsample.0", f"{name}.downsample.1", stride)
        return self._add("Relu", self._add("Add", inner, shortcut))

    def _convolve(self, x: str, kernel: str, norm: str, stride: int) -> str:
        padding = self._weights[f"{kernel}.weight"].shape[-1] // 2
        x = self._add("Conv", x, f"{kernel}.weight", strides=[stride] * 2, pads=[padding] * 4)
        parts = (f"{norm}.{part}" for part in ("weight", "bias", "running_mean", "running_var"))
        return self._add("BatchNormalization", x, *parts)

    def _add(self, operator: str, *inputs: str, **attributes: Any) -> str:
        output = f"{operator}{len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, inputs, [output], **attributes))
        return output


if __name__ == "__main__":
    onnx.save(_Network(load_file(hf_hub_download(REPOSITORY, "model.safetensors"))).model(), sys.argv[1])
