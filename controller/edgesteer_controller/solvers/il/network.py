"""The graph network's forward pass in NumPy. `learning.network` is the same network in torch."""

from dataclasses import dataclass

import numpy as np

from edgesteer_controller.solvers.hh.roles import ROLE_NAMES
from edgesteer_controller.solvers.il.graph import EDGE_FEATURES, NODE_FEATURES, Features, Graph


@dataclass(frozen=True)
class Shape:
    """`sites` is the size of the fleet that has one head for each site, or None for one head that all sites share."""

    width: int
    layers: int
    sites: int | None

    def tensors(self) -> dict[str, tuple[int, ...]]:
        """The name and shape of every weight."""
        width, heads, roles = self.width, self.sites or 1, len(ROLE_NAMES)
        linear = {"embed": (width, NODE_FEATURES)}
        for layer in range(self.layers):
            linear[f"convolutions.{layer}.ends"] = (2 * width, width)
            linear[f"convolutions.{layer}.edge"] = (width, EDGE_FEATURES)
            linear[f"convolutions.{layer}.merge"] = (width, 2 * width)
        return {
            **{f"{name}.weight": shape for name, shape in linear.items()},
            **{f"{name}.bias": shape[:1] for name, shape in linear.items()},
            "hidden.weight": (heads, width, width),
            "hidden.bias": (heads, width),
            "output.weight": (heads, roles, width),
            "output.bias": (heads, roles),
        }


@dataclass(frozen=True, eq=False)
class RoleModel:
    shape: Shape
    weights: dict[str, Features]

    def logits(self, graph: Graph) -> Features:
        """A row for each site and a column for each role. Their softmax is the chance of each role."""
        state = np.maximum(self._linear("embed", graph.nodes), 0)
        for layer in range(self.shape.layers):
            state = state + self._convolve(f"convolutions.{layer}", state, graph)
        return self._head("output", np.maximum(self._head("hidden", state), 0))

    def _convolve(self, name: str, state: Features, graph: Graph) -> Features:
        width = self.shape.width
        ends = self._linear(f"{name}.ends", state)
        messages = ends[graph.receivers, :width] + ends[graph.senders, width:]
        messages += self._linear(f"{name}.edge", graph.edges)
        counts = np.bincount(graph.receivers)
        heard = np.add.reduceat(np.maximum(messages, 0), np.cumsum(counts) - counts)
        heard /= counts[:, None]
        return np.maximum(self._linear(f"{name}.merge", np.hstack((state, heard))), 0)

    def _linear(self, name: str, inputs: Features) -> Features:
        return inputs @ self.weights[f"{name}.weight"].T + self.weights[f"{name}.bias"]

    def _head(self, name: str, inputs: Features) -> Features:
        return (self.weights[f"{name}.weight"] @ inputs[:, :, None])[:, :, 0] + self.weights[f"{name}.bias"]
