"""Write an experiment's files: an HTML report that opens offline, CSVs and JSON."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import msgspec
import plotly.graph_objects as go
from msgspec.structs import astuple
from plotly.colors import qualitative
from plotly.offline import get_plotlyjs

from edgesteer_common.errors import UserError
from edgesteer_common.reporting.report_page import Block, Download, Figure, Heading, Paragraph, Table, write_page
from edgesteer_common.reporting.tables import write_csv
from edgesteer_loadtest.policies import DISPATCHER, Deployed
from edgesteer_loadtest.results.figures import PERCENTILES, Figures, TrialResult
from edgesteer_loadtest.results.summary import Results, Row, grouped, mean_of, warnings_of
from edgesteer_loadtest.results.views import comparison_tables, plant_table

REPORT_FILE = "report.html"
_DATA_FILES = ("summary.csv", "runs.csv", "results.json")
_COLOURS = [*qualitative.D3, *qualitative.Dark2]
_LOG_TICKS = [digit * 10**power for power in range(6) for digit in (1, 2, 5)]
_RATIOS_AT = Row.__struct_fields__.index("ratios")
_MARKED_PERCENTILES = (50, 90, 99, 99.9)


def as_json(results: Results) -> str:
    return msgspec.json.encode(results).decode()


def write_results(folder: Path, results: Results) -> None:
    summary_path, runs_path, json_path = (folder / name for name in _DATA_FILES)
    try:
        json_path.write_text(as_json(results), encoding="utf-8")
    except OSError as error:
        raise UserError(f"{json_path}: cannot write the file: {error.strerror}. Choose another --out.") from None
    header = [*Row.__struct_fields__]
    header[_RATIOS_AT : _RATIOS_AT + 1] = ["mean_ratio", "p99_ratio", "forwards_ratio"]
    write_csv(summary_path, header, map(_summary_cells, results.summary))
    header = ["plant", "policy", "seed", "site", *Figures.__struct_fields__, "dispatcher_mean_ms", "dispatcher_p99_ms"]
    simulated = {(run.plant, run.seed): run for run in results.dispatcher_runs}
    lines = (cells for run in results.runs for cells in _run_cells(run, simulated.get((run.plant, run.seed))))
    write_csv(runs_path, header, lines)
    write_page(folder / REPORT_FILE, "edgesteer experiment", _blocks(results), get_plotlyjs())


def _summary_cells(row: Row) -> list[object]:
    cells: list[object] = [*astuple(row)]
    cells[_RATIOS_AT : _RATIOS_AT + 1] = astuple(row.ratios) if row.ratios else [None] * 3
    return cells


def _run_cells(run: TrialResult, simulated: TrialResult | None) -> list[list[object]]:
    """The whole plant first, with no site name."""
    beside = {site: (each.mean_ms, each.p99_ms) for site, each in _by_site(simulated).items()} if simulated else {}
    return [
        [run.plant, run.policy, run.seed, site, *astuple(figures), *beside.get(site, (None, None))]
        for site, figures in _by_site(run).items()
    ]


def _by_site(run: TrialResult) -> dict[str, Figures]:
    return {"": run.total} | run.sites


def _blocks(results: Results) -> list[Block]:
    blocks: list[Block] = [Paragraph(_introduction(results)), *map(Download, _DATA_FILES)]
    blocks += comparison_tables(results)
    groups = grouped(results.runs)
    for plant in dict.fromkeys(plant for plant, _ in groups):
        by_policy = {policy: runs for (at, policy), runs in groups.items() if at == plant}
        table = plant_table(results, plant)
        blocks += [Heading(plant), Table(table.header, table.rows, results.setup.plants[plant])]
        blocks += [Paragraph(text, warning=True) for runs in by_policy.values() for text in warnings_of(runs)]
        if simulated := [run for run in results.dispatcher_runs if run.plant == plant]:
            by_policy[DISPATCHER] = simulated
        blocks += [_timeline(by_policy, results.setup.warm_up_s), _distribution(by_policy)]
    return blocks


def _introduction(results: Results) -> str:
    setup = results.setup
    policies = {row.policy for row in results.summary}
    sentences = [
        f"Each run had {setup.warm_up_s:g} s of warm-up, then {setup.duration_s:g} s of measurement.",
        f"The machine had {setup.machine}. Within a repeat, every policy got the same seeded load.",
        "Latency counts from each request's scheduled start, over the requests that succeeded.",
        "± is the standard deviation over repeats. A forward costs 1.",
    ]
    if setup.load_scale != 1:
        sentences.append(f"All load was multiplied by {setup.load_scale:g}.")
    if policies != {Deployed.name}:
        sentences.append(setup.service or "Services were stand-ins that hold each request for a set time.")
        sentences.append(
            "Links were relays" + (", with bandwidth shaped by the kernel." if setup.links == "kernel" else ".")
        )
    if setup.protocol == "grpc":
        sentences.append("Requests were unary gRPC calls.")
    if results.dispatcher_runs:
        sentences.append(
            "The all-seeing dispatcher is a simulation on the same requests. It knows every queue and link but no "
            "request's size, sends each request where it expects it to end soonest, and pays for no proxy."
        )
    if setup.jobs > 1:
        sentences.append(f"Up to {setup.jobs} runs shared the machine at once.")
    if any(policy.startswith("edgesteer") for policy in policies):
        sentences.append(f"edgesteer's agents ran {setup.proxy}.")
    return " ".join(sentences)


def _timeline(by_policy: dict[str, list[TrialResult]], warm_up_s: float) -> Figure:
    lines = {
        policy: (runs[0].timeline_s, _means(run.timeline_mean_ms for run in runs)) for policy, runs in by_policy.items()
    }
    figure = _chart(lines, "seconds from the start", "mean latency, ms")
    if warm_up_s:
        figure.add_vrect(x0=0, x1=warm_up_s, fillcolor="grey", opacity=0.15, line_width=0)
    return _embedded(figure, "Latency over time" + (", with the warm-up shaded" if warm_up_s else ""))


def _distribution(by_policy: dict[str, list[TrialResult]]) -> Figure:
    """The axis stretches the tail: 90, 99 and 99.9% are evenly spaced."""
    places = [100 / (100 - percent) for percent in PERCENTILES]
    lines = {policy: (places, _means(run.percentiles_ms for run in runs)) for policy, runs in by_policy.items()}
    figure = _chart(lines, "percentile", "latency, ms")
    marks = [100 / (100 - percent) for percent in _MARKED_PERCENTILES]
    figure.update_xaxes(type="log", tickvals=marks, ticktext=[f"p{percent}" for percent in _MARKED_PERCENTILES])
    figure.update_traces(customdata=PERCENTILES, hovertemplate="p%{customdata}: %{y:.1f} ms")
    return _embedded(figure, "Distribution of latency")


def _means(series: Iterable[list[float | None]]) -> list[float | None]:
    return [mean_of(point) for point in zip(*series, strict=True)]


def _chart(lines: Mapping[str, tuple[Sequence[float], list[float | None]]], x_title: str, y_title: str) -> go.Figure:
    figure = go.Figure()
    for colour, (policy, (x, y)) in zip(_COLOURS, lines.items(), strict=False):
        width = 3.0 if policy.startswith("edgesteer") else 1.5
        line: dict[str, object] = {"color": "black", "dash": "dot"} if policy == DISPATCHER else {"color": colour}
        figure.add_scatter(x=x, y=y, name=policy, mode="lines", line=line | {"width": width})
    peaks = [max(filter(None, y)) for _, y in lines.values() if any(y)]
    far_apart = bool(peaks) and max(peaks) > 5 * min(peaks)
    figure.update_layout(
        template="plotly_white",
        height=420,
        margin={"l": 60, "r": 20, "t": 10, "b": 50},
        showlegend=True,
        legend={"orientation": "h", "yanchor": "bottom", "y": 1.02},
        xaxis={"title": x_title},
        yaxis={"title": y_title, **({"type": "log", "tickvals": _LOG_TICKS} if far_apart else {"rangemode": "tozero"})},
    )
    return figure


def _embedded(figure: go.Figure, caption: str) -> Figure:
    return Figure(figure.to_html(full_html=False, include_plotlyjs=False, config={"displaylogo": False}), caption)
