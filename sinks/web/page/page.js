// Keeps the page in step with its address, with the store, and with what the gateways are doing now.
import { addressWith, chosen, go } from "./address.js";
import { frameInFull, framesView } from "./frames.js";
import { drawMap } from "./map.js";
import { byId, duration, element, inFull, isTimed, link, number, update } from "./parts.js";
import { channelsView, devicesView, deviceView, gatewaysView, linksView } from "./views.js";
import { Waterfall } from "./waterfall.js";

const STATE_MS = 500, RETRY_MS = 1500, PATIENCE_MS = 60000, TYPING_MS = 300, PAGE_FRAMES = 50;
const REST_FACTOR = 5; // a view rests so many times as long as its answer took, which bounds the server's load
const STALE_S = 150, MOST_TROUBLES = 5;
const TABS = { "": "Frames", devices: "Devices", channels: "Channels", gateways: "Gateways", links: "Links", map: "Map" };
const VIEWS = { frames: framesView, devices: devicesView, device: deviceView, channels: channelsView, gateways: gatewaysView, links: linksView, map: () => [] };
const PHASES = {
  starting: "Starting. The first start compiles the receiver, which can take a minute", live: "Live",
  decoding: "Decoding a recording", ended: "The recording has ended", store: "Showing a store",
};
const TROUBLES = { absent: "has sent nothing", silent: "has been silent", deaf: "has heard nothing" };
const form = byId("filters"), waterfalls = new Map(), live = new Map();
let now = { run: "", version: 0 }, overview = { states: [], gateways: [] }, paused = false, asking = new AbortController(), lastAddress;

async function ask(path, query, signal = AbortSignal.timeout(PATIENCE_MS)) {
  const reply = await fetch(`${path}?${new URLSearchParams(Object.entries(query).filter(([, value]) => value))}`, { signal });
  if (reply.status === 401) throw new Error("The token has changed: open the address that lzn printed");
  const answer = await reply.json();
  if (answer.problem) throw new Error(answer.problem);
  return answer;
}

const rest = (ms) => new Promise((wake) => setTimeout(wake, ms));
const viewOf = (choice) => (choice.view === "devices" && choice.device ? "device" : Object.hasOwn(VIEWS, choice.view) ? choice.view : "frames");
const filterOf = ({ gateway, device, span, until }) => ({ gateway, device, span, until });

function showTroubles() {
  const stale = (one) => one.state !== "ended" && Date.now() / 1000 > one.noted + STALE_S;
  const states = now.phase === "store" ? overview.states : [...live.values()], stopped = states.length && states.every(stale);
  const said = states.filter((one) => TROUBLES[one.state]).map((one) => `The gateway ${one.gateway} ${TROUBLES[one.state]} since ${inFull(one.since)}.`);
  const more = said.length > MOST_TROUBLES ? [link({ view: "gateways" }, `${number(said.length - MOST_TROUBLES)} more gateways are in trouble.`)] : [];
  const last = stopped ? [`The service has noted nothing since ${inFull(Math.max(...states.map((one) => one.noted)))}.`] : [];
  update(byId("troubles"), [...last, ...said.slice(0, MOST_TROUBLES), ...more].map((words) => element("li", "", words)));
  const names = [...new Set([chosen().gateway, ...live.keys(), ...[...overview.states, ...overview.gateways].map((one) => one.gateway)])].filter(Boolean).sort();
  update(form.gateway, ["", ...names].map((name) => new Option(name || "All", name)));
  form.gateway.value = chosen().gateway;
}

async function followState() {
  for (let drawnFor; ; await rest(now.lost ? RETRY_MS : STATE_MS)) {
    const choice = chosen(), draws = viewOf(choice) === "frames" && !choice.until && !document.hidden, which = JSON.stringify([draws, choice.gateway]);
    try {
      const state = await ask("state", { run: now.run, after: which === drawnFor && now.version, gateway: choice.gateway, draws });
      if (state.run !== now.run || which !== drawnFor) waterfalls.clear();
      const hasChanged = now.phase && (state.run !== now.run || state.phase !== now.phase);
      [now, drawnFor] = [state, which];
      live.clear();
      state.gateways.forEach((one) => live.set(one.gateway, one));
      for (const one of state.waterfalls) {
        if (!waterfalls.has(one.gateway)) waterfalls.set(one.gateway, new Waterfall(one.gateway));
        waterfalls.get(one.gateway).add(one);
      }
      const shown = state.waterfalls.map((one) => waterfalls.get(one.gateway));
      if (shown.length !== byId("waterfalls").children.length || shown.some((one) => !one.canvas.isConnected)) byId("waterfalls").replaceChildren(...shown.map((one) => one.canvas));
      byId("spectrum").hidden = !shown.length;
      if (!paused) shown.forEach((one) => one.draw());
      Object.assign(byId("phase"), { textContent: PHASES[state.phase], className: "" });
      showTroubles();
      if (hasChanged) restart();
    } catch (error) {
      now.lost = true;
      Object.assign(byId("phase"), { textContent: error.message.includes("token") ? error.message : "Reconnecting…", className: "bad" });
    }
  }
}

// Does `work` at once, and again and again until `signal` ends it.
async function repeat(work, leastMs, signal) {
  for (let isFirst = true; !signal.aborted; isFirst = false) {
    const beganMs = performance.now();
    let restMs = leastMs;
    if (isFirst || !(paused || document.hidden)) {
      try {
        await work();
        restMs = Math.max(leastMs, REST_FACTOR * (performance.now() - beganMs));
      } catch (error) {
        if (!signal.aborted) byId("problem").textContent = error instanceof TypeError || now.phase === "starting" ? "" : error.message;
        restMs = RETRY_MS;
      }
    }
    await rest(restMs);
  }
}

