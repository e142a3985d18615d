// Gateways, reported places and located frames, to scale. It has no tiles, which would need the internet.
const WIDTH = 400, HEIGHT = 260, MARGIN = 34, METRES_PER_DEGREE = 111200, LEAST_SPAN_M = 500, MOST_LOCATED = 40;

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

export function drawMap(svg, gateways, devices, frames) {
  const placed = (some, kind) => some.filter((one) => one.place).map((one) => ({ kind, name: one.name, place: one.place }));
  const located = frames.filter((frame) => frame.position).slice(-MOST_LOCATED);
  const points = [
    ...placed(gateways, "site"), ...placed(devices, "reported"),
    ...located.map((frame) => ({ kind: "located", title: frame.device ?? frame.message, place: frame.position })),
  ];
  if (!points.length) {
    svg.replaceChildren(shape("text", { x: WIDTH / 2, y: HEIGHT / 2, "text-anchor": "middle" }, "No position is known yet."));
    return;
  }
  const [latitude, longitude] = points[0].place, eastward = METRES_PER_DEGREE * Math.cos(latitude * Math.PI / 180);
  for (const point of points) {
    point.east = ((point.place[1] - longitude + 540) % 360 - 180) * eastward;
    point.north = (point.place[0] - latitude) * METRES_PER_DEGREE;
  }
  const [east, north] = ["east", "north"].map((axis) => [Math.min, Math.max].map((pick) => pick(...points.map((one) => one[axis]))));
  const fit = ([low, high], room) => (room - 2 * MARGIN) / Math.max(high - low, LEAST_SPAN_M);
  const scale = Math.min(fit(east, WIDTH), fit(north, HEIGHT)), barM = 10 ** Math.floor(Math.log10(WIDTH / 3 / scale));
  const labelled = [];
  const shapes = points.map((point) => {
    const x = WIDTH / 2 + scale * (point.east - (east[0] + east[1]) / 2), y = HEIGHT / 2 - scale * (point.north - (north[0] + north[1]) / 2);
    const group = shape("g", { class: point.kind });
    group.append(shape("title", {}, `${point.name ?? point.title}: ${point.place[0].toFixed(5)}, ${point.place[1].toFixed(5)}`));
    if (point.kind === "located") {
      group.append(shape("circle", { cx: x, cy: y, r: scale * point.place[2], class: "radius" }), shape("circle", { cx: x, cy: y, r: 2 }));
    } else {
      group.append(shape("path", { d: point.kind === "site" ? `M${x} ${y - 6}l6 11h-12z` : `M${x - 3} ${y - 3}h6v6h-6z` }));
      if (labelled.every((other) => Math.abs(other.x - x) > 56 || Math.abs(other.y - y) > 12)) {
        labelled.push({ x, y });
        group.append(shape("text", { x, y: y - 8, "text-anchor": "middle" }, point.name.slice(0, 20)));
      }
    }
    return group;
  });
  svg.replaceChildren(
    ...shapes.reverse(),
    shape("path", { d: `M10 ${HEIGHT - 8}h${scale * barM}`, class: "scale" }),
    shape("text", { x: 10, y: HEIGHT - 12, class: "scale" }, barM < 1000 ? `${barM} m` : `${barM / 1000} km`));
}
