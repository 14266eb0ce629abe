"""The state as text, for `edgesteer status` and `edgesteer budget`."""

import sys
from collections.abc import Iterator

from rich.console import Console
from rich.table import Column, Table

from edgesteer_controller.live.status.shapes import State
from edgesteer_controller.live.status.words import amount, bit_rate, budget_terms, duration, milliseconds
from edgesteer_controller.live.view import FlowView, ServiceView, SiteView

_VERDICTS = {
    "well": ("The fleet is well.", "bold green"),
    "warning": ("The fleet needs a look.", "bold yellow"),
    "trouble": ("The fleet is in trouble.", "bold red"),
}
_MODES = {"steer": "steering", "pause": "paused", "shadow": "in shadow mode: nothing is applied"}
_FIGURES = ("arrive/s", "served/s", "capacity/s", "workers", "latency", "p50", "p99")
_SHOWN_SHARE = 0.005
_SHOWN_FLOWS = 3
_PIPE_COLUMNS = 400


def print_status(state: State) -> None:
    width = None if sys.stdout.isatty() else _PIPE_COLUMNS
    console = Console(markup=False, emoji=False, highlight=False, width=width)
    verdict, style = _VERDICTS[state.health]
    console.print(verdict, style=style)
    for concern in state.concerns:
        console.print(f"  {concern.level}: {concern.text}")
    for view in state.services:
        console.print(f"\n{view.name}, {_MODES[view.mode]}", style="bold")
        console.print(f"  Latency: {_latency(view)}\n  Spend:   {spend(view)}")
        console.print(f"  Change:  {view.reason} ({duration(round(view.reason_age_s))} ago)")
        if view.sites:
            console.print()
            console.print(_table(view))
        for line in _links(view):
            console.print(line)


def spend(view: ServiceView) -> str:
    budget = view.budget
    terms = budget_terms(budget.per_s, budget.period_s) + (", set by an operator" if budget.set_by_operator else "")
    now = f"{amount(view.spend_per_s)}/s"
    if view.mode == "shadow":
        now = f"predicted {amount(view.prediction.spend_per_s if view.prediction else 0)}/s"
    if budget.per_s is None:
        return f"{now}, with {terms}"
    return f"{now}, with {terms}; {amount(budget.spent)} so far in this period, {amount(budget.projected)} projected"


def _latency(view: ServiceView) -> str:
    measured, predicted = f"{milliseconds(view.latency_s)} measured", view.prediction
    if view.latency_s is None:
        return "no requests"
    if view.p50_s is not None:
        measured += f" (p50 {milliseconds(view.p50_s)}, p99 {milliseconds(view.p99_s)})"
    if not predicted:
        return measured
    unsteered = "overload" if predicted.unsteered_latency_s is None else milliseconds(predicted.unsteered_latency_s)
    return f"{measured}; predicted {milliseconds(predicted.latency_s)} with steering and {unsteered} without"


def _table(view: ServiceView) -> Table:
    figures = (Column(title, justify="right") for title in _FIGURES)
    table = Table(
        "site", "status", "role", *figures, "limited by", "forwards (planned)", box=None, padding=(0, 0, 0, 2)
    )
    names = {site.id: site.name for site in view.sites}
    for site in view.sites:
        rates = map(amount, (site.arrival_rps, site.served_rps, site.capacity_rps))
        latencies = map(milliseconds, (site.latency_s, site.p50_s, site.p99_s))
        figures_shown = (*rates, _workers(site), *latencies, site.limited_by or "-")
        table.add_row(site.name, site.status, site.role, *figures_shown, _forwards(site, names))
    return table


def _workers(site: SiteView) -> str:
    told = f" (set {site.configured_workers})" if site.configured_workers not in (None, site.workers) else ""
    return f"{site.workers}{told}" + (f", at most {site.max_in_flight}" if site.max_in_flight else "")


def _links(view: ServiceView) -> Iterator[str]:
    """Those whose rate is known, by learning or by the settings."""
    names = {site.id: site.name for site in view.sites}
    for site in view.sites:
        rates = [f"uplink {bit_rate(site.uplink_bps)}"] if site.uplink_bps else []
        rates += [f"to {names.get(flow.to, flow.to)} {rate}" for flow in site.flows if (rate := _link_rate(flow))]
        if rates:
            yield f"  Links of {site.name}: {', '.join(rates)}"


def _link_rate(flow: FlowView) -> str:
    learned = flow.bandwidth_bps and bit_rate(flow.bandwidth_bps)
    told = flow.configured_bandwidth_bps and f"(set {bit_rate(flow.configured_bandwidth_bps)})"
    return " ".join(part for part in (learned, told) if part)


def _forwards(site: SiteView, names: dict[str, str]) -> str:
    flows = sorted(site.flows, key=lambda flow: -max(flow.planned_share, flow.realised_share))
    return ", ".join(
        f"{names.get(flow.to, flow.to)} {flow.realised_share:.0%} ({flow.planned_share:.0%})"
        for flow in flows[:_SHOWN_FLOWS]
        if max(flow.planned_share, flow.realised_share) >= _SHOWN_SHARE
    )
