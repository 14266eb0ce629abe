"""The paper's step 2: graph convolutions, then a two-layer perceptron for each site or one that all share.

`solvers.il.network` repeats the forward pass in NumPy, and reads the weights by the names they have here.
"""

import torch
from torch import Tensor, nn
from torch_geometric.nn import MessagePassing

from edgesteer_controller.solvers.hh.roles import ROLE_NAMES
from edgesteer_controller.solvers.il.graph import EDGE_FEATURES, NODE_FEATURES
from edgesteer_controller.solvers.il.network import RoleModel, Shape


class Convolution(MessagePassing):  # type: ignore[misc]
    """Each site merges its state with the mean of messages made from both ends of an edge and the edge itself."""

    def __init__(self, width: int) -> None:
        super().__init__(aggr="mean")
        self.ends = nn.Linear(width, 2 * width)
        self.edge = nn.Linear(EDGE_FEATURES, width)
        self.merge = nn.Linear(2 * width, width)

    def forward(self, state: Tensor, edge_index: Tensor, edges: Tensor) -> Tensor:
        receiver, sender = (half.contiguous() for half in self.ends(state).chunk(2, dim=1))
        heard = self.propagate(edge_index, receiver=receiver, sender=sender, link=self.edge(edges))
        return torch.relu(self.merge(torch.cat((state, heard), dim=1)))

    def message(self, receiver_i: Tensor, sender_j: Tensor, link: Tensor) -> Tensor:
        return torch.relu(receiver_i + sender_j + link)


class Heads(nn.Module):
    """One linear layer for each of `heads` sites. Rows come fleet after fleet, each in the order of its sites."""

    def __init__(self, heads: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(heads, outputs, inputs).uniform_(-1, 1) / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(heads, outputs))

    def forward(self, rows: Tensor) -> Tensor:
        fleets = rows.view(-1, len(self.weight), rows.shape[1])
        return (torch.einsum("fhi,hoi->fho", fleets, self.weight) + self.bias).flatten(0, 1)


class RoleNetwork(nn.Module):
    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape = shape
        self.embed = nn.Linear(NODE_FEATURES, shape.width)
        self.convolutions = nn.ModuleList(Convolution(shape.width) for _ in range(shape.layers))
        self.hidden = Heads(shape.sites or 1, shape.width, shape.width)
        self.output = Heads(shape.sites or 1, shape.width, len(ROLE_NAMES))

    def forward(self, nodes: Tensor, edge_index: Tensor, edges: Tensor) -> Tensor:
        state = torch.relu(self.embed(nodes))
        for convolution in self.convolutions:
            state = state + convolution(state, edge_index, edges)
        logits: Tensor = self.output(torch.relu(self.hidden(state)))
        return logits

    def exported(self) -> RoleModel:
        return RoleModel(self.shape, {name: weight.numpy().copy() for name, weight in self.state_dict().items()})
