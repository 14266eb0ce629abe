"""The paper's steps 1 to 3 in order: label the slots, train on most, and assess on the rest."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from rich.markup import escape
from rich.progress import Progress

from edgesteer_common.errors import UserError
from edgesteer_controller.problem.data import Problem
from edgesteer_controller.research.learning.examples import Assessment, assess, label
from edgesteer_controller.research.learning.training import fit
from edgesteer_controller.solvers.il.network import RoleModel, Shape

HELD_OUT_SHARE = 0.1
_WIDTH = 32
_LAYERS = 3


@dataclass(frozen=True)
class Course:
    expert: str
    head: str
    epochs: int
    seed: int


def train(
    sources: Mapping[str, Sequence[Problem]], course: Course, progress: Progress
) -> tuple[RoleModel, list[Assessment]]:
    """The last slots of each source are held out: in a recording, a slot's neighbours are too like it for a test."""
    shape = _shape(sources, course.head)
    taught, held_out = [], {}
    for name, problems in sources.items():
        tracked = progress.track(problems, description=escape(f"Labelling {name} with {course.expert}"))
        examples = [label(problem, course.expert, course.seed) for problem in tracked]
        kept = math.ceil(HELD_OUT_SHARE * len(examples))
        taught += examples[:-kept]
        held_out[name] = examples[-kept:]
    task = progress.add_task("Training", total=course.epochs)

    def on_epoch(epoch: int, loss: float) -> None:
        progress.update(task, completed=epoch, description=f"Training, loss {loss:.3f}")
        if not progress.console.is_terminal:
            progress.console.print(f"Epoch {epoch} of {course.epochs}: loss {loss:.3f}")

    model = fit(taught, shape, course.epochs, course.seed, on_epoch)
    names = progress.track(list(held_out), description="Assessing")
    return model, [assess(model, name, held_out[name], course.seed) for name in names]


def _shape(sources: Mapping[str, Sequence[Problem]], head: str) -> Shape:
    for name, problems in sources.items():
        if len(problems) < 2:
            raise UserError(f"{name}: training needs 2 or more slots from each source, and this has {len(problems)}.")
    sizes = sorted({problem.sites for problems in sources.values() for problem in problems})
    if head == "per-site" and len(sizes) > 1:
        raise UserError(
            f"--head per-site: the slots have from {sizes[0]} to {sizes[-1]} sites, and a head for each site needs "
            "one fleet. Use --head shared, or slots of one size."
        )
    return Shape(_WIDTH, _LAYERS, sizes[0] if head == "per-site" else None)
