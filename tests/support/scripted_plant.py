"""A stand-in for a live fleet, as a pacer sees it: a noisy estimate now, and a noisy measurement later."""

import math
import random
from collections import deque

import numpy as np

from edgesteer_controller.budget import Pacer
from edgesteer_controller.budget.pacer import LIVE_LATE_SLOTS

BUDGET = 25.0
SHAPES = {
    "smooth": lambda price: 1 / (1 + price),
    "choked": lambda price: max(1 - price, 0.0),
    "logarithmic": lambda price: min(max(0.5 - math.log2(price + 1e-9) / 12, 0.0), 1.0),
}


def run_plant(
    period,
    *,
    periods=6,
    demand=lambda _: 4.0,
    worth=lambda _: 1.0,
    factor=lambda _: 1.0,
    shape="smooth",
    probes=30,
    late=1,
    noise=0.1,
    seed=0,
    rolling=True,
):
    """Each slot's spend and price. Of the time in periods, `demand` gives the spend at no price in budgets, `worth`
    the scale of prices, and `factor` the ratio of true spend to the estimate."""
    chance = random.Random(seed)
    pacer = Pacer(BUDGET, period, probes=probes, aim=0.96, rolling=rolling, late_slots=LIVE_LATE_SLOTS)
    on_the_way = deque([0.0] * late)
    spends, prices = [], []
    for slot in range(round(period * periods)):
        time = slot / period
        free = BUDGET * demand(time) * max(chance.gauss(1, noise / 2), 0)

        def true_spend(price, free=free, time=time):
            return free * SHAPES[shape](price / worth(time))

        prices.append(pacer.choose(lambda price, time=time: true_spend(price) / factor(time)))
        spends.append(true_spend(prices[-1]) * max(chance.gauss(1, noise), 0))
        on_the_way.append(spends[-1])
        pacer.charge(on_the_way.popleft())
    return np.array(spends), np.array(prices)


def windows(spends, period, skip_periods=1):
    """The share of the budget that each span of one period spent, wherever it starts after the first periods."""
    return np.convolve(spends[round(period * skip_periods) :], np.ones(period), "valid") / (BUDGET * period)
