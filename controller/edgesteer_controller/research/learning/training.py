"""The paper's step 3: Adam on the cross-entropy of the expert's roles."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader

from edgesteer_controller.research.learning.examples import Example
from edgesteer_controller.research.learning.network import RoleNetwork
from edgesteer_controller.solvers.il.network import RoleModel, Shape

_BATCH_SLOTS = 48
_PEAK_LEARNING_RATE = 8e-3
_WEIGHT_DECAY = 0.05


def fit(
    examples: Sequence[Example], shape: Shape, epochs: int, seed: int, on_epoch: Callable[[int, float], None]
) -> RoleModel:
    """Train a new network. `on_epoch` hears each epoch's number and its mean loss for a site."""
    torch.manual_seed(seed)
    torch.set_num_threads(1)  # The batches are too small to share, and one thread makes runs repeatable.
    network = RoleNetwork(shape)
    shuffled = DataLoader([as_data(example) for example in examples], _BATCH_SLOTS, shuffle=True)
    batches = list(shuffled)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=_WEIGHT_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _PEAK_LEARNING_RATE, epochs * len(batches) + 1)
    for epoch in range(1, epochs + 1):
        losses = []
        for index in torch.randperm(len(batches)):
            losses.append(_learn(network, optimiser, batches[index]))
            schedule.step()
        on_epoch(epoch, float(np.mean(losses)))
    return network.exported()


def as_data(example: Example) -> Data:
    graph = example.graph
    return Data(
        x=torch.from_numpy(graph.nodes),
        edge_index=torch.from_numpy(np.stack((graph.senders, graph.receivers))),
        edge_attr=torch.from_numpy(graph.edges),
        y=torch.from_numpy(example.roles).long(),
    )


def _learn(network: RoleNetwork, optimiser: torch.optim.Optimizer, batch: Data) -> float:
    optimiser.zero_grad()
    loss = torch.nn.functional.cross_entropy(network(batch.x, batch.edge_index, batch.edge_attr), batch.y)
    torch.autograd.backward(loss)
    optimiser.step()
    return loss.item()
