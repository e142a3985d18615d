// One gateway's spectrum, with time running to the right and a box around each frame.
const BINS = 256, STEPS_PER_DB = 1.5, RANGE_DB = 24, LONGEST_S = 8, SHORTEST_S = 1, HEIGHT = 120, AXIS = 16;
const STOPS = [[5, 6, 12], [28, 22, 78], [110, 34, 130], [205, 66, 110], [252, 150, 96], [252, 250, 190]];
const COLOURS = Array.from({ length: 256 }, (_, level) => {
  const at = level / 256 * (STOPS.length - 1), low = STOPS[Math.floor(at)], high = STOPS[Math.floor(at) + 1];
  return [...low.map((value, k) => value + (high[k] - value) * (at % 1)), 255];
});

export class Waterfall {
  constructor(name) {
    this.name = name;
    this.canvas = Object.assign(document.createElement("canvas"), { role: "img", ariaLabel: `Waterfall of ${name}` });
    this.rows = [];
    this.boxes = [];
    this.floor = null;
  }

  add({ rows, boxes }) {
    for (const row of rows) {
      const levels = Uint8Array.from(atob(row.levels), (letter) => letter.charCodeAt(0)), columns = levels.length / BINS;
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
      this.rows.push({ ...row, levels: null, picture });
    }
    const nowS = this.rows.at(-1)?.first_s;
    const isRecent = (one) => Math.abs(one.first_s + one.duration_s - nowS) < LONGEST_S + one.duration_s;
    this.rows = this.rows.filter(isRecent);
    this.boxes = [...this.boxes, ...boxes].filter(isRecent);
  }

  draw() {
    const { canvas, rows } = this, ratio = devicePixelRatio, width = canvas.clientWidth || 600;
    if (!rows.length) return;
    Object.assign(canvas, { width: width * ratio, height: (HEIGHT + AXIS) * ratio });
    const pen = canvas.getContext("2d"), most = (read) => Math.max(...rows.map(read));
    const stopS = most((one) => one.first_s + one.duration_s), [lowHz, highHz] = [-most((one) => -one.low_hz), most((one) => one.high_hz)];
    const spanS = Math.min(Math.max(stopS + most((one) => -one.first_s), SHORTEST_S), LONGEST_S);
    const rectangle = (one) => [
      width * (1 + (one.first_s - stopS) / spanS), HEIGHT * (highHz - one.high_hz) / (highHz - lowHz),
      Math.max(width * one.duration_s / spanS, 1), HEIGHT * (one.high_hz - one.low_hz) / (highHz - lowHz)];
    pen.scale(ratio, ratio);
    for (const row of rows) {
      const [x, y, wide, high] = rectangle(row);
      pen.drawImage(row.picture, x, y, wide + 1, high);
    }
    for (const box of this.boxes) {
      pen.strokeStyle = box.is_bad ? "#ff6b6b" : "#7cfc8a";
      pen.strokeRect(...rectangle(box));
    }
    canvas.dataset.boxes = this.boxes.length;
    pen.font = "12px system-ui, sans-serif";
    const write = (text, x, y) => {
      const wide = pen.measureText(text).width + 8, left = Math.min(x, width - wide);
      pen.fillStyle = "#05060cc0";
      pen.fillRect(left, y, wide, AXIS);
      pen.fillStyle = "#e6ebf5";
      pen.fillText(text, left + 4, y + 12);
    };
    const centreHz = rows.at(-1).center_hz, frequency = (hz) => (centreHz ? `${((centreHz + hz) / 1e6).toFixed(3)} MHz` : `${(hz / 1e3).toFixed(0)} kHz`);
    write(frequency(highHz), 0, 0);
    write(frequency(lowHz), 0, HEIGHT - AXIS);
    write(this.name, width, 0);
    for (let pastS = 0; pastS < spanS - 0.3; pastS += spanS > 4 ? 2 : 1) write(pastS ? `−${pastS} s` : "latest", width * (1 - pastS / spanS), HEIGHT);
  }
}
