"""Read TOML and JSON into `msgspec` structs, with errors that name the file, the key, the value and the fix.

A field may be anything that msgspec converts, a struct, a list or table of those, a `Path` (relative to the file)
or a class with a `parse` class method. Keys and `Literal` choices match in any letter case. A struct checks relations
between its fields in `__post_init__` by raising `ValueError`.
"""

import difflib
import math
import re
import tomllib
import types
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal, NoReturn, TypeVar, Union, get_args, get_origin

import msgspec

from edgesteer_common.config.text import read_text
from edgesteer_common.config.values import parse_number
from edgesteer_common.errors import UserError

MAX_SETTINGS_BYTES = 4 * 2**20
_PLAIN_WORDS = {
    "`int`": "a whole number",
    "`float`": "a number",
    "`str`": "text in quotes",
    "`bool`": "true or false",
    "`array`": "a list",
    "`object`": "a table",
}

T = TypeVar("T")


def load_settings(path: Path, kind: type[T], max_bytes: int = MAX_SETTINGS_BYTES) -> T:
    """Read a TOML file as `kind`."""
    return convert(read_toml(path, max_bytes), kind, str(path), path.absolute().parent)


def read_toml(path: Path, max_bytes: int = MAX_SETTINGS_BYTES) -> dict[str, Any]:
    text = read_text(path, max_bytes)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise UserError(f"{path}: lists or tables are nested too deeply. Flatten them.") from None
    except ValueError as error:
        raise UserError(f"{path}: not valid TOML: {error}. {_toml_advice(text, str(error))}") from None


def convert(data: object, kind: type[T], source: str, folder: Path = Path()) -> T:
    """Check parsed `data` against `kind`. Messages start with `source`; relative paths start from `folder`."""
    result: T = _Reader(source, folder).read(data, kind, "")
    return result


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Add the file's name to errors about settings that show only in use, such as a port that is taken."""
    try:
        yield
    except UserError as error:
        raise UserError(f"{path}: {error}") from None


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The fix for a word that is none of `choices`."""
    choices = list(choices)
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    return f'did you mean "{close[0]}"?' if close else f"use one of: {', '.join(choices)}"


def _toml_advice(text: str, error: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
    if re.search("[“”„‘’]", line):
        return 'Replace the curly quotes on that line with straight ones (").'
    if "\xa0" in line:
        return "That line has a no-break space, as text copied from a page may. Replace it with a plain one."
    if re.search(r"=\s*\d+,\d+\s*(#.*)?$", line):
        return "Write the number on that line with a decimal point."
    if line.startswith("["):
        return 'Name each table once, and quote names that have spaces or accents: [services."Line 2"].'
    return 'Write each setting once, as key = value, with text in quotes: site = "north".'


def _shown(key: str, value: object) -> str:
    """The value for a message: short, on one line, and with no secret in it."""
    if isinstance(value, dict):
        return "{...}"
    if re.search(r"(password|token)$", key):
        return '"***"'
    text = msgspec.json.encode(value).decode() if isinstance(value, bool) else repr(value)
    text = re.sub(r"(//[^/:]*:).*@", r"\1***@", text)
    return text if len(text) <= 80 else text[:77] + "..."


class _Reader:
    def __init__(self, source: str, folder: Path) -> None:
        self._source = source
        self._folder = folder

    def read(self, value: Any, kind: Any, key: str) -> Any:
        origin, arguments = get_origin(kind), get_args(kind)
        if origin in (Union, types.UnionType):
            return self._either(value, arguments, key)
        if origin is Literal:
            return self._choice(value, arguments, key)
        if origin is list:
            items = self._plain(value, list, key)
            return [self.read(item, arguments[0], f"{key}[{index}]") for index, item in enumerate(items)]
        if origin is dict:
            return self._table(self._plain(value, dict, key), arguments[0], arguments[1], key)
        if kind is Path:
            return self._path(value, key)
        if hasattr(kind, "parse"):
            return self._parsed(value, kind, key)
        if isinstance(kind, type) and issubclass(kind, msgspec.Struct):
            return self._struct(self._plain(value, dict, key), kind, key)
        return self._plain(value, kind, key)

    def _refuse(self, key: str, value: object, fix: object) -> NoReturn:
        raise UserError(f"{self._source}: {key or 'the top level'} = {_shown(key, value)}: {fix}")

    def _either(self, value: Any, kinds: tuple[Any, ...], key: str) -> Any:
        if value is None and type(None) in kinds:
            return None
        *others, last = (kind for kind in kinds if kind is not type(None))
        for kind in others:
            try:
                return self.read(value, kind, key)
            except UserError:
                continue
        return self.read(value, last, key)

    def _choice(self, value: Any, choices: tuple[Any, ...], key: str) -> Any:
        word = value.strip().lower() if isinstance(value, str) else value
        if word not in choices:
            self._refuse(key, value, suggestion(str(word), map(str, choices)))
        return word

    def _parsed(self, value: Any, kind: Any, key: str) -> Any:
        try:
            return kind.parse(value)
        except ValueError as error:
            self._refuse(key, value, error)

    def _path(self, value: Any, key: str) -> Path:
        text = self._plain(value, str, key).strip()
        if not text or not text.isprintable():
            self._refuse(key, value, "write a path, with / between folders")
        return self._folder / Path(text)

    def _plain(self, value: Any, kind: Any, key: str) -> Any:
        base = get_args(kind)[0] if get_origin(kind) is Annotated else kind
        try:
            given = parse_number(value) if base in (int, float) and isinstance(value, str) else value
            if isinstance(given, float) and not math.isfinite(given):
                raise ValueError("write a finite number")
            return msgspec.convert(given, kind, strict=False)
        except (ValueError, OverflowError, msgspec.ValidationError) as error:
            fix = re.sub(r", got `.*", "", str(error)).replace("Expected", "write")
            self._refuse(key, value, re.sub(r"`\w+`", lambda word: _PLAIN_WORDS.get(word[0], word[0]), fix))

    def _table(self, table: Mapping[str, Any], name_kind: Any, item_kind: Any, key: str) -> dict[Any, Any]:
        result: dict[Any, Any] = {}
        seen: set[str] = set()
        for written, item in table.items():
            name = self.read(written, name_kind, f"a name under {key}")
            if (identity := getattr(name, "id", name)) in seen:
                self._refuse(f"a name under {key}", written, "this name is there twice; letter case does not count")
            seen.add(identity)
            result[name] = self.read(item, item_kind, f"{key}.{name}")
        return result

    def _struct(self, table: Mapping[str, Any], kind: type[msgspec.Struct], key: str) -> Any:
        prefix = f"{key}." if key else ""
        fields = {field.encode_name: field for field in msgspec.structs.fields(kind)}
        values: dict[str, Any] = {}
        for written, value in table.items():
            field = fields.get(written.strip().lower().replace("-", "_"))
            if field is None:
                label = written if written.isprintable() else repr(written)
                shown = value if not re.search("pass|tok|secr", written.lower()) else "***"
                self._refuse(prefix + label, shown, f"unknown key; {suggestion(written, fields)}")
            if field.name in values:
                self._refuse(prefix + written, value, "this key is there twice; remove one")
            values[field.name] = self.read(value, field.type, prefix + field.encode_name)
        if missing := [name for name, field in fields.items() if field.required and field.name not in values]:
            raise UserError(f"{self._source}: {prefix}{missing[0]} is missing. Add it.")
        try:
            return kind(**values)
        except ValueError as error:
            raise UserError(f"{self._source}: {prefix}{error}") from None
