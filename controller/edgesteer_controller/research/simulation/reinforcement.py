"""The paper's DRL baseline: PPO from Stable-Baselines3.

State: the system graph (demand, capacities, links, the budget and the mean cost so far). Action: the share of each
site's requests for each server. Reward: -(V * delay + max(cost - budget, 0)). It learns while it runs, by replaying
the slots that it has seen, the present one included.
"""

from collections import deque
from typing import Annotated, Any

import gymnasium
import msgspec
import numpy as np
import torch
from numpy.typing import NDArray
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from edgesteer_controller.problem.data import Problem, Solution
from edgesteer_controller.research.simulation.briefing import Briefing
from edgesteer_controller.research.simulation.shares import local_plan, plan_by_shares

_REPLAYS = 32
_ROUND_STEPS = 512
_REMEMBERED_SLOTS = 2000
_LESSON_EVERY_SLOTS = 250

Vector = NDArray[np.float32]


class LearnerOptions(msgspec.Struct, frozen=True):
    """`steps` of training come at slots 0, 1, 3, 7 and so on, and then every 250 slots."""

    steps: Annotated[int, msgspec.Meta(ge=_ROUND_STEPS, le=10**7)] = 4096
    learning_rate: Annotated[float, msgspec.Meta(gt=0, le=1)] = 1e-3


class Learner:
    def __init__(self, briefing: Briefing, fleet: Problem, options: LearnerOptions) -> None:
        torch.set_num_threads(1)
        self._task = _Task(briefing, fleet)
        self._steps = options.steps
        self._spent = 0.0
        self._next_lesson = 0
        replays = DummyVecEnv([lambda: _Replay(self._task)] * _REPLAYS)
        # No action changes a later slot's reward, so there is nothing to discount.
        self._agent = PPO(
            "MlpPolicy",
            VecNormalize(replays, norm_obs=False, gamma=0.0),
            learning_rate=options.learning_rate,
            n_steps=_ROUND_STEPS // _REPLAYS,
            batch_size=128,
            n_epochs=4,
            gamma=0.0,
            policy_kwargs={"log_std_init": -0.5},
            seed=briefing.seed % 2**31,
            device="cpu",
        )

    def __call__(self, slot: int, problem: Problem) -> Solution:
        self._task.see(problem)
        if slot >= self._next_lesson and self._task.seen:
            self._agent.learn(self._steps, reset_num_timesteps=False)
            self._next_lesson = slot + min(slot + 1, _LESSON_EVERY_SLOTS)
        action, _ = self._agent.predict(self._task.state(problem, self._spent / max(slot, 1)), deterministic=True)
        solution = self._task.plan(problem, action)
        self._spent += solution.cost
        return solution


class _Task:
    """State, action and reward, in units that keep the network's inputs near 1."""

    def __init__(self, briefing: Briefing, fleet: Problem) -> None:
        self.seen: deque[tuple[Problem, Solution]] = deque(maxlen=_REMEMBERED_SLOTS)
        self.sites = fleet.sites
        self._budget = np.inf if briefing.budget is None else briefing.budget
        self._cost_unit = briefing.budget or float(fleet.link_cost.max()) or 1.0
        self._v = None if briefing.v == "auto" else briefing.v
        links = [_relative(fleet.bandwidth_bps), _relative(fleet.link_cost)]
        self._constants = np.concatenate([np.ravel(links) / fleet.sites, [float(bool(briefing.budget))]])
        self._mean_requests = 1.0
        self.state_size = len(self.state(fleet, 0.0))

    def see(self, problem: Problem) -> None:
        """With no V given, overspending by a whole budget weighs as much as the first slot's unscheduled delay."""
        local = local_plan(problem)
        if local.delay_s > 0:
            if not self.seen:
                self._mean_requests = float(problem.requests.mean())
                self._v = self._v or self._cost_unit / local.delay_s
            self.seen.append((problem, local))

    def state(self, problem: Problem, mean_cost: float) -> Vector:
        nodes = [np.log2(0.5 + problem.requests / self._mean_requests), _relative(problem.capacity_hz)]
        spend = np.log1p(mean_cost / self._cost_unit)
        return np.concatenate([*nodes, [spend], self._constants], dtype=np.float32)

    def plan(self, problem: Problem, action: Vector) -> Solution:
        """Actions are logarithms of shares. The zero action, where learning starts, keeps most requests at home."""
        logits = action.reshape(self.sites, self.sites) + np.eye(self.sites) * np.log(10 * self.sites)
        return plan_by_shares(problem, np.exp(logits))

    def reward(self, solution: Solution) -> float:
        return -((self._v or 1.0) * solution.delay_s + max(solution.cost - self._budget, 0.0))


class _Replay(gymnasium.Env[Vector, Vector]):
    """Slots drawn from those seen. Rewards count from that of no scheduling: less noise, the same optimum."""

    def __init__(self, task: _Task) -> None:
        self._task = task
        self._mean_cost = 0.0
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (task.state_size,))
        self.action_space = gymnasium.spaces.Box(-8.0, 8.0, (task.sites**2,))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Vector, dict[str, Any]]:
        super().reset(seed=seed)
        return self._draw(), {}

    def step(self, action: Vector) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        solution = self._task.plan(self._problem, action)
        gain = self._task.reward(solution) - self._task.reward(self._local)
        self._mean_cost += (solution.cost - self._mean_cost) / 10
        return self._draw(), gain / (abs(self._task.reward(self._task.seen[0][1])) or 1.0), False, False, {}

    def _draw(self) -> Vector:
        self._problem, self._local = self._task.seen[int(self.np_random.integers(len(self._task.seen)))]
        return self._task.state(self._problem, self._mean_cost)


def _relative(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return values / (float(values.mean()) or 1.0) - 1
