"""Where training slots come from: a live controller's recording, a scenario, or a generator."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import msgspec
import numpy as np

from edgesteer_common.config.text import read_text
from edgesteer_common.errors import UserError
from edgesteer_controller.problem import validation
from edgesteer_controller.problem.data import Infeasible, Problem
from edgesteer_controller.research.learning.fleets import GENERATORS, Random, at_random_price
from edgesteer_controller.research.simulation.scenario_file import load_scenario
from edgesteer_controller.solvers.interface import check_solvable

RECORD_VERSION = 1
MAX_RECORDING_BYTES = 512 * 2**20
MAX_SITES_TIMES_SLOTS = 1_000_000
MAX_LINKS_TIMES_SLOTS = 50_000_000

Warn = Callable[[str], None]


class _RecordHeader(msgspec.Struct):
    version: Annotated[int, msgspec.Meta(ge=1)] = RECORD_VERSION


class _Record(_RecordHeader, kw_only=True):
    service: str = ""
    problem: msgspec.Raw


def from_generator(name: str, sizes: Sequence[int], slots: int, random: Random) -> list[Problem]:
    """`slots` problems, of each of `sizes` in turn."""
    draw = GENERATORS[validation.choice("--generator", name, tuple(GENERATORS))]
    _check_size(f"--generator {name}", slots, sizes)
    return [draw(random, sizes[slot % len(sizes)]) for slot in range(slots)]


def from_file(path: Path, slots: int, service: str | None, random: Random, warn: Warn) -> list[Problem]:
    """At most `slots` problems that have a plan, evenly spaced and in order. A scenario's get a spread of prices."""
    is_scenario = path.suffix.lower() == ".toml"
    problems = _scenario_slots(path, slots) if is_scenario else _recorded_slots(path, slots, service, warn)
    solvable = [problem for problem in problems if _has_plan(problem)]
    if len(solvable) < len(problems):
        warn(f"{path}: left out {len(problems) - len(solvable)} slots in which some requests can reach no server")
    return [at_random_price(problem, random) for problem in solvable] if is_scenario else solvable


def _scenario_slots(path: Path, slots: int) -> list[Problem]:
    scenario = load_scenario(path)
    chosen = _evenly(scenario.slots, slots)
    _check_size(str(path), len(chosen), [len(scenario.sites)])
    return [scenario.problem(slot) for slot in chosen]


def _recorded_slots(path: Path, slots: int, service: str | None, warn: Warn) -> list[Problem]:
    records = _records(path, warn)
    if service is not None:
        known = sorted({record.service.lower() for _, record in records})
        wanted = validation.choice(f"{path}: --service", service, known)
        records = [(place, record) for place, record in records if record.service.lower() == wanted]
    chosen = _evenly(len(records), slots)
    problems = []
    for index in chosen:
        problems.append(_problem(*records[index]))
        _check_size(str(path), len(chosen), [problems[-1].sites])
    return problems


def _records(path: Path, warn: Warn) -> list[tuple[str, _Record]]:
    """A controller that is killed, or still writing, leaves a line cut short. That must not spoil the rest."""
    records, torn = [], []
    for number, line in enumerate(read_text(path, MAX_RECORDING_BYTES).split("\n"), 1):
        if line := line.strip("\ufeff \t"):
            place = f"{path}, line {number}"
            if record := _record(place, line):
                records.append((place, record))
            else:
                torn.append(number)
    if not records:
        raise UserError(
            f"{path}: there is no recorded slot in it. Give the JSON Lines that a controller writes with "
            "record = true, or a scenario whose name ends in .toml."
        )
    if torn:
        warn(f"{path}: left out {len(torn)} lines that are not whole JSON, the first being line {torn[0]}")
    return records


def _record(place: str, line: str) -> _Record | None:
    try:
        if (version := msgspec.json.decode(line, type=_RecordHeader).version) > RECORD_VERSION:
            raise UserError(
                f"{place}: version = {version}: this release reads recordings up to version {RECORD_VERSION}. "
                "Upgrade edgesteer."
            )
        return msgspec.json.decode(line, type=_Record)
    except msgspec.ValidationError as error:
        if not line.startswith("{"):
            return None
        raise UserError(f'{place}: {error}. Write each slot as {{"version": 1, "problem": {{...}}}}.') from None
    except (msgspec.DecodeError, RecursionError):
        return None


def _problem(place: str, record: _Record) -> Problem:
    try:
        return Problem(**{"model": "shared", **msgspec.json.decode(record.problem, type=dict[str, Any])})
    except UserError as error:
        raise UserError(f"{place}: {error}") from None
    except (TypeError, msgspec.DecodeError) as error:
        cause = str(error).removeprefix("Problem.__init__() ")
        raise UserError(f"{place}: problem: {cause}. Write it as `edgesteer solve` reads it.") from None


def _has_plan(problem: Problem) -> bool:
    try:
        check_solvable(problem)
    except Infeasible:
        return False
    return True


def _evenly(available: int, wanted: int) -> list[int]:
    return [int(place) for place in np.linspace(0, available - 1, min(available, wanted)).round()]


def _check_size(source: str, slots: int, sizes: Sequence[int]) -> None:
    most = int(min(MAX_SITES_TIMES_SLOTS / np.mean(sizes), MAX_LINKS_TIMES_SLOTS / np.mean(np.square(sizes))))
    if slots > most:
        raise UserError(
            f"{source}: {slots} slots of up to {max(sizes)} sites are too many. Use --slots {most} or less."
        )
