"""The paper's step 5: predict the roles, repair them, and search for their flows."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from edgesteer_common.config.settings import convert
from edgesteer_common.errors import UserError
from edgesteer_controller.problem.data import Ints, Problem, Solution
from edgesteer_controller.solvers.hh.harmony import HarmonySearch
from edgesteer_controller.solvers.hh.options import Count, HarmonyOptions
from edgesteer_controller.solvers.hh.roles import SINK, SOURCE, repair_roles, roles_of
from edgesteer_controller.solvers.il.correction import corrected
from edgesteer_controller.solvers.il.graph import graph_of
from edgesteer_controller.solvers.il.model_file import SHIPPED, load_model
from edgesteer_controller.solvers.il.network import RoleModel
from edgesteer_controller.solvers.interface import Found


class ImitationOptions(HarmonyOptions, frozen=True, kw_only=True):
    model: Path | None = None
    corrections: Count = 4


def search(
    problem: Problem, *, seed: int, deadline_s: float | None, warm_start: Solution | None, options: Mapping[str, Any]
) -> Found:
    given = {key: str(value) if isinstance(value, Path) else value for key, value in options.items()}
    settings = convert(given, ImitationOptions, "il options") if given else ImitationOptions()
    model = load_model(settings.model or SHIPPED)
    if model.shape.sites not in (None, problem.sites):
        raise UserError(
            f"{settings.model}: the model has a head for each of {model.shape.sites} sites, and the fleet has "
            f"{problem.sites}. Train one with `--head shared`, which serves any fleet."
        )
    harmony = HarmonySearch(problem, settings, seed, deadline_s)
    flows = imitate(model, harmony, settings.corrections, harmony.rescaled(warm_start))
    return Found(flows, roles=roles_of(flows))


def imitate(model: RoleModel, harmony: HarmonySearch, corrections: int, last_flows: Ints | None = None) -> Ints:
    """A site predicted to be isolated takes its next likeliest role, in which it is still free to carry no flow."""
    logits = model.logits(graph_of(harmony.terms, harmony.imbalance))
    roles = repair_roles(harmony.terms, np.where(logits[:, SOURCE] > logits[:, SINK], SOURCE, SINK))
    return corrected(harmony, roles, harmony.best_flows(roles, last_flows), corrections).flows
