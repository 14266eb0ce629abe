// Each site's health, role and load, and its planned beside its realised shares.

import { byId, html } from "./dom.js";
import { health, isHeard, load, loadTone, notableFlows } from "./site.js";
import { amount, bitRate, milliseconds, percent, percentiles, shortened } from "./words.js";

const FEW_SITES = 12;
const MOST_SHARES = 4;
const GRAVITY = { trouble: 3, warning: 2, note: 1 };
const ROLES = {
  source: "forwards requests",
  sink: "serves other sites' requests",
  both: "forwards requests, and serves other sites'",
  isolated: "serves only its own requests",
};
const ORDERS = { name: () => 0, load, latency: (site) => site.latency_s ?? 0 };

// `sites` come by name. In a long list, those that are unwell come first whatever the order.
export function showTable(service, sites) {
  const many = sites.length > FEW_SITES;
  const wanted = many ? byId("filter").value.trim().toLowerCase() : "";
  const names = new Map(sites.map((site) => [site.id, site.name]));
  const shown = sites.filter((site) => site.name.toLowerCase().includes(wanted));
  const gravity = (site) => GRAVITY[health(site, service).tone] ?? 0;
  const rank = ORDERS[byId("order").value];
  if (many) shown.sort((one, other) => gravity(other) - gravity(one) || rank(other) - rank(one));
  byId("site-tools").hidden = !many;
  byId("sites").replaceChildren(...shown.map((site) => row(site, health(site, service), names)));
}

function row(site, { tone, text, detail }, names) {
  const heard = isHeard(site);
  return html(
    "tr",
    {},
    html("td", { class: "site" }, site.name),
    html("td", { class: `health dot ${tone}` }, text, detail && html("small", {}, detail)),
    html("td", { class: "role", title: ROLES[site.role] }, heard ? site.role : "–"),
    html("td", { class: "wide" }, heard && site.capacity_rps ? gauge(site) : "–", heard && workers(site)),
    html("td", { class: "limit wide", "data-label": "limited by" }, site.limited_by ?? "–", uplink(site)),
    html("td", { class: "number", "data-label": "demand" }, heard ? `${amount(site.arrival_rps)}/s` : "–"),
    html("td", { class: "number", "data-label": "latency" }, milliseconds(site.latency_s), small(percentiles(site))),
    html("td", { class: "wide" }, shares(site, names)),
  );
}

const small = (text) => text && html("small", { class: "quiet" }, text);
const uplink = (site) => small(site.uplink_bps && `uplink ${bitRate(site.uplink_bps)}`);

function workers({ workers: learned, configured_workers: configured, max_in_flight: most }) {
  const parts = [`${learned} at once`, configured && `set to ${configured}`, most && `at most ${most}`];
  return learned > 0 && small(parts.filter(Boolean).join(" · "));
}

function link(flow) {
  const learned = flow.bandwidth_bps && bitRate(flow.bandwidth_bps);
  const configured = flow.configured_bandwidth_bps && `set to ${bitRate(flow.configured_bandwidth_bps)}`;
  return small([flow.ejected && "ejected", learned, configured].filter(Boolean).join(" · "));
}

function gauge(site) {
  const filled = html("i", { style: `width: ${100 * Math.min(load(site), 1)}%` });
  const figures = `${amount(site.served_rps)} of ${amount(site.capacity_rps)}/s`;
  return html("div", { class: "gauge" }, html("div", { class: `bar ${loadTone(site)}` }, filled), figures);
}

function shares(site, names) {
  const flows = [...new Set([...notableFlows(site), ...site.flows.filter((flow) => flow.ejected)])];
  const share = (flow) =>
    html(
      "span",
      { class: "share", title: flow.up ? `round trip ${milliseconds(flow.rtt_s)}` : "the link is down" },
      `${shortened(names.get(flow.to) ?? flow.to, 20)} `,
      html("b", {}, percent(flow.realised_share)),
      " / ",
      html("span", { class: "planned" }, percent(flow.planned_share)),
      link(flow),
    );
  const more = flows.length > MOST_SHARES && html("span", { class: "quiet" }, `${flows.length - MOST_SHARES} more`);
  return html("div", { class: "shares" }, ...flows.slice(0, MOST_SHARES).map(share), more);
}
