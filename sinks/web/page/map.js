// Gateways and transmitters on a Leaflet map. It has tiles only if the user has named a server for them.
import { byId, element, link, number, when } from "./parts.js";

const COLOURS = { site: "#6cb6ff", reported: "#7cfc8a", located: "#ffd23f" };
const FAR_SPREADS = 6, LEAST_SPREAD_M = 2000, LABEL_PX = [90, 18];
let map, layer, points = [], drawnFor, drawn;

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
const fit = (some) => some.length && map.fitBounds(some.map((one) => one.at), { padding: [40, 40], maxZoom: 15, animate: false });

// All but the few that stand far from the rest, which would shrink those to a dot.
function bulk() {
  const middle = [0, 1].map((axis) => median(points.map((one) => one.at[axis])));
  const reachM = FAR_SPREADS * Math.max(median(points.map((one) => map.distance(middle, one.at))), LEAST_SPREAD_M);
  return points.filter((one) => map.distance(middle, one.at) <= reachM);
}

// As many names as fit without covering each other. Zooming in brings more.
function label() {
  const taken = [], visible = map.getBounds();
  for (const point of points) {
    const pixel = map.latLngToContainerPoint(point.at);
    point.marker.unbindTooltip();
    if (point.name && visible.contains(point.at) && taken.every((one) => Math.abs(one.x - pixel.x) > LABEL_PX[0] || Math.abs(one.y - pixel.y) > LABEL_PX[1])) {
      taken.push(pixel);
      point.marker.bindTooltip(element("span", point.kind, point.name.slice(0, 20)), { permanent: true, direction: "top", offset: [0, -2] });
    }
  }
}

function open(tiles) {
  map = L.map("map", { attributionControl: false, fadeAnimation: false, maxZoom: 18 }).setView([0, 0], 1).on("moveend", label);
  L.control.scale({ imperial: false }).addTo(map);
  if (tiles) {
    L.tileLayer(tiles, { referrerPolicy: "origin" }).addTo(map);
    byId("places").append(element("p", "dim", `The tiles come from ${tiles.split("/")[2]}, whose terms apply.`));
  }
  layer = L.layerGroup().addTo(map);
  byId("whole-map").addEventListener("click", () => fit(points));
}

function place(point) {
  const colour = COLOURS[point.kind], at = `${number(point.at[0], 5)}, ${number(point.at[1], 5)}`;
  if (point.row.error_m) L.circle(point.at, { radius: point.row.error_m, color: colour, weight: 1, opacity: 0.4, fillOpacity: 0.06, interactive: false }).addTo(layer);
  point.marker = L.circleMarker(point.at, { radius: point.kind === "site" ? 9 : 7, color: "#0e1320", weight: 1, fillColor: colour, fillOpacity: 1, className: point.kind })
    .bindPopup(() => element("div", "", link(point.opens, point.name ?? `A frame at ${when(point.row.at_s)}`), element("br"), point.about, element("br"), at)).addTo(layer);
}

// `filter` tells when the view is to be fitted again. Otherwise it stays where the user has put it.
export function drawMap({ sites, reported, located, fixes }, filter, tiles) {
  if (!map) open(tiles);
  map.invalidateSize();
  const summary = JSON.stringify([sites, reported, located, fixes]), within = (row) => `Located within ${number(row.error_m, 0, " m")}`;
  if (filter === drawnFor && (summary === drawn || document.querySelector(".leaflet-popup"))) return;
  const device = (row) => ({ name: row.device, opens: { view: "devices", device: row.device_id, q: "" } });
  const wasEmpty = !points.length;
  points = [
    ...sites.map((row) => ({ row, kind: "site", name: row.gateway, about: "A gateway", opens: { view: "links", gateway: row.gateway, q: "" } })),
    ...reported.map((row) => ({ row, kind: "reported", about: "Where it last said it was", ...device(row) })),
    ...located.map((row) => ({ row, kind: "located", about: within(row), ...device(row) })),
    ...fixes.map((row) => ({ row, kind: "located", about: within(row), opens: { open: `${row.at_s}_${row.frame_id}` } })),
  ].map((point) => ({ ...point, at: [point.row.latitude, point.row.longitude] }));
  layer.clearLayers();
  points.toReversed().forEach(place);
  const near = points.length ? bulk() : [], devices = points.filter((one) => one.kind !== "site");
  const shown = devices.length === 1 ? points : near, far = points.length - shown.length;
  if (filter !== drawnFor || wasEmpty) fit(shown);
  label();
  byId("off-map").textContent = !points.length ? "No position is known yet. Give the gateways a position, or wait for a device to send its own."
    : far ? `${number(far)} far from the rest ${far > 1 ? "are" : "is"} left outside at first. “Show all” takes in everything.` : "";
  [drawnFor, drawn] = [filter, summary];
}
