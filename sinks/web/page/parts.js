// The pieces that the views are made of. Whatever came from the air is only ever set as text.
import { addressWith } from "./address.js";

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children.flat().filter((child) => child != null && child !== false));
  return made;
}

export function link(changes, text, className = "") {
  const made = element("a", className, text);
  made.setAttribute("href", addressWith(changes));
  return made;
}

export const section = (title, about, ...children) =>
  element("section", "", element("h2", "", title), about && element("p", "dim", about), ...children);

// Makes `parent` hold these nodes, and keeps each old one that is the same. A selection and the focus then survive.
export function update(parent, nodes) {
  const old = [...parent.childNodes], kept = new Map(old.map((node) => [node.dataset?.key, node]));
  const wanted = nodes.map((node, index) => {
    const key = node.dataset?.key, before = key ? kept.get(key) : old[index];
    if (before?.isEqualNode(node)) return before;
    const isAlike = before?.nodeType === Node.ELEMENT_NODE && before.cloneNode().isEqualNode(node.cloneNode());
    if (isAlike) update(before, [...node.childNodes]);
    return isAlike ? before : node;
  });
  const staying = new Set(wanted);
  old.filter((node) => !staying.has(node)).forEach((node) => node.remove());
  wanted.forEach((node, index) => parent.childNodes[index] !== node && parent.insertBefore(node, parent.childNodes[index] ?? null));
}

// A column is [heading, how a row gives its cell]. The first column names the row.
export function table(columns, rows, none = "None.") {
  if (!rows.length) return element("p", "dim", none);
  const line = (row) => {
    const made = element("tr", "", columns.map(([, cell]) => element("td", "", cell(row) ?? "–")));
    made.dataset.key = JSON.stringify([row.device_id, row.transmitter, row.gateway, row.frequency_hz, row.bandwidth_hz, row.after, row.place]);
    return made;
  };
  const heading = element("thead", "", element("tr", "", columns.map(([text]) => element("th", "", text))));
  return Object.assign(element("div", "wide", element("table", "", heading, element("tbody", "", rows.map(line)))), { tabIndex: 0 });
}

export function pagedTable(columns, { rows, first, count }, page, none) {
  const stop = first + rows.length, pager = (first > 0 || stop < count) && element("p", "pager",
    first > 0 && link({ page: page - 1 }, "Previous"), element("span", "dim", `${number(first + 1)} to ${number(stop)} of ${number(count)}`),
    stop < count && link({ page: page + 1 }, "Next"));
  return [table(columns, rows, none), pager];
}

export function number(value, digits = 0, unit = "") {
  if (value == null) return null;
  const options = { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" };
  return value.toLocaleString("en", options).replace("-", "−") + unit.replace(" ", "\u00a0");
}

export const decibels = (value, digits = 0) => number(value, digits, " dB");
// Two figures that count, however small it is.
export const percent = (value) => number(value, value > 0 ? Math.min(Math.max(1 - Math.floor(Math.log10(value)), 0), 4) : 0, "%");
export const megahertz = (hz) => (hz == null ? "Frequency unknown" : number(hz / 1e6, 3, " MHz"));
export const kilohertz = (hz) => `${+(hz / 1e3).toFixed(1)}\u00a0kHz`;

export function duration(seconds) {
  if (seconds == null) return null;
  const [size, unit] = [[172800, 86400, " days"], [5400, 3600, " h"], [90, 60, " min"], [0, 1, " s"]].find(([least]) => seconds >= least)?.slice(1) ?? [1, " s"];
  return number(seconds / size, seconds / size < 1 ? 2 : seconds / size < 10 ? 1 : 0, unit);
}

// A frame of a recording that has no time counts from that recording's start.
export const isTimed = (seconds) => seconds > 1e8;
const format = (options) => (seconds) => new Date(1000 * seconds).toLocaleString("en-GB", options);
const CLOCK = { hour: "2-digit", minute: "2-digit", second: "2-digit" }, DAY = { day: "numeric", month: "short" };
export const [clock, day] = [format({ hour: "2-digit", minute: "2-digit" }), format(DAY)];
export const inFull = format({ ...DAY, year: "numeric", ...CLOCK, timeZoneName: "short" });
export const when = (seconds) => (seconds == null ? null : isTimed(seconds) ? format({ ...DAY, ...CLOCK })(seconds) : number(seconds, 2, " s"));

const NETWORKS = { lorawan: "LoRaWAN", meshtastic: "Meshtastic", meshcore: "MeshCore", meshcom: "MeshCom", aprs: "APRS" };
export const network = (protocol) => NETWORKS[protocol];

const UNITS = {
  percent: "%", ug_m3: "µg/m³", m_s: "m/s", ur_h: "µR/h", mohm: "MΩ", hpa: "hPa", deg: "°", lux: "lux", ppm: "ppm",
  ma: "mA", mm: "mm", kg: "kg", db: "dB", v: "V", c: "°C", s: "s", m: "m",
};
// "voltage_v" becomes "Voltage (V)".
export function inWords(name) {
  const unit = Object.keys(UNITS).find((end) => name.endsWith(`_${end}`));
  const words = (unit ? name.slice(0, -unit.length - 1) : name).replaceAll("_", " ");
  return words[0].toUpperCase() + words.slice(1) + (unit ? ` (${UNITS[unit]})` : "");
}
