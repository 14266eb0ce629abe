"""The paper's system state graph, in features that have no units.

Every price is a multiple of what one request adds when the load is even, and every count a multiple of the mean
demand. A change to any feature changes what a model's weights mean, and so needs a new model format version.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgesteer_controller.problem.data import Floats, Ints
from edgesteer_controller.solvers.hh.imbalance import Imbalance
from edgesteer_controller.solvers.hh.terms import Objective, energy_at_one

Features = NDArray[np.float32]

NODE_FEATURES = 21
EDGE_FEATURES = 13
_NEIGHBOURS_OF_A_KIND = 4
_FAR = 1e4


class Graph(NamedTuple):
    """Edge `e` tells site `receivers[e]` about `senders[e]`. They are sorted by receiver, and every site has one."""

    nodes: Features
    edges: Features
    receivers: Ints
    senders: Ints


class _Prices(NamedTuple):
    """In the graph's unit, and `_FAR` at most. `gain[i, j]` is that of the first request that `i` sends to `j`.

    `merger[i, j]` is the gain for each request if `i` sent all of them there, which would save its server's energy.
    """

    unit: float
    relief: Floats
    burden: Floats
    link: Floats
    gain: Floats
    energy: Floats
    merger: Floats


def graph_of(terms: Objective, imbalance: Imbalance) -> Graph:
    with np.errstate(over="ignore"):
        prices = _prices(terms, imbalance)
        receivers, senders = np.nonzero(_neighbours(prices))
        nodes = _node_features(terms, imbalance, prices)
        return Graph(nodes, _edge_features(terms, prices, receivers, senders), receivers, senders)


def _prices(terms: Objective, imbalance: Imbalance) -> _Prices:
    unit = imbalance.level + 1e-3 * float(terms.linear.mean()) or 1.0
    relief, burden = np.minimum(imbalance.relief / unit, _FAR), np.minimum(imbalance.burden / unit, _FAR)
    link = np.where(terms.limit > 0, np.minimum((terms.linear + terms.square) / unit, _FAR), 2 * _FAR)
    np.fill_diagonal(link, 2 * _FAR)
    gain, energy = relief[:, None] - burden - link, np.minimum(energy_at_one(terms) / unit, _FAR**2)
    merger = np.where(link > _FAR, gain, gain + _energy_saved(energy, terms.problem.requests))
    return _Prices(unit, relief, burden, link, gain, energy, merger)


def _energy_saved(energy: Floats, requests: Ints) -> Floats:
    apart = energy * (requests > 0) / np.maximum(requests, 1)
    moved = np.maximum(requests, 1)[:, None]
    saved: Floats = (apart[:, None] + apart - energy / (moved + requests)) / moved
    return saved


def _neighbours(prices: _Prices) -> NDArray[np.bool_]:
    """Each site hears of itself, and of the few that it could best send to, best take from, and reach most cheaply."""
    sites = len(prices.link)
    if sites <= 2 * _NEIGHBOURS_OF_A_KIND:
        return np.ones((sites, sites), np.bool_)
    chosen = np.eye(sites, dtype=np.bool_)
    for ranking in (-prices.merger, -prices.merger.T, prices.link + prices.link.T):
        best = np.argpartition(ranking, _NEIGHBOURS_OF_A_KIND, axis=1)[:, :_NEIGHBOURS_OF_A_KIND]
        chosen[np.arange(sites)[:, None], best] = True
    return chosen


def _node_features(terms: Objective, imbalance: Imbalance, prices: _Prices) -> Features:
    problem = terms.problem
    requests, sites = problem.requests, len(problem.requests)
    mean, surplus = max(requests.mean(), 1), requests - imbalance.even
    return _squashed(
        problem.capacity_hz > 0,
        requests > 0,
        requests / mean,
        imbalance.even / mean,
        problem.capacity_hz / (problem.capacity_hz.mean() or 1),
        4 * surplus / mean,
        6 * surplus / (requests + imbalance.even + 1),
        10 * (prices.relief - 1),
        10 * (prices.burden - 1),
        (prices.burden - prices.relief) * mean,
        np.argsort(np.argsort(prices.burden, kind="stable")) * (3 / sites),
        10 * prices.gain.max(axis=1).clip(-10),
        10 * prices.gain.max(axis=0).clip(-10),
        10 * prices.merger.max(axis=1).clip(-10),
        10 * prices.merger.max(axis=0).clip(-10),
        10 * prices.energy / (requests + 1.0) ** 2,
        10 * prices.energy / (requests + 1.0) / mean,
        prices.energy / mean,
        np.full(sites, 10 * problem.backlog * problem.link_cost.mean() / prices.unit),
        np.full(sites, 10 / mean),
        np.full(sites, 6 / sites),
    )


def _edge_features(terms: Objective, prices: _Prices, receivers: Ints, senders: Ints) -> Features:
    requests = terms.problem.requests
    columns = [receivers == senders]
    for link in ((receivers, senders), (senders, receivers)):
        is_open = prices.link[link] <= _FAR
        columns += [
            is_open,
            10 * prices.link[link] * is_open,
            10 * prices.gain[link].clip(-10),
            10 * prices.merger[link].clip(-10),
            10 * terms.square[link] / prices.unit * requests.mean(),
            3 * terms.limit[link] / np.maximum(requests[link[0]], 1),
        ]
    return _squashed(*columns)


def _squashed(*columns: NDArray[Any]) -> Features:
    """Linear near zero and logarithmic beyond, so that an overloaded site does not drown the others."""
    return np.asarray(np.arcsinh(np.array(columns).clip(-_FAR, _FAR)).T / 2, np.float32)
