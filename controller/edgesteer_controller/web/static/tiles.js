// The three answers: is the fleet well, what does steering gain, and what does it cost.

import { byId, html, say } from "./dom.js";
import { amount, duration, milliseconds, percent, percentiles, sum } from "./words.js";

const VERDICTS = { well: "All is well", warning: "Needs a look", trouble: "In trouble" };
const NOTABLE_GAIN = 0.02;

export function showHealth(state) {
  const sites = state.services.flatMap((service) => service.sites);
  const count = (some) => new Set(some.map((site) => site.id)).size;
  const resting = sites.filter((site) => !["up", "absent"].includes(site.status));
  const rates = `${amount(sum(sites, (site) => site.arrival_rps))} requests/s`;
  const failing = sum(sites, (site) => site.failed_rps);
  const census = `${count(sites) - count(resting)} of ${count(sites)} sites up · ${rates}`;
  byId("health").className = `card tile ${state.health}`;
  say("verdict", VERDICTS[state.health]);
  say("census", sites.length ? `${census} · ${failing ? `${amount(failing)}/s failing` : "none failing"}` : "");
  byId("concerns").replaceChildren(
    ...state.concerns.map((concern) => html("li", { class: `dot ${concern.level}` }, concern.text)),
  );
}

export function showGain(service) {
  const applied = service.mode === "steer";
  const [figure, unit, detail] = gain(service, applied);
  byId("gain").className = `card tile of-service ${applied ? "plain" : "note"}`;
  say("gain-title", applied ? "What steering gains" : "What steering would gain: a prediction");
  say("gain-figure", figure);
  say("gain-unit", unit);
  const measured = [`${milliseconds(service.latency_s)} measured now`, percentiles(service)];
  say("gain-text", service.latency_s === null ? "" : measured.filter(Boolean).join(" · "));
  say("gain-detail", detail);
}

// The model is compared with itself: a measurement beside a prediction would count the model's error as gain.
function gain(service, applied) {
  const predicted = service.prediction;
  if (!service.sites.some((site) => site.forecast_rps > 0)) return ["No requests", "", ""];
  if (!predicted) return ["No plan", "", "This controller does not plan at present."];
  const steered = `Predicted: ${milliseconds(predicted.latency_s)} with steering`;
  if (predicted.unsteered_latency_s === null) {
    const excess = (site) => Math.max(site.forecast_rps - site.capacity_rps, 0);
    const short = service.sites.filter(excess);
    const where = short.length === 1 ? short[0].name : `${short.length} sites`;
    const spare = sum(service.sites, (site) => Math.max(site.capacity_rps - site.forecast_rps, 0));
    const detail = `${steered}; without, ${where} would get ${amount(sum(short, excess))}/s over capacity`;
    if (spare < sum(short, excess)) return ["Fleet is full", "", "Demand is above the capacity of all sites together."];
    if (!predicted.spend_per_s && !service.sites.some(forwards)) return ["Overload", "", "Nothing can be forwarded."];
    return [applied ? "Relieves overload" : "Would relieve overload", "", detail];
  }
  const saved = 1 - predicted.latency_s / predicted.unsteered_latency_s;
  const detail = `${steered}, ${milliseconds(predicted.unsteered_latency_s)} without`;
  return saved >= NOTABLE_GAIN ? [`${percent(saved)} lower`, "latency, predicted", detail] : ["Little now", "", detail];
}

const forwards = (site) => site.flows.some((flow) => flow.planned_share > 0);

export function showCost(service) {
  const { budget, prediction, sites } = service;
  const shadow = service.mode === "shadow";
  const rate = `${amount(shadow ? (prediction?.spend_per_s ?? 0) : service.spend_per_s)}/s`;
  const forwarded = sum(sites, (site) => sum(site.flows, (flow) => flow.rps));
  const share = Math.min(forwarded / (sum(sites, (site) => site.arrival_rps) || 1), 1);
  const terms = budget.per_s === null ? "with no budget" : `on a budget of ${amount(budget.per_s)}/s`;
  const details = [
    budget.per_s > 0 && `${rate} now, ${terms}`,
    !shadow && `${percent(share)} of requests forwarded`,
    budget.set_by_operator && "budget set by an operator",
  ];
  // One slot's spend swings about the budget, so the period's projection is the headline.
  const projected = percent(budget.projected / (budget.per_s * budget.period_s));
  byId("cost").className = `card tile of-service ${budget.over ? "warning" : shadow ? "note" : "plain"}`;
  say("cost-title", shadow ? "What it would cost: a prediction" : "What it costs");
  say("cost-figure", budget.per_s > 0 ? projected : rate);
  say("cost-unit", budget.per_s > 0 ? "of the budget, projected for this period" : terms);
  say("cost-detail", details.filter(Boolean).join(" · "));
  showPeriod(budget, shadow);
}

function showPeriod(budget, shadow) {
  const bar = byId("cost-bar");
  bar.hidden = budget.per_s === null;
  if (bar.hidden) return say("cost-text", shadow ? "" : `${amount(budget.total_spend)} spent in all`);
  const allowed = budget.per_s * budget.period_s;
  const along = (value) => `${(100 * value) / Math.max(allowed, budget.projected, budget.spent, 1e-12)}%`;
  bar.querySelector(".spent").style.width = along(budget.spent);
  bar.querySelector(".projected").style.width = along(budget.projected);
  bar.querySelector(".limit").style.left = along(allowed);
  const spent = `${amount(budget.spent)} of ${amount(allowed)} ${shadow ? "would be spent" : "spent"}`;
  const left = `${duration(budget.period_left_s)} of ${duration(budget.period_s)} left`;
  say("cost-text", `${budget.over ? "Over budget: " : ""}${spent}, with ${left}`);
}
