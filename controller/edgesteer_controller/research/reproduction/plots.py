"""The report's figures, in one style. A scheme has the same colour in all of them."""

from collections.abc import Mapping
from typing import Any

import plotly.graph_objects as go
from plotly.colors import qualitative

from edgesteer_common.reporting.report_page import Figure
from edgesteer_controller.problem.data import Floats

_SCHEMES = ("HH", "IL", "Exact", "SH", "DRL", "Myopic", "KG, K=1", "KG, K=10", "LBS", "NS")
_COLOURS = {**dict(zip(_SCHEMES, qualitative.D3, strict=True)), "Budget": "darkgrey", "HH, v = auto": "black"}
_SYMBOLS = ("circle-open", "x-thin-open", "square-open", "diamond-open", "triangle-up-open", "star-open")


def lines(
    caption: str,
    axes: tuple[str, str],
    series: Mapping[str, Mapping[Any, float]],
    levels: Mapping[str, float] | None = None,
    log: str = "",
) -> Figure:
    """A line for each of `series`, and a dashed one across for each of `levels`. `log` names the logarithmic axes."""
    figure = _blank(axes, log)
    for index, (name, points) in enumerate(series.items()):
        figure.add_scatter(
            x=list(points),
            y=list(points.values()),
            name=name,
            mode="lines+markers" if len(points) < 30 else "lines",
            line={"color": _colour(name, index), "width": 2 if len(points) < 30 else 1.2},
            marker={"symbol": _SYMBOLS[index % len(_SYMBOLS)], "size": 8},
        )
    xs = [x for points in series.values() for x in points]
    for index, (name, level) in enumerate((levels or {}).items()):
        line = {"color": _colour(name, index), "dash": ("dash", "dot", "dashdot")[index % 3], "width": 1.5}
        figure.add_scatter(x=[min(xs), max(xs)], y=[level, level], name=name, mode="lines", line=line)
    return _embedded(figure, caption)


def boxes(caption: str, axes: tuple[str, str], samples: Mapping[str, Floats]) -> Figure:
    figure = _blank(axes, "")
    for index, (name, values) in enumerate(samples.items()):
        figure.add_box(y=values.tolist(), name=name, marker={"color": _colour(name, index), "size": 3})
    return _embedded(figure.update_layout(showlegend=False).update_xaxes(type="category"), caption)


def by_slot(values: Floats) -> dict[int, float]:
    return dict(enumerate(values.tolist(), start=1))


def _colour(name: str, index: int) -> str:
    return str(_COLOURS.get(name, qualitative.D3[index % len(qualitative.D3)]))


def _blank(axes: tuple[str, str], log: str) -> Any:
    figure = go.Figure()
    figure.update_layout(template="plotly_white", height=380, margin={"l": 65, "r": 10, "t": 25, "b": 50})
    for letter, title, update in zip("xy", axes, (figure.update_xaxes, figure.update_yaxes), strict=True):
        update(title=title, **({"type": "log", "exponentformat": "power", "dtick": 1} if letter in log else {}))
    return figure


def _embedded(figure: Any, caption: str) -> Figure:
    config = {"displaylogo": False, "responsive": True}
    return Figure(
        figure.to_html(full_html=False, include_plotlyjs=False, config=config, default_height="380px"), caption
    )
