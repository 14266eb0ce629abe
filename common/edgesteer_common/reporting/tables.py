"""Read traces as people and spreadsheets save them, and write CSV in which text stays text.

A trace has a column for each site and a row for each slot. Whatever could be read in two ways is refused, by line.
"""

import csv
import io
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

from edgesteer_common.config.text import read_text
from edgesteer_common.errors import UserError
from edgesteer_common.names import Name
from edgesteer_common.reporting.cells import decimal_mark, is_number, is_time, read_number, read_seconds

MAX_TRACE_BYTES = 128 * 2**20
MAX_TRACE_SITES = 2000
MAX_TRACE_CELLS = 30_000_000
MAX_TRACE_VALUE = 1e15
_SAMPLE_ROWS = 60
_TIME_HEADING = re.compile(
    r"(time ?(stamp|slot|step)?|date[ _/]?time|date|slot|step|tick|t|ts|index|row|#|epoch|period|interval|window|offset"
    r"|elapsed|start|(second|minute|hour|day)s?|zeit(stempel)?|uhrzeit|datum|heure|temps|fecha|hora|tijd|unnamed: 0)"
    r"([ _(\[]+(s|sec|seconds|ms|min|minutes|h|hours|utc|local|start|end|id|no|number|index)[)\]]?)?",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|summe|gesamt|average|mean", re.IGNORECASE)
_REMARKS = re.compile(r"(remark|note|comment|description|event|remarque)s?|bemerkung(en)?|kommentar", re.IGNORECASE)
_UNITS_S = {"ms": 0.001, "min": 60.0, "minute": 60.0, "h": 3600.0, "hour": 3600.0, "day": 86400.0}

_Row = tuple[int, list[str]]  # a line number and that line's cells


@dataclass(frozen=True)
class Trace:
    """`columns[site][slot]`. `times` has the time column's text for each slot, and is empty if there is none."""

    path: Path
    columns: "dict[Name, array[float]]"
    times: list[str]
    time_heading: str

    @property
    def slots(self) -> int:
        return len(next(iter(self.columns.values())))

    def times_s(self) -> list[float] | None:
        """Each slot's start in seconds after the first's. Plain numbers are seconds unless the heading has a unit."""
        if not self.times:
            return None
        words = re.findall("[a-z]+", self.time_heading.lower()) or [""]
        unit_s = _UNITS_S.get(words[-1]) or _UNITS_S.get(words[-1].removesuffix("s"), 1.0)
        try:
            seconds = read_seconds(self.times, unit_s)
        except ValueError as error:
            raise UserError(f"{self.path}: the time column, from {self.times[0]!r} on: {error}") from None
        for (before, after), text in zip(pairwise(seconds), self.times[1:], strict=True):
            if after <= before:
                raise UserError(f"{self.path}: the time {text!r} is no later than the row above. Sort the rows.")
        return [second - seconds[0] for second in seconds]


def read_trace(path: Path, *, whole: bool = False) -> Trace:
    """Read a trace of numbers from 0 up; with `whole`, of whole numbers."""
    sheet = _Sheet(path)
    layout = _Layout(sheet)
    mark = _decimal_mark(layout, whole)
    values, times = array("d"), []
    for line, cells in layout.rows():
        layout.check(line, cells)
        values.extend(_numbers(layout, line, cells, mark, whole))
        if layout.time_columns:
            times.append(" ".join(cells[column] for column in layout.time_columns))
        if len(values) > MAX_TRACE_CELLS:
            raise sheet.error(line, f"a trace may hold {MAX_TRACE_CELLS:,} numbers. Split or shorten it.")
    columns = {name: values[index :: len(layout.sites)] for index, name in enumerate(layout.sites.values())}
    return Trace(path, columns, times, " ".join(layout.header[column] for column in layout.time_columns))


def write_csv(path: Path, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8 CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    try:
        path.write_text(csv_text(header, rows), encoding="utf-8", newline="")
    except OSError as error:
        raise UserError(f"{path}: cannot write the file: {error.strerror}. Choose another place.") from None


def csv_text(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """What `write_csv` writes. All text is quoted, so that no other delimiter can split a formula out of it."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_inert(cell) for cell in row] for row in (header, *rows))
    return text.getvalue()


def _inert(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and re.match(r"[\t\r\n]|\s*[=+@＝＋－＠-]", cell) else cell


class _Sheet:
    """A file's rows of trimmed cells, without empty rows and without empty cells at a row's end."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.text = re.sub("[\xa0\u2009\u202f]", " ", read_text(path, MAX_TRACE_BYTES))
        self.text = re.sub("[\u200b\ufeff]", "", self.text)
        declared = re.match(r'\s*"?sep=([^\w\n"])"?.*', self.text, re.IGNORECASE)
        if declared:
            self.text = "\n" * declared[0].count("\n") + self.text[declared.end() :]
        self.delimiter = declared[1] if declared else self._detect_delimiter()

    def rows(self) -> Iterator[_Row]:
        lines = (match[0] for match in re.finditer(".*\n|.+", self.text))
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        try:
            for row in reader:
                cells = [cell.strip() for cell in row]
                while cells and not cells[-1]:
                    cells.pop()
                if cells and not cells[0].startswith("# "):
                    yield reader.line_num, cells
        except csv.Error:
            raise self.error(reader.line_num, "a cell is too long. Look for a quote that is not closed.") from None

    def error(self, line: int, message: str) -> UserError:
        return UserError(f"{self.path}: line {line}: {message}")

    def _detect_delimiter(self) -> str:
        """The first candidate that most rows of figures have. A comma comes last: it may be a decimal mark."""
        lines = [match[0] for match in islice(re.finditer(r".*\w.*", self.text), _SAMPLE_ROWS)]
        figures = [line for line in lines if not re.search(r"[^\W\d_]{3}", line)] or lines[-5:]
        return next((mark for mark in "\t;|" if 2 * sum(mark in line for line in figures) > len(figures)), ",")


class _Layout:
    """Where a sheet's header is, and which of its columns are times and which are sites."""

    def __init__(self, sheet: _Sheet) -> None:
        self.sheet = sheet
        (self._line, self.header), (_, first) = _find_header(sheet)
        filled = [column for column, heading in enumerate(self.header) if heading or any(first[column : column + 1])]
        self._unused = [column for column in range(len(self.header)) if column not in filled]
        filled = [column for column in filled if not _REMARKS.fullmatch(self.header[column])]
        self.time_columns = [
            column
            for column in filled
            if _TIME_HEADING.fullmatch(self.header[column])
            or any(map(is_time, first[column : column + 1]))
            or (column == filled[0] and not self.header[column])
        ]
        self.sites = {column: self._name(column) for column in filled if column not in self.time_columns}
        self._check_sites()

    def rows(self) -> Iterator[_Row]:
        """The rows under the header, each at least as wide as it. A header that comes again is no slot."""
        for line, cells in self.sheet.rows():
            if line > self._line and cells != self.header:
                yield line, cells + [""] * (len(self.header) - len(cells))

    def figures(self) -> Iterator[str]:
        return (cells[column] for _, cells in self.rows() for column in self.sites)

    def check(self, line: int, cells: list[str]) -> None:
        if len(cells) > len(self.header) or any(cells[column] for column in self._unused):
            fix = "Name every column, and put numbers with a decimal comma in quotes."
            raise self.sheet.error(line, f"there is a cell with no name above it on line {self._line}. {fix}")
        if any(_TOTAL.fullmatch(cells[column]) for column in self.time_columns):
            raise self.sheet.error(line, "this row sums up others and is no slot. Remove it.")

    def _name(self, column: int) -> Name:
        heading = re.sub(r"^'(?=[=+@＝＋－＠-])", "", self.header[column].replace("\n", " "))
        try:
            return Name.parse(heading)
        except ValueError as error:
            raise self.sheet.error(self._line, f"column {column + 1} is named {heading[:70]!r}: {error}") from None

    def _check_sites(self) -> None:
        if not 0 < len(self.sites) <= MAX_TRACE_SITES:
            raise self.sheet.error(self._line, f"{len(self.sites)} sites. Give 1 to {MAX_TRACE_SITES:,} a column each.")
        counts = Counter(name.id for name in self.sites.values())
        for name in self.sites.values():
            if counts[name.id] > 1:
                raise self.sheet.error(self._line, f"{name!r} is there twice; letter case does not count. Rename one.")
            if _TOTAL.fullmatch(name) and len(self.sites) > 1:
                raise self.sheet.error(self._line, f"{name!r} sums up others and is no site. Remove or rename it.")


def _find_header(sheet: _Sheet) -> tuple[_Row, _Row]:
    """The first row as wide as the figures that has figures under it, and that next row. Any above it is a title."""
    sample = list(islice(sheet.rows(), _SAMPLE_ROWS))
    figures = [row for row in sample if any(map(is_number, row[1]))]
    if not figures:
        fix = "Write a line of site names, then a line of numbers for each slot, with commas between them."
        raise sheet.error(sample[-1][0] if sample else 1, f"found no row of numbers. {fix}")
    widths = Counter(len(cells) for _, cells in reversed(figures))
    width = widths.most_common(1)[0][0]
    for above, below in pairwise(sample):
        if all(is_number(cell) or is_time(cell) for cell in above[1] if cell) and len(above[1]) >= width:
            break
        if len(above[1]) >= width and below in figures:
            return above, below
    fix = "Put a line with a name for each column above it, and numbers with a decimal comma in quotes."
    raise sheet.error(figures[0][0], f"no line above names these {width} columns. {fix}")


def _decimal_mark(layout: _Layout, whole: bool) -> str | None:
    """The mark that the figures show. Failing that: among bare whole numbers, `1,500` can only be 1500."""
    if mark := decimal_mark(layout.figures()):
        return mark
    if layout.sheet.delimiter == "," and not re.search(r'"\d+,\d{3}"', layout.sheet.text):
        return "."
    if whole and any(map(str.isdecimal, layout.figures())):
        grouped = next((cell for cell in layout.figures() if re.fullmatch(r"\d+[.,](?!000)\d{3}", cell)), None)
        return grouped and ("." if "," in grouped else ",")
    return None


def _numbers(layout: _Layout, line: int, cells: list[str], mark: str | None, whole: bool) -> Iterator[float]:
    for column, site in layout.sites.items():
        cell = cells[column]
        try:
            number = float(cell) if cell.isdecimal() else read_number(cell, mark)
            if not 0 <= number <= MAX_TRACE_VALUE:
                raise ValueError(f"write a number from 0 to {MAX_TRACE_VALUE:g}")
            if whole and not number.is_integer():
                raise ValueError("write a whole number")
        except ValueError as error:
            raise layout.sheet.error(line, f"{site} = {cell[:40]!r}: {error}") from None
        yield number
