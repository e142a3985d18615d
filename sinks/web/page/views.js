// The tables and charts about devices, channels, gateways and links.
import { chart } from "./chart.js";
import { decibels, duration, element, inWords, kilohertz, link, megahertz, network, number, pagedTable, percent, section, table, when } from "./parts.js";

const MOST_CHARTS = 16;
const device = (row, name = row.device) => link({ view: "devices", device: row.device_id, q: "" }, name);
const DEVICE = [
  ["Device", device], ["Network", (row) => network(row.protocol)], ["Address", (row) => row.address], ["Frames", (row) => number(row.frames)],
  ["Lost", (row) => number(row.lost)], ["SNR", (row) => decibels(row.median_snr_db)], ["Last seen", (row) => when(row.last_seen)]];
const OVERDUE = [
  ["Device", device], ["State", (row) => element("span", "bad", row.state)], ["Last seen", (row) => when(row.last_seen)],
  ["Silent for", (row) => duration(row.silent_s)], ["Usually every", (row) => duration(row.usual_s)]];
const LINK = [
  ["Transmitter", (row) => (row.is_relay ? `Relay ${row.transmitter}` : device(row, row.transmitter))], ["Network", (row) => network(row.protocol)],
  ["Gateway", (row) => row.gateway], ["Frames", (row) => number(row.frames)], ["SNR", (row) => decibels(row.median_snr_db)], ["Last seen", (row) => when(row.last_seen)]];
const MISSING = [
  ["Counters", (row) => (row.lost > 1 ? `${row.fcnt} to ${(row.fcnt + row.lost - 1) % 65536}` : `${row.fcnt}`)],
  ["After", (row) => when(row.after)], ["Before", (row) => when(row.before)],
  ["What the store has", (row) => row.known + (row.gap_at ? ` (${row.gap_at.join(", ")})` : "") + (row.failed_at ? `, at ${when(row.failed_at)}` : "")]];

export function devicesView({ overdue, devices }, { page }) {
  const more = overdue.count > overdue.rows.length ? ` Of ${number(overdue.count)}, these fell silent last. Search for any other.` : "";
  return [
    overdue.count && section("Gone quiet", `A device is overdue after three of its usual pauses. One from your keys may not have been heard at all.${more}`, table(OVERDUE, overdue.rows)),
    section("Devices", "Lost frames are gaps in a LoRaWAN counter. The SNR is the median of the copies that came without a relay.",
      ...pagedTable(DEVICE, devices, +page, "No device has been heard in this time.")),
  ];
}

export function deviceView(answer, { page }) {
  const hasCounter = answer.devices.some((row) => row.lost != null);
  return [
    section("Device", "", answer.overdue.length > 0 && table(OVERDUE, answer.overdue),
      table(DEVICE, answer.devices, "It has not been heard in this time."), element("p", "pager", link({ view: "" }, "Its frames"), link({ view: "map" }, "On the map"))),
    answer.signal.length && section("Signal", "", chart("Median SNR of direct copies (dB)", answer.chart, answer.signal.map((row) => [row.at_s, row.snr_db]))),
    section("Values", answer.values.length ? (answer.is_sampled ? "These come from a sample of its frames. A shorter span shows them all." : "")
      : "Its frames hold no numbers that lzn can read. A LoRaWAN device needs its keys and a codec.",
    answer.values.map(([name, points]) => chart(inWords(name), answer.chart, points))),
    section("Who hears it", "This covers the day up to its last frame.", table(LINK, answer.links)),
    hasCounter && section("Missing frames", "A gap or a failed frame in that time may be the cause, but is not proven to be.", ...pagedTable(MISSING, answer.missing, +page)),
  ];
}

export function channelsView({ channels, load, chart: time }, { page }) {
  const busiest = Math.max(...channels.rows.map((row) => row.busy_percent), 1e-9), top = load.reduce((most, row) => Math.max(most, row.busy_percent), 0);
  const name = (row) => `${megahertz(row.frequency_hz)}, ${kilohertz(row.bandwidth_hz)}`;
  const bar = (row) => Object.assign(element("meter"), { value: row.busy_percent / busiest, ariaLabel: "Share of the busiest channel" });
  const drawn = channels.rows.toSorted((a, b) => b.busy_percent - a.busy_percent).slice(0, MOST_CHARTS);
  return [
    section("Channels", "A channel's busy share is that of its busiest gateway. The bars compare it with the busiest channel.", ...pagedTable([
      ["Channel", name], ["Busy", (row) => percent(row.busy_percent)], ["Compared", bar], ["Frames", (row) => number(row.frames)],
      ["Airtime", (row) => duration(row.airtime_s)], ["Overlapped", (row) => number(row.overlapped)], ["Failed", (row) => number(row.failed)]], channels, +page)),
    top && section("Load over time", `Each bar is the share of ${duration(time.step_s)} in which the channel was busy. All have the same scale.`,
      drawn.map((row) => chart(`${name(row)} (%)`, time, load.filter((one) => name(one) === name(row)).map((one) => [one.time, one.busy_percent]), top))),
  ];
}

export function gatewaysView({ gateways }, { page }, live) {
  return [section("Gateways", "Uptime is the share of the time for which a gateway's signal came. A gap is signal that was lost on the way.", ...pagedTable([
    ["Gateway", (row) => link({ view: "links", gateway: row.gateway, q: "" }, row.gateway)], ["State", (row) => live.get(row.gateway)?.state ?? row.state],
    ["Uptime", (row) => number(row.uptime_percent, 1, "%")], ["Frames", (row) => number(row.receptions)], ["SNR", (row) => decibels(row.median_snr_db)],
    ["Noise", (row) => number(row.noise_dbfs, 0, " dBFS")], ["Gaps", (row) => number(row.gaps)], ["In gaps", (row) => (row.gaps ? duration(row.gaps_s) : null)],
    ["Behind by", (row) => number(live.get(row.gateway)?.lag_s, 1, " s")], ["Last frame", (row) => when(row.last)]], gateways, +page))];
}

export const linksView = ({ links }, { page }) => [
  section("Links", "Which gateway hears which transmitter, with the median SNR. A relay is known only by the bytes that it puts in the header.",
    ...pagedTable(LINK, links, +page))];
