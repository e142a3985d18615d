// One gateway's spectrum, with time running to the right and a box around each frame.
const BINS = 256, STEPS_PER_DB = 1.5, RANGE_DB = 24, LONGEST_S = 8, SHORTEST_S = 1, WITHOUT_STRIPS_S = 60;
const STOPS = [[5, 6, 12], [28, 22, 78], [110, 34, 130], [205, 66, 110], [252, 150, 96], [252, 250, 190]];
const COLOURS = Array.from({ length: 256 }, (_, level) => {
  const at = level / 256 * (STOPS.length - 1), low = STOPS[Math.floor(at)], high = STOPS[Math.floor(at) + 1];
  return [...low.map((value, k) => value + (high[k] - value) * (at % 1)), 255];
});

export class Waterfall {
  constructor(name) {
    this.name = name;
    this.canvas = Object.assign(document.createElement("canvas"), { role: "img", ariaLabel: `Waterfall of ${name}` });
    this.strips = [];
    this.floor = null;
  }

  add(strips) {
    for (const strip of strips) {
      const levels = Uint8Array.from(atob(strip.levels), (letter) => letter.charCodeAt(0)), columns = levels.length / BINS;
      const quiet = levels.slice().sort()[levels.length >> 2];
      this.floor ??= quiet;
      this.floor += (quiet - this.floor) * (quiet < this.floor ? 0.5 : 0.02);
      const image = new ImageData(columns, BINS);
      levels.forEach((level, index) => {
        const shade = Math.round(255 * ((level - this.floor) / STEPS_PER_DB + 2) / RANGE_DB);
        const pixel = (BINS - 1 - index % BINS) * columns + Math.floor(index / BINS);
        image.data.set(COLOURS[Math.min(Math.max(shade, 0), 255)], 4 * pixel);
      });
      const picture = Object.assign(document.createElement("canvas"), { width: columns, height: BINS });
      picture.getContext("2d").putImageData(image, 0, 0);
      this.strips.push({ ...strip, levels: null, picture });
    }
    const nowS = this.strips.at(-1)?.first_s;
    this.strips = this.strips.filter((strip) => Math.abs(strip.first_s + strip.duration_s - nowS) < LONGEST_S + strip.duration_s);
  }

  draw(frames) {
    const boxes = [...frames].flatMap((frame) => frame.boxes.filter(([name]) => name === this.name).map(([, first_s, hz]) => (
      { first_s, duration_s: frame.airtime_s, low_hz: hz - frame.bandwidth_hz / 2, high_hz: hz + frame.bandwidth_hz / 2, frame })));
    const { canvas } = this, ratio = devicePixelRatio, [width, height] = [canvas.clientWidth || 600, canvas.clientHeight || 112];
    Object.assign(canvas, { width: width * ratio, height: height * ratio });
    const pen = canvas.getContext("2d"), extent = this.strips.length ? this.strips : boxes;
    const most = (read) => extent.reduce((top, one) => Math.max(top, read(one)), -Infinity);
    const stopS = most((one) => one.first_s + one.duration_s), margin = this.strips.length ? 0 : 20e3;
    const spanS = Math.min(Math.max(stopS + most((one) => -one.first_s), SHORTEST_S), this.strips.length ? LONGEST_S : WITHOUT_STRIPS_S);
    const lowHz = -most((one) => -one.low_hz) - margin, highHz = most((one) => one.high_hz) + margin;
    const rectangle = (one) => [
      width * (1 + (one.first_s - stopS) / spanS), height * (highHz - one.high_hz) / (highHz - lowHz),
      Math.max(width * one.duration_s / spanS, 1), height * (one.high_hz - one.low_hz) / (highHz - lowHz)];
    pen.scale(ratio, ratio);
    for (const strip of this.strips) {
      const [x, y, wide, high] = rectangle(strip);
      pen.drawImage(strip.picture, x, y, wide + 1, high);
    }
    const visible = boxes.filter((box) => box.first_s + box.duration_s > stopS - spanS);
    for (const box of visible) {
      pen.strokeStyle = box.frame.crc === "bad" ? "#ff6b6b" : box.frame.gains.length ? "#ffd23f" : "#7cfc8a";
      pen.strokeRect(...rectangle(box));
    }
    canvas.dataset.boxes = visible.length;
    const centreHz = this.strips.at(-1)?.center_hz ?? (boxes[0]?.frame.frequency_hz ? boxes[0].frame.frequency_hz - boxes[0].frame.offset_hz : 0);
    const band = [lowHz, highHz].map((hz) => ((centreHz + hz) / 1e6).toFixed(3)).join(" to ");
    const label = extent.length ? `${this.name} · ${band} MHz · ${spanS.toFixed(0)} s` : this.name;
    pen.font = "12px system-ui, sans-serif";
    pen.fillStyle = "#05060cc0";
    pen.fillRect(0, 0, pen.measureText(label).width + 10, 17);
    pen.fillStyle = "#e6ebf5";
    pen.fillText(label, 5, 13);
  }
}