const covered = ({ first_s, stop_s }) => (isTimed(first_s) ? `the ${duration(stop_s - first_s).replace(".0", "")} up to ${inFull(stop_s)}` : "the whole store");

async function showOverview(choice, signal) {
  overview = await ask("api/overview", filterOf(choice), signal);
  const { frames, gained, ...kinds } = overview.totals, each = Object.entries(kinds).map(([name, count]) => `${number(count)} ${name}`);
  update(byId("headline"), [element("span", "", "lzn gained ", element("b", "gain", number(gained)), ` of ${number(frames)} frames`),
    element("span", "dim", " What does that mean?")]);
  byId("gains").textContent = `In ${covered(overview)}, the gained frames are ${each.join(", ")}.`;
  showTroubles();
}

async function showView(choice, signal) {
  const view = viewOf(choice), query = { ...filterOf(choice), q: choice.q, gained: choice.gained, page: choice.page };
  const isFirst = byId("view").dataset.address !== lastAddress;
  let answer = await ask(`api/${view}`, { ...query, frame: choice.older }, signal);
  const show = () => {
    if (paused && !isFirst) return;
    byId("problem").textContent = "";
    byId("covered").textContent = `This covers ${covered(answer)}. Times are in your own zone.`;
    update(byId("chosen"), choice.device ? [
      element("span", "", "Only ", link({ view: "devices" }, answer.device ?? choice.device.replace(/^\w+:=?/, ""))), link({ device: "" }, "Show every device")] : []);
    update(byId("view"), VIEWS[view](answer, choice, live).filter(Boolean));
    byId("view").dataset.address = lastAddress;
    if (view === "map") drawMap(answer, JSON.stringify(query), now.tiles);
  };
  // A search goes back through the store in steps, until it has filled the page.
  while (view === "frames" && !answer.is_full && answer.frames.length < PAGE_FRAMES) {
    if (isFirst) show();
    const more = await ask("api/frames", { ...query, frame: answer.older }, signal);
    answer = { ...more, frames: [...answer.frames, ...more.frames] };
  }
  answer.is_full = true;
  show();
}

function restart() {
  const choice = chosen(), view = viewOf(choice), { signal } = (asking.abort(), asking = new AbortController());
  const first = showView(choice, signal);
  let isFirst = true;
  repeat(() => (isFirst ? ((isFirst = false), first) : showView(choice, signal)), view === "frames" ? 1000 : 5000, signal);
  first.catch(() => {}).then(() => repeat(() => showOverview(choice, signal), 3000, signal));
}

async function showFrame(place) {
  if (!place) return byId("frame").close();
  if (!byId("frame").open) byId("frame").showModal();
  byId("frame-body").replaceChildren("Loading…");
  const shown = await ask("api/frame", { frame: place }).then(frameInFull, (error) => [error.message]);
  if (chosen().open === place) byId("frame-body").replaceChildren(...shown);
}

const localInput = (seconds) => new Date(1000 * seconds - 60000 * new Date(1000 * seconds).getTimezoneOffset()).toISOString().slice(0, 16);

function navigate() {
  const choice = chosen(), view = viewOf(choice), address = addressWith({ open: "" });
  showFrame(choice.open);
  if (address === lastAddress) return;
  lastAddress = address;
  if (document.activeElement !== form.q || form.q.value.trim() !== choice.q) form.q.value = choice.q;
  [form.span.value, form.gained.checked] = [choice.span, Boolean(choice.gained)];
  form.until.value = +choice.until > 0 && +choice.until < 9e9 ? localInput(+choice.until) : "";
  byId("only-gained").hidden = view !== "frames";
  byId("places").hidden = view !== "map";
  update(byId("tabs"), Object.entries(TABS).map(([name, text]) =>
    Object.assign(link({ view: name }, text), { ariaCurrent: (name || "frames") === view.replace(/^device$/, "devices") ? "page" : null })));
  if (byId("view").dataset.view !== view) byId("view").replaceChildren(element("p", "dim", "Loading…"));
  byId("view").dataset.view = view;
  restart();
}

let typing;
const search = () => form.q.value.trim() !== chosen().q && go(addressWith({ q: form.q.value.trim() }), Boolean(chosen().q));
form.q.addEventListener("input", () => (clearTimeout(typing), typing = setTimeout(search, TYPING_MS)));
form.addEventListener("submit", (event) => (event.preventDefault(), search()));
form.addEventListener("change", ({ target }) => {
  const value = { until: target.value && new Date(target.value).getTime() / 1000, gained: target.checked ? "1" : "" }[target.name] ?? target.value;
  if (target !== form.q) go(addressWith({ [target.name]: value }));
});
byId("pause").addEventListener("click", ({ target }) => {
  paused = !paused;
  Object.assign(target, { ariaPressed: paused, textContent: paused ? "Go on" : "Pause" });
});
byId("more").addEventListener("click", ({ target }) => (target.ariaExpanded = target.ariaExpanded !== "true"));
byId("close").addEventListener("click", () => byId("frame").close());
byId("frame").addEventListener("close", () => chosen().open && go(addressWith({ open: "" })));
addEventListener("popstate", navigate);
history.replaceState(null, "", addressWith({ open: chosen().open })); // a token has become a cookie by now
ask("state", {}).then((state) => (now.tiles = state.tiles), () => {}).then(() => (navigate(), followState()));
