// Latency and spend over time. Plotly reads its labels as markup, so no user's text goes into a chart.

import { html } from "./dom.js";

const CONFIG = { displayModeBar: false, responsive: true };
const GAP_STEPS = 3;

// It is large, so the rest of the page does not wait for it.
const plotly = new Promise((resolve) => {
  const load = () => {
    const script = html("script", { src: "plotly/plotly.min.js" });
    script.onload = () => resolve(window.Plotly);
    script.onerror = () => setTimeout(() => script.replaceWith(load()), 5000);
    return script;
  };
  document.head.append(load());
});

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

// Plotly shows times as they are given, so they are shifted into the reader's zone.
const localTime = (unixS) => 1000 * (unixS - 60 * new Date(1000 * unixS).getTimezoneOffset());
const stamp = (unixS) => new Date(localTime(unixS)).toISOString().slice(0, -1);

export async function showCharts(history, { shadow, spanS, slotS }) {
  const Plotly = await plotly;
  const points = withGaps(history.points, GAP_STEPS * Math.max(history.step_s, slotS));
  const x = points.map((point) => stamp(point.unix_s));
  const line = (name, key, scale, style, more = {}) => ({
    name,
    x,
    y: points.map((point) => (point[key] === null || point[key] === undefined ? null : scale * point[key])),
    mode: history.points.length < 3 ? "lines+markers" : "lines",
    line: { width: 1.5, ...style },
    hovertemplate: "%{y:,.3~r}",
    ...more,
  });
  const measured = [{ color: colour("accent"), width: 2 }, { fill: "tozeroy", fillcolor: `${colour("accent")}18` }];
  const model = { color: colour("model"), dash: "dot" };
  const latency = [
    line("measured", "latency_s", 1000, measured[0]),
    line("predicted with steering", "predicted_latency_s", 1000, model),
    line("predicted without", "unsteered_latency_s", 1000, { color: colour("quiet"), dash: "dot" }),
  ];
  const spend = [
    line("measured", "spend_per_s", 1, ...measured),
    line("budget", "budget_per_s", 1, { color: colour("warning"), dash: "dash", shape: "hv" }),
    ...(shadow ? [line("predicted with steering", "predicted_spend_per_s", 1, model)] : []),
  ];
  const first = Math.max(history.until_unix_s - spanS, history.points[0]?.unix_s ?? 0);
  const range = [Math.min(first, history.until_unix_s - spanS / 10), history.until_unix_s].map(stamp);
  const behind = { yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true } };
  const latencyLayout = { ...layout(range, latencyRange(latency)), ...behind };
  await Plotly.react("latency-chart", [...latency, ...overload(points, x)], latencyLayout, CONFIG);
  await Plotly.react("spend-chart", spend, layout(range, { rangemode: "tozero" }), CONFIG);
}

// Shades the times at which, with no steering, some site's queue would have grown without bound.
function overload(points, x) {
  const y = points.map((point) => Number(point.predicted_latency_s > 0 && point.unsteered_latency_s === null));
  const shade = { mode: "lines", line: { width: 0, shape: "hv" }, fill: "tozeroy", fillcolor: `${colour("quiet")}1c` };
  return y.includes(1) ? [{ name: "overload without", x, y, yaxis: "y2", hoverinfo: "skip", ...shade }] : [];
}

// A line must not bridge a time in which the controller was not running.
function withGaps(points, gapS) {
  return points.flatMap((point, place) =>
    place && point.unix_s - points[place - 1].unix_s > gapS ? [{ unix_s: point.unix_s - 1 }, point] : [point],
  );
}

// Near overload a prediction has no bound, and would flatten the measurements.
function latencyRange([measured, ...predicted]) {
  const highest = (traces) => Math.max(0, ...traces.flatMap((trace) => trace.y));
  const top = Math.max(highest([measured]), Math.min(highest(predicted), 3 * highest([measured])));
  return top ? { range: [0, 1.08 * top] } : { rangemode: "tozero" };
}

function layout(range, yRange) {
  const axis = { gridcolor: colour("track"), zerolinecolor: colour("edge"), fixedrange: true };
  return {
    margin: { l: 38, r: 6, t: 26, b: 38 },
    font: { color: colour("quiet"), family: getComputedStyle(document.body).fontFamily, size: 12 },
    paper_bgcolor: "rgba(0, 0, 0, 0)",
    plot_bgcolor: "rgba(0, 0, 0, 0)",
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    hovermode: "x unified",
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("edge"), font: { color: colour("ink") } },
    uirevision: "kept",
    xaxis: { ...axis, type: "date", range, showgrid: false, nticks: innerWidth < 600 ? 4 : 7, tickangle: 0 },
    yaxis: { ...axis, ...yRange, nticks: 5, ticklabelstandoff: 4, automargin: true },
  };
}
