// Asks for what has changed twice a second, and shows it. Whatever came from the air is only ever set as text.
import { drawMap } from "./map.js";
import { Waterfall } from "./waterfall.js";

const POLL_MS = 500, RETRY_MS = 1500, PATIENCE_MS = 15000, FRAMES_KEPT = 2000, FRAMES_SHOWN = 200;
const byId = (id) => document.getElementById(id);
const frames = new Map(), waterfalls = new Map(), shown = new Map();
let run = "", after = 0, chosen = "";

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

// Only when it has changed, so that text can be selected.
function show(id, data, make) {
  const summary = JSON.stringify(data);
  if (shown.get(id) !== summary) byId(id).replaceChildren(...make(data));
  shown.set(id, summary);
}

function table(id, heading, rows) {
  const cell = (value) => value?.share === undefined ? value ?? "–" : Object.assign(element("meter", ""), { value: value.share });
  const line = (tag, cells) => element("tr", "", ...cells.map((value) => element(tag, "", cell(value))));
  show(id, rows, () => [line("th", heading), ...rows.map((row) => line("td", row))]);
}

const fixed = (value, digits, unit = "") => (value == null ? null : value.toFixed(digits) + unit);
const clock = (seconds) => new Date(1000 * seconds).toISOString().slice(11, 19);
const channel = (hz) => (Math.abs(hz) > 5e7 ? `${(hz / 1e6).toFixed(3)} MHz` : `${(hz / 1e3).toFixed(0)} kHz`);
const GAIN_WORDS = { under: "faint", recovered: "recovered", combined: "combined" };
const gainWords = (frame) => frame.gains.map((name) => GAIN_WORDS[name.split(" ")[0]]).join(", ");

function ago(seconds) {
  const past = Math.max(Date.now() / 1000 - seconds, 0);
  if (past >= 86400) return new Date(1000 * seconds).toISOString().slice(0, 10);
  return past < 90 ? `${past.toFixed(0)} s ago` : past < 5400 ? `${(past / 60).toFixed(0)} min ago` : `${(past / 3600).toFixed(0)} h ago`;
}

function details(frame) {
  const radio = `${channel(frame.frequency_hz ?? frame.offset_hz)} SF${frame.sf} ${frame.snr_db.toFixed(0)} dB`;
  return [frame.protocol, radio, frame.boxes.map((box) => box[0]).join(", ")].filter(Boolean).join(" · ");
}

function frameLine(frame) {
  const fault = frame.crc === "bad" ? "bad CRC" : frame.mic_ok === false ? "bad MIC" : "";
  return element("li", "",
    element("span", "dim", frame.timed ? clock(frame.at_s) : `${frame.at_s.toFixed(1)} s`),
    element("span", "said", ...(frame.device ? [element("b", "", frame.device), " "] : []), element("span", "text", frame.message)),
    element("span", fault ? "bad" : "gain", fault || gainWords(frame)),
    element("span", "dim", details(frame)));
}

function showFrames() {
  const words = byId("filter").value.toLowerCase().split(/\s+/);
  const wanted = [...frames.values()].filter((frame) => {
    const text = `${frame.device ?? ""} ${frame.message} ${details(frame)} ${gainWords(frame)}`.toLowerCase();
    return words.every((word) => text.includes(word)) && (frame.gains.length || !byId("only-gained").checked)
      && (!chosen || frame.boxes.some((box) => box[0] === chosen));
  });
  const latest = wanted.sort((a, b) => b.at_s - a.at_s).slice(0, FRAMES_SHOWN);
  show("frames", latest, () => (latest.length ? latest.map(frameLine) : [element("li", "dim", "No frames to show.")]));
}

function showWaterfalls(state) {
  for (const [name, strips] of state.waterfalls) {
    if (!waterfalls.has(name)) waterfalls.set(name, new Waterfall(name));
    waterfalls.get(name).add(strips);
    waterfalls.get(name).draw(frames.values());
  }
  const names = state.waterfalls.map(([name]) => name);
  show("waterfalls", [run, chosen, names], () => names.map((name) => waterfalls.get(name).canvas));
  show("gateway", state.gateways.map((one) => one.name), (all) =>
    ["", ...all].map((name) => new Option(name || "All gateways", name, false, name === chosen)));
}

function showTables(state) {
  table("gateways", ["Name", "State", "Frames", "Noise", "Clipped", "Lag", "Gaps"], state.gateways.map((one) => [
    one.name, one.noted_s && Date.now() / 1000 > one.noted_s + 150 ? `${one.state}, ${ago(one.noted_s)}` : one.state,
    one.receptions, fixed(one.noise_dbfs, 0, " dB"), fixed(one.clipped && 100 * one.clipped, 1, "%"),
    fixed(one.lag_s, 1, " s"), one.gaps]));
  const spanS = state.span_s ? Math.max(state.span_s[1] - state.span_s[0], 1e-3) : 1;
  table("airtime", ["Channel", "Width", "", "On the air"], state.airtime.map(([hz, widthHz, seconds]) => [
    channel(hz), `${+(widthHz / 1e3).toFixed(1)} kHz`, { share: +(seconds / spanS).toFixed(2) },
    fixed(100 * seconds / spanS, 1, "%")]));
  table("devices", ["Device", "Frames", "Lost", "SNR", "Last seen"], state.devices.map((one) => [
    one.name, one.frames, one.lost, fixed(one.snr_db, 0, " dB"), one.last_seen_s && ago(one.last_seen_s)]));
}

function take(state) {
  if (state.run !== run) [frames, waterfalls, shown].forEach((known) => known.clear());
  [run, after] = [state.run, state.version];
  for (const frame of state.frames.reverse()) {
    frames.delete(frame.id);
    if (!frame.withdrawn) frames.set(frame.id, frame);
  }
  for (const id of frames.keys()) if (frames.size > FRAMES_KEPT) frames.delete(id);
  const count = (value) => element("b", "", value.toLocaleString("en"));
  show("headline", [state.gained, state.total], () => ["lzn gained ", count(state.gained), ` of ${state.total.toLocaleString("en")} frames`]);
  show("gains", state.gains, () => state.gains.map(([name, value]) => element("li", "", count(value), ` ${name}`)));
  showFrames();
  showWaterfalls(state);
  showTables(state);
  drawMap(byId("map"), state.gateways, state.devices, [...frames.values()]);
}

async function poll() {
  const gateway = byId("gateway").value, fresh = gateway !== chosen;
  let state, problem = "Reconnecting…";
  try {
    const query = new URLSearchParams({ run, after: fresh ? 0 : after, gateway });
    const answer = await fetch(`state?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (answer.status === 401) problem = "The token has changed: open the address that lzn printed";
    state = await answer.json();
  } catch {
    // It is asked again below.
  }
  setTimeout(poll, state ? POLL_MS : RETRY_MS);
  const since = state?.span_s?.[0] > 1e8 ? ` since ${new Date(1000 * state.span_s[0]).toISOString().slice(0, 16).replace("T", " ")} UTC` : "";
  Object.assign(byId("link"), { textContent: state ? `Live${since}` : problem, className: state ? "" : "lost" });
  if (!state) return;
  if (fresh) waterfalls.clear();
  chosen = gateway;
  take(state);
}

history.replaceState(null, "", location.pathname); // a token has become a cookie by now
byId("filter").addEventListener("input", showFrames);
byId("only-gained").addEventListener("input", showFrames);
poll();
