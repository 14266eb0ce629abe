"""One self-contained HTML page of results, which opens offline. All text is escaped; only `Figure.html` is not."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2

from edgesteer_common.errors import UserError


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    text: str
    warning: bool = False


@dataclass(frozen=True)
class Table:
    """Floats are shown to four significant digits, and None as a dash."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""


@dataclass(frozen=True)
class Figure:
    """Markup from a plotting library, taken as it is. Figures that follow each other share a row unless `wide`."""

    html: str
    caption: str = ""
    wide: bool = False


@dataclass(frozen=True)
class Download:
    """A link to a file beside the page."""

    file_name: str


Block = Heading | Paragraph | Table | Figure | Download


def render_page(title: str, blocks: Sequence[Block], script: str = "") -> str:
    """The page. `script` is the JavaScript that the figures need, such as `plotly.offline.get_plotlyjs()`."""
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["shown"] = shown
    return templates.get_template("report.html.j2").render(
        title=title,
        blocks=[(type(block).__name__, block) for block in blocks],
        script=re.sub("</(script)", r"<\\/\1", script, flags=re.IGNORECASE),
    )


def write_page(path: Path, title: str, blocks: Sequence[Block], script: str = "") -> None:
    try:
        path.write_text(render_page(title, blocks, script), encoding="utf-8")
    except OSError as error:
        raise UserError(f"{path}: cannot write the report: {error.strerror}. Choose another place.") from None


def shown(cell: object) -> str:
    """A table cell as text."""
    if isinstance(cell, float):
        return f"{cell:,.0f}" if 1000 <= abs(cell) < 1e7 else f"{cell:.4g}"
    return "–" if cell is None else str(cell)
