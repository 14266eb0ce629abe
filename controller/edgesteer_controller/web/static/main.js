// Asks the controller for its state and its history, and keeps the page up to date.

import { showCharts } from "./charts.js";
import { byId, choices, say } from "./dom.js";
import { showGraph } from "./graph.js";
import { showTable } from "./table.js";
import { showCost, showGain, showHealth } from "./tiles.js";
import { duration, sentence } from "./words.js";

const STATE_EVERY_MS = 1000;
const HISTORY_EVERY_MS = 2000;
const STALE_AFTER_MS = 4000;
const TIMEOUT_MS = 10000;
const SPANS = [[300, "5 min"], [3600, "1 h"], [86400, "1 day"], [7 * 86400, "1 week"], [35 * 86400, "5 weeks"]];
const MODES = {
  shadow: "Shadow mode: nothing is applied. Gain, spend and planned shares are the model's predictions.",
  pause: "Steering is paused: each site serves its own requests. Run edgesteer resume to steer again.",
};
const byName = new Intl.Collator(undefined, { numeric: true }).compare;
const prefersDark = matchMedia("(prefers-color-scheme: dark)");

let state = null;
let answeredAt = performance.now();
let spanS = SPANS[0][0];
let chartedAt = -Infinity;
let chartRequests = 0;

const chosenService = () => state?.services.find(({ id }) => `#${id}` === location.hash) ?? state?.services[0];

async function ask(path) {
  const answer = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!answer.ok) throw new Error(`${path}: ${answer.status}`);
  return answer.json();
}

function show() {
  if (!state) return;
  const service = chosenService();
  document.body.classList.toggle("has-service", Boolean(service));
  choices("services", state.services.map(({ id, name }) => [id, name]), service?.id, (id) => (location.hash = id));
  say("release", `edgesteer ${state.controller.release}`);
  say("solver", `Solver: ${state.controller.solver}`);
  showBanner("mode", MODES[service?.mode]);
  showHealth(state);
  if (!service) return;
  const sites = [...service.sites].sort((one, other) => byName(one.name, other.name));
  showGain(service);
  showCost(service);
  say("reason-title", service.mode === "shadow" ? "Latest change, not applied" : "Latest change");
  say("reason", service.reason);
  say("reason-age", `${duration(service.reason_age_s)} ago`);
  showGraph(service, sites);
  showTable(service, sites);
}

function showBanner(id, text) {
  byId(id).hidden = !text;
  say(id, text ?? "");
}

// Ages come from this page's own timer and from the controller's: their clocks need not agree.
function staleness() {
  const silentMs = performance.now() - answeredAt;
  if (silentMs > STALE_AFTER_MS) return `the controller has not answered for ${duration(silentMs / 1000)}`;
  if (state?.controller.stale) return `the last slot ended ${duration(state.controller.slot_age_s)} ago`;
  if (state?.services.length && !state.controller.broker_connected) return "the controller has lost the broker";
  return null;
}

function showFreshness() {
  const cause = staleness();
  showBanner("stale", cause && `Stale data. ${sentence(cause)}.`);
  document.body.classList.toggle("stale", Boolean(cause));
  if (cause) say("verdict", "Unknown");
  if (!cause && !state) return;
  byId("pulse").className = `pulse ${cause ? "trouble" : "well"}`;
  say("pulse", cause ? "stale" : "live");
  document.title = `${byId("verdict").textContent} · edgesteer`;
}

async function chart() {
  const service = chosenService();
  if (!service) return;
  const request = ++chartRequests;
  chartedAt = Infinity;
  choices("spans", SPANS, spanS, (chosen) => {
    spanS = chosen;
    chart();
  });
  const history = await ask(`api/history?service=${service.id}&span_s=${spanS}`).catch(() => null);
  if (request !== chartRequests) return;
  chartedAt = performance.now() + (spanS > SPANS[0][0] ? 5 * HISTORY_EVERY_MS : 0);
  if (history) await showCharts(history, { shadow: service.mode === "shadow", spanS, slotS: state.controller.slot_s });
}

async function poll() {
  const answer = document.hidden ? null : await ask("api/state").catch(() => null);
  setTimeout(poll, STATE_EVERY_MS);
  if (!answer) return;
  [state, answeredAt] = [answer, performance.now()];
  show();
  showFreshness();
  if (performance.now() - chartedAt > HISTORY_EVERY_MS) chart();
}

function setTheme(dark) {
  document.documentElement.dataset.theme = dark ? "dark" : "light";
  chart();
}

byId("theme").onclick = () => setTheme(document.documentElement.dataset.theme !== "dark");
prefersDark.onchange = () => setTheme(prefersDark.matches);
byId("filter").oninput = byId("order").onchange = show;
window.onhashchange = () => {
  show();
  chart();
};
setTheme(prefersDark.matches);
setInterval(() => document.hidden || showFreshness(), STATE_EVERY_MS / 2);
poll();
