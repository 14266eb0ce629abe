// The sites on a circle, in a steady order, with flows as arrows. A large fleet becomes a rim of spokes.

import { byId, say, svg } from "./dom.js";
import { health, load, loadTone, notableFlows } from "./site.js";
import { amount, percent, shortened } from "./words.js";

const MOST_DISCS = 12;
const MOST_NAMES = 48;
const MOST_ARROWS = 60;
const MOST_RATES = 8;
const RIM = 160;
const SPOKE = 30;

const polar = (angle, radius) => ({ x: radius * Math.cos(angle), y: radius * Math.sin(angle) });
const distance = (one, other) => Math.hypot(one.x - other.x, one.y - other.y);
const text = (point) => `${point.x.toFixed(1)},${point.y.toFixed(1)}`;
const between = (from, to, part) => ({ x: from.x + (to.x - from.x) * part, y: from.y + (to.y - from.y) * part });
const towards = (from, to, length) => between(from, to, length / (distance(from, to) || 1));

export function showGraph(service, sites) {
  const crowded = sites.length > MOST_DISCS;
  const size = crowded ? 0 : sites.length > 7 ? 30 : 44;
  const radius = crowded ? RIM : sites.length > 1 ? 228 - size : 0;
  const places = new Map(
    sites.map((site, number) => {
      const angle = (2 * Math.PI * number) / sites.length - Math.PI / 2;
      const { x, y } = polar(angle, radius);
      return [site.id, { angle, x: crowded ? x : 1.2 * x, y }];
    }),
  );
  const flows = largestFlows(sites, places);
  const arrows = flows.slice(0, MOST_ARROWS).map((flow) => arrow(flow, flows, places, size));
  const marks = crowded
    ? rim(service, sites, places, flows)
    : sites.map((site) => disc(site, health(site, service), places.get(site.id), size));
  const rates = crowded ? [] : arrows.slice(0, MOST_RATES).map(({ rate }) => rate);
  byId("graph").classList.toggle("crowded", crowded);
  byId("graph").replaceChildren(...arrows.map(({ shape }) => shape), ...marks, ...rates);
  say("flows-note", note(flows.length));
}

function note(count) {
  if (count > MOST_ARROWS) return `the ${MOST_ARROWS} largest of ${count}`;
  return count ? "requests a second" : "nothing is forwarded";
}

function largestFlows(sites, places) {
  const names = new Map(sites.map((site) => [site.id, site.name]));
  const flowsOf = (site) =>
    notableFlows(site).map((flow) => ({
      from: site.id,
      to: flow.to,
      planned: !flow.rps,
      rps: flow.rps || flow.planned_share * site.forecast_rps,
      title: `${site.name} to ${names.get(flow.to)}: ${percent(flow.realised_share)}, planned ${percent(flow.planned_share)}`,
    }));
  return sites
    .flatMap(flowsOf)
    .filter((flow) => places.has(flow.to) && flow.rps > 0)
    .sort((one, other) => other.rps - one.rps);
}

function arrow(flow, flows, places, size) {
  const [from, to] = [places.get(flow.from), places.get(flow.to)];
  const width = 1 + (size ? 8 : 3.5) * (flow.rps / flows[0].rps);
  const middle = between(from, to, 0.5);
  // Between discs an arrow bends to one side, clear of the one that comes back. On the rim it bends inwards.
  const bend = size
    ? { x: middle.x + 0.13 * (to.y - from.y), y: middle.y - 0.13 * (to.x - from.x) }
    : towards(middle, { x: 0, y: 0 }, Math.min(30 + 0.3 * distance(from, to), Math.hypot(middle.x, middle.y)));
  const [start, tip] = [towards(from, bend, size && size + 9), towards(to, bend, size ? size + 9 : 2)];
  const base = towards(tip, bend, 7 + 1.7 * width);
  const wing = (side) => ({ x: base.x + side * (tip.y - base.y), y: base.y - side * (tip.x - base.x) });
  const label = between(between(start, bend, 0.42), between(bend, base, 0.42), 0.42);
  const shape = svg(
    "g",
    { class: `flow ${flow.planned ? "planned" : ""}` },
    svg("title", {}, flow.title),
    svg("path", { d: `M${text(start)} Q${text(bend)} ${text(base)}`, "stroke-width": width }),
    svg("polygon", { points: [tip, wing(0.5), wing(-0.5)].map(text).join(" ") }),
  );
  return { shape, rate: svg("text", { class: "rate", ...label }, flow.planned ? "" : amount(flow.rps)) };
}

function group(site, verdict, transform, ...parts) {
  const tone = verdict.tone === "well" ? loadTone(site) : `${verdict.tone} unwell`;
  const title = `${site.name}: ${verdict.text}; serves ${amount(site.served_rps)} of ${amount(site.capacity_rps)}/s`;
  return svg("g", { class: `node ${tone}`, transform }, svg("title", {}, title), ...parts);
}

function disc(site, verdict, place, size) {
  const circle = { r: size, "stroke-width": size / 5.5 };
  const filled = { pathLength: 1, "stroke-dasharray": `${Math.min(load(site), 1)} 1`, transform: "rotate(-90)" };
  const inside = site.capacity_rps ? percent(load(site)) : ({ idle: "–", note: "off" }[verdict.tone] ?? "!");
  return group(
    site,
    verdict,
    `translate(${text(place)})`,
    svg("circle", { class: "track", ...circle }),
    svg("circle", { class: "arc", ...circle, ...filled }),
    svg("text", { class: "load" }, inside),
    svg("text", { class: "name", y: (place.y < -1 ? -1 : 1) * (size + 22) }, shortened(site.name, 12)),
  );
}

// A spoke's length is the site's load, and the dotted circle is full capacity.
function rim(service, sites, places, flows) {
  const verdicts = new Map(sites.map((site) => [site.id, health(site, service)]));
  const named = worthNaming(sites, verdicts, places, flows);
  const width = Math.min((0.65 * 2 * Math.PI * RIM) / sites.length, 16);
  const spokes = sites.map((site) => {
    const [verdict, { angle }] = [verdicts.get(site.id), places.get(site.id)];
    const length = verdict.tone === "well" ? Math.max(SPOKE * Math.min(load(site), 1.15), 2) : SPOKE;
    const upright = Math.cos(angle) < -1e-9 ? "rotate(180)" : "";
    const style = `text-anchor: ${upright ? "end" : "start"}`;
    const label = { class: "name", style, transform: `translate(${RIM + SPOKE + 8}) ${upright}` };
    return group(
      site,
      verdict,
      `rotate(${(180 * angle) / Math.PI})`,
      svg("line", { class: "spoke", x1: RIM + 2, x2: RIM + 2 + length, "stroke-width": width }),
      named.has(site.id) && svg("text", label, shortened(site.name, 9)),
    );
  });
  return [svg("circle", { class: "rim", r: RIM + 2 + SPOKE }), ...spokes];
}

// All, if they fit. Else the unwell and the largest senders, as far as their names do not collide.
function worthNaming(sites, verdicts, places, flows) {
  const ids = sites.map((site) => site.id);
  if (ids.length <= MOST_NAMES) return new Set(ids);
  const unwell = ids.filter((id) => !["well", "idle"].includes(verdicts.get(id).tone));
  const named = [];
  for (const id of [...unwell, ...flows.slice(0, MOST_ARROWS).map((flow) => flow.from)]) {
    if (named.every((other) => distance(places.get(id), places.get(other)) > 14)) named.push(id);
  }
  return new Set(named);
}
