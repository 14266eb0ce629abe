"""Read slot problems from JSON: one object, one on each line, or a list of them."""

import inspect
import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from edgesteer_common.config.settings import suggestion
from edgesteer_common.config.text import decode_text, read_text
from edgesteer_common.errors import UserError
from edgesteer_controller.problem.data import Packed, Problem
from edgesteer_controller.problem.validation import refuse

MAX_FILE_BYTES = 256 * 2**20
_REQUIRED = [name for name, known in inspect.signature(Problem).parameters.items() if known.default is known.empty]
_CONTENT = re.compile(r"[^\s\ufeff]")  # Files that were joined have a byte-order mark in the middle.


def read_problems(file: str) -> Iterator[tuple[str, Problem]]:
    """Each problem in `file`, or in standard input for `-`, with the words that say where it stands."""
    source = "standard input" if file == "-" else file
    text = _read_standard_input() if file == "-" else read_text(Path(file), MAX_FILE_BYTES)
    if not _CONTENT.search(text):
        raise UserError(f"{source}: there is no problem in it. Write one as a JSON object, or one on each line.")
    for place, data in _documents(text, source):
        try:
            problem = _problem(data)
        except UserError as error:
            raise UserError(f"{place}: {error}") from None
        yield place, problem


def _read_standard_input() -> str:
    data = sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise UserError(f"standard input: it is over the limit of {MAX_FILE_BYTES >> 20} MiB. Split or shorten it.")
    return decode_text(data, "standard input")


def _documents(text: str, source: str) -> Iterator[tuple[str, object]]:
    start = end = 0
    line = 1
    while content := _CONTENT.search(text, end):
        line += text.count("\n", start, content.start())
        start, place = content.start(), f"{source}, line {line}"
        data, end = _decode(text, start, place)
        if isinstance(data, list) and data and isinstance(data[0], dict):
            yield from ((f"{place}, problem {number}", item) for number, item in enumerate(data, 1))
        else:
            yield place, data


def _decode(text: str, start: int, place: str) -> tuple[object, int]:
    try:
        return json.JSONDecoder(object_pairs_hook=_table).raw_decode(text, start)
    except json.JSONDecodeError as error:
        near = text[max(error.pos - 20, start) : error.pos + 20]
        raise UserError(
            f"{place}: not valid JSON at line {error.lineno}, column {error.colno}, near {near!r}: {error.msg}. "
            'Use straight quotes ("), decimal points and commas between items, and close every bracket.'
        ) from None
    except UserError as error:
        raise UserError(f"{place}: {error}") from None
    except ValueError:
        raise UserError(f"{place}: a number has thousands of digits. Shorten it.") from None
    except RecursionError:
        raise UserError(f"{place}: lists or objects are nested too deeply. Flatten them.") from None


def _table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Keys match in any letter case, as in settings."""
    table: dict[str, Any] = {}
    for written, value in pairs:
        key = written.strip().lower().replace("-", "_")
        if key in table:
            refuse(key, value, "this key is there twice; remove one")
        table[key] = value
    return table


def _problem(data: object) -> Problem:
    if isinstance(data, dict) and "problem" in data:
        data = data["problem"]
    if not isinstance(data, dict):
        refuse("the problem", data, 'write a JSON object, such as {"model": "shared", "requests": [10, 40], ...}')
    for key, value in data.items():
        if key not in Packed._fields:
            refuse(key, value, f"unknown key; {suggestion(key[:100], Packed._fields)}")
    values = {"model": "shared", **data}
    if missing := [key for key in _REQUIRED if key not in values]:
        raise UserError(f"{missing[0]} is missing. Add it.")
    return Problem(**values)
