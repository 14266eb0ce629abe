// How a site is judged, in the graph and in the table alike.

const NOTABLE_SHARE = 0.005;
const BUSY = 0.9;
const HEALTH = {
  up: ["well", "serving"],
  absent: ["idle", "no service"],
  drained: ["note", "drained"],
  down: ["trouble", "service down"],
  failing: ["trouble", "failing"],
  silent: ["warning", "agent silent"],
  lost: ["trouble", "no contact"],
  left: ["warning", "agent stopped"],
};

export const isHeard = (site) => !["silent", "lost", "left"].includes(site.status);
export const load = (site) => (site.capacity_rps ? site.served_rps / site.capacity_rps : 0);
export const loadTone = (site) => (load(site) > BUSY ? "warning" : "well");

export function health(site, service) {
  const [tone, text] = HEALTH[site.drained ? "drained" : site.status] ?? ["idle", site.status];
  const expectsPlan = service.leading && service.mode !== "shadow" && isHeard(site);
  if (expectsPlan && !site.plan_applied) {
    return { tone: tone === "trouble" ? tone : "warning", text, detail: site.plan_error ?? "plan not applied" };
  }
  return { tone, text, detail: site.drained && !isHeard(site) ? "agent not heard" : "" };
}

export function notableFlows(site) {
  const size = (flow) => Math.max(flow.planned_share, flow.realised_share);
  return site.flows.filter((flow) => size(flow) >= NOTABLE_SHARE).sort((one, other) => size(other) - size(one));
}
