// The list of frames, and one frame in full.
import { decibels, duration, element, inFull, inWords, isTimed, kilohertz, link, megahertz, network, number, section, table, when } from "./parts.js";

const sender = (frame) => frame.sender && (frame.device_id ? link({ view: "", device: frame.device_id, q: "" }, frame.sender, "sender") : element("b", "sender", frame.sender));
const route = (frame) => (frame.hops ? `${frame.hops} hop${frame.hops > 1 ? "s" : ""}${frame.relay ? `, last by ${frame.relay}` : ""}` : null);
const fault = (frame) => (frame.crc === "bad" ? "bad CRC" : frame.mic_ok === false ? "not authentic" : "");

function line(frame) {
  const radio = [network(frame.protocol), frame.frequency_hz && megahertz(frame.frequency_hz), `SF${frame.sf}`, decibels(frame.snr_db), route(frame), frame.gateways.join(", ")];
  const made = element("li", "",
    link({ open: frame.place }, when(frame.at_s), "opens"),
    element("span", "said", sender(frame), frame.sender && " ", element("span", "text", frame.message)),
    element("span", fault(frame) ? "bad" : "gain", fault(frame) || frame.gains.join(", ")),
    element("span", "dim", radio.filter(Boolean).join(" · ")));
  made.dataset.key = frame.frame_id;
  return made;
}

export function framesView({ frames, older, is_full }, choice) {
  const searching = !is_full && `Searching, and now at ${when(+older.split("_")[0])}…`;
  const isFiltered = choice.q || choice.device || choice.gateway || choice.gained;
  return [section("Frames", "The latest come first. Open a frame by its time, or follow a sender by its name.",
    Object.assign(element("ol", "", frames.map(line)), { id: "frames" }),
    element("p", "dim", searching || (frames.length ? "" : isFiltered ? "No frame in this time matches the filter." : "No frame has been heard in this time.")),
    element("p", "pager", choice.older && link({ older: "" }, "Latest"), older && is_full && link({ older }, "Older")))];
}

const facts = (pairs) => element("dl", "", pairs.filter(([, value]) => value != null && value !== false && value !== "")
  .flatMap(([name, value]) => [element("dt", "", name), element("dd", "", value)]));
const plainly = (value) => (Array.isArray(value) ? value.map(plainly).join(", ")
  : value && typeof value === "object" ? Object.entries(value).map(([name, one]) => `${inWords(name)}: ${plainly(one)}`).join("; ")
  : typeof value === "boolean" ? (value ? "yes" : "no") : value == null ? "" : String(value));
const where = (latitude, longitude) => `${number(latitude, 5)}, ${number(longitude, 5)}`;

export function frameInFull({ frame, receptions, copies, located }) {
  if (!frame) return [element("p", "", "This frame is not in the store. It may have been joined to another, or deleted for its age.")];
  const timed = isTimed(frame.at_s), [position] = located;
  return [
    facts([
      ["Time", timed ? inFull(frame.at_s) : `${when(frame.at_s)} into its recording`],
      ["In UTC", timed && new Date(1000 * frame.at_s).toISOString().replace("T", " ").slice(0, -1)],
      ["Sender", frame.device_id ? link({ view: "devices", device: frame.device_id, q: "" }, frame.sender) : frame.sender],
      ["Address", frame.address], ["Network", network(frame.protocol)], ["Message", frame.message],
      ["Kind", frame.message_type?.replaceAll("_", " ")], ["Frame counter", number(frame.fcnt)], ["Port", number(frame.fport)],
      ["Route", route(frame) ?? (frame.hops === 0 && "direct")], ["Gained", frame.gains.join(", ")], ["Fault", fault(frame)],
      ["Channel", `${megahertz(frame.frequency_hz)}, ${kilohertz(frame.bandwidth_hz)} wide`],
      ["Settings", `SF${frame.sf}, coding rate 4/${4 + frame.cr}, sync word 0x${frame.sync_word.toString(16)}${frame.inverted ? ", inverted" : ""}`],
      ["Length", `${number(frame.length, 0, " bytes")}, ${duration(frame.airtime_s)} on the air`],
      ["Located at", position && `${where(position.latitude, position.longitude)}, within ${number(position.error_m, 0, " m")}`],
      ["Payload", element("code", "", frame.payload)]]),
    frame.content && section("Content", "", facts(Object.entries(frame.content).map(([name, value]) => [inWords(name), plainly(value)]))),
    section("At each gateway", "", table([
      ["Gateway", (row) => row.gateway], ["SNR", (row) => decibels(row.snr_db, 1)],
      ["Power", (row) => number(row.rssi_dbm, 0, " dBm") ?? number(row.power_dbfs, 0, " dBFS")], ["Off frequency", (row) => number(row.cfo_hz, 0, " Hz")],
      ["How", (row) => ["recovered", "combined"].filter((name) => row[name]).join(", ")]], receptions)),
    copies.length > 1 && section("Its copies, in order", "", table([
      ["Time", (row) => (row.frame_id === frame.frame_id ? `${when(row.at_s)} (this one)` : link({ open: row.place }, when(row.at_s)))],
      ["Route", (row) => route(row) ?? (row.hops === 0 ? "direct" : null)], ["SNR", (row) => decibels(row.snr_db)], ["Heard by", (row) => row.gateways.join(", ")]], copies)),
  ].filter(Boolean);
}
