// A small chart of values over time, with both axes.
import { clock, day, element, number, when } from "./parts.js";

const HEIGHT = 130, LEFT = 52, TOP = 8, BOTTOM = 20, RIGHT = 10, TICK_WIDTH = 110;
const TIME_STEPS_S = [1, 10, 60, 300, 900, 3600, 10800, 21600, 43200, 86400, 172800, 604800, 2592000, 31536000];

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function roundStep(range) {
  const power = 10 ** Math.floor(Math.log10(range / 3));
  return [1, 2, 5, 10].map((factor) => factor * power).find((step) => range / step <= 4);
}

function multiples(low, high, step) {
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, k) => (first + k) * step);
}

// `points` are [seconds, value]. With a `top`, they are bars from zero, so that several charts can share one scale.
export function chart(title, { first_s, stop_s, step_s }, points, top) {
  const width = Math.max(Math.min(document.querySelector("main").clientWidth - 24, 1100), 240), values = points.map(([, value]) => value);
  let [low, high] = top ? [0, top] : [Math.min(...values), Math.max(...values)];
  const step = roundStep(high - low || Math.abs(high) / 10 || 1), digits = Math.max(-Math.floor(Math.log10(step)), 0);
  [low, high] = [Math.floor(low / step) * step, (Math.floor(high / step) + 1) * step];
  const x = (seconds) => +(LEFT + (width - LEFT - RIGHT) * Math.min(Math.max((seconds - first_s) / (stop_s - first_s || 1), 0), 1)).toFixed(1);
  const y = (value) => +(TOP + (HEIGHT - TOP - BOTTOM) * (high - value) / (high - low)).toFixed(1);
  const tickS = TIME_STEPS_S.find((one) => (stop_s - first_s) / one < width / TICK_WIDTH) ?? TIME_STEPS_S.at(-1);
  const zoneS = 60 * new Date(1000 * stop_s).getTimezoneOffset();
  const timeTick = (local) => shape("text", { x: x(local + zoneS), y: HEIGHT - 4, "text-anchor": "middle" },
    local % 86400 ? (tickS < 60 ? when(local + zoneS).slice(-8) : clock(local + zoneS)) : day(local + zoneS + 3600));
  const mark = ([seconds, value]) => shape(top ? "rect" : "circle",
    top ? { x: x(seconds), y: y(value), width: Math.max(x(seconds + step_s) - x(seconds) - 1, 1), height: y(0) - y(value) } : { cx: x(seconds), cy: y(value), r: 2 },
    shape("title", {}, `${when(seconds)}: ${number(value, digits + 1)}`));
  return element("figure", "", element("figcaption", "", title), shape("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, width, role: "img", "aria-label": title },
    ...multiples(low, high, step).flatMap((value) => [
      shape("path", { d: `M${LEFT} ${y(value)}H${width - RIGHT}` }),
      shape("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, number(value, digits))]),
    ...multiples(first_s - zoneS, stop_s - zoneS, tickS).filter((local) => x(local + zoneS) < width - 18).map(timeTick),
    ...points.map(mark)));
}
