// Figures as people read them.

const FEW_DIGITS = new Intl.NumberFormat("en", { maximumSignificantDigits: 2 });
const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const SPANS = [["days", 86400], ["h", 3600], ["min", 60]];

export const amount = (number) => (number >= 1e5 ? COMPACT : number >= 10 ? WHOLE : FEW_DIGITS).format(number);
export const percent = (share) => `${WHOLE.format(100 * share)}%`;
export const milliseconds = (seconds) => (seconds === null ? "–" : `${amount(1000 * seconds)} ms`);
export const bitRate = (bps) => `${amount(bps / 1e6)} Mbit/s`;
export const percentiles = (of) => (of.p50_s ? `p50 ${amount(1000 * of.p50_s)}, p99 ${milliseconds(of.p99_s)}` : "");
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const sum = (items, read) => items.reduce((total, item) => total + read(item), 0);

export function duration(seconds) {
  const [unit, size] = SPANS.find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${WHOLE.format(seconds / size)} ${unit}`;
}

export function shortened(name, most) {
  const letters = [...name];
  return letters.length > most ? `${letters.slice(0, most - 1).join("")}…` : name;
}
