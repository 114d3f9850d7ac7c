// Draws every <figure class="spectrum"> on a canvas. All of them show the same m/z range, which the reader zooms.

const MARGIN = { left: 62, right: 24, top: 20, bottom: 24 };
const RESIDUAL_SHARE = 0.2;
const GAP = 14;
const CLICK_REACH = 5; // in points of the screen

const mz = await unpack(page.mz, Float64Array);
const whole = [mz[0], mz[mz.length - 1]];
let range = whole;

/** The index of the first of the rising `values` that is not below `value`. */
function search(values, value) {
  let [low, high] = [0, values.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (values[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** About `count` round numbers between `low` and `high`, each with its label. */
function ticks(low, high, count) {
  const least = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => {
    const value = Number(((first + index) * step).toPrecision(12));
    const extreme = value !== 0 && (Math.abs(value) >= 1e6 || Math.abs(value) < 1e-3);
    return [value, extreme ? value.toExponential() : String(value)];
  });
}

function extremes(values, first, last) {
  let [low, high] = [Infinity, -Infinity];
  for (let index = first; index <= last; index++) {
    if (!Number.isFinite(values[index])) continue;
    low = Math.min(low, values[index]);
    high = Math.max(high, values[index]);
  }
  return [low, high];
}

function extent(lines, first, last) {
  const ends = lines.map((line) => extremes(line, first, last));
  const low = Math.min(...ends.map((pair) => pair[0]));
  const high = Math.max(...ends.map((pair) => pair[1]));
  if (low > high) return [0, 1];
  const room = high - low || Math.abs(high) || 1;
  return [low - 0.04 * room, high + 0.08 * room];
}

async function unpackPlot(content) {
  const lines = {};
  for (const [name, text] of Object.entries(content.lines)) lines[name] = await unpack(text, Float32Array);
  const peaks = { mz: await unpack(content.peak_mz, Float64Array), height: await unpack(content.peak_height, Float32Array) };
  return { lines, peaks };
}

class Plot {
  constructor(figure, content) {
    this.figure = figure;
    this.canvas = figure.querySelector("canvas");
    this.pen = this.canvas.getContext("2d");
    this.lines = content.lines;
    this.peaks = content.peaks;
    this.marks = []; // the m/z of the ions that are shown
    this.pick = null; // called with an m/z, how far from it to look, and whether to overlay
    this.listen();
    new ResizeObserver(() => this.draw()).observe(this.canvas);
  }

  get width() {
    return this.canvas.clientWidth - MARGIN.left - MARGIN.right;
  }

  x(value) {
    return MARGIN.left + ((value - range[0]) / (range[1] - range[0])) * this.width;
  }

  mzAt(x) {
    return range[0] + Math.min(Math.max((x - MARGIN.left) / this.width, 0), 1) * (range[1] - range[0]);
  }

  draw() {
    const { canvas, pen } = this;
    if (this.width < 20) return; // as in a hidden frame, or for a moment during a screenshot
    freshPen(canvas);
    const { residual, ...lines } = this.lines;
    const bottom = canvas.clientHeight - MARGIN.bottom;
    const split = residual ? bottom - RESIDUAL_SHARE * canvas.clientHeight : bottom;
    pen.fillStyle = `${page.colours.fit}38`;
    for (const mark of this.marks.filter((value) => value >= range[0] && value <= range[1])) {
      pen.fillRect(this.x(mark) - 3, MARGIN.top, 6, bottom - MARGIN.top);
    }
    const y = this.drawPanel(lines, MARGIN.top, split);
    if (residual) this.drawPanel({ residual }, split + GAP, bottom);
    this.drawPeaks(y);
    Object.assign(pen, { textAlign: "center", textBaseline: "top", fillStyle: page.colours.text });
    for (const [value, label] of ticks(...range, this.width / 80)) {
      pen.fillRect(Math.round(this.x(value)), bottom, 1, 4);
      pen.fillText(label, this.x(value), bottom + 8);
    }
    pen.fillText("m/z", 14, bottom + 8);
    this.figure.dataset.range = range.join(" ");
  }

  /** Draws lines with their own scale between two heights, and returns that scale. */
  drawPanel(lines, top, bottom) {
    const { pen } = this;
    const first = Math.max(search(mz, range[0]) - 1, 0);
    const last = Math.min(search(mz, range[1]), mz.length - 1);
    const [low, high] = extent(Object.values(lines), first, last);
    const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - top);
    Object.assign(pen, { textAlign: "right", textBaseline: "middle" });
    for (const [value, label] of ticks(low, high, Math.max((bottom - top) / 36, 3.5))) {
      pen.fillStyle = page.colours.grid;
      pen.fillRect(MARGIN.left, Math.round(y(value)), this.width, 1);
      pen.fillStyle = page.colours.text;
      pen.fillText(label, MARGIN.left - 8, y(value));
    }
    pen.save();
    pen.beginPath();
    pen.rect(MARGIN.left, top, this.width, bottom - top);
    pen.clip();
    for (const name of page.order.filter((name) => name in lines)) {
      Object.assign(pen, { strokeStyle: page.colours[name], lineWidth: name === "baseline" ? 1.6 : 1 });
      this.drawLine(lines[name], first, last, y);
    }
    pen.restore();
    return y;
  }

  /** Where many channels fall on one column of the screen, only their extremes are drawn. */
  drawLine(values, first, last, y) {
    const { pen } = this;
    const column = (range[1] - range[0]) / (2 * this.width);
    let joined = false;
    pen.beginPath();
    for (let start = first, next; start <= last; start = next) {
      next = Math.max(search(mz, mz[start] + column), start + 1);
      const [low, high] = extremes(values, start, Math.min(next - 1, last));
      const x = this.x(mz[start]);
      if (low <= high) {
        pen[joined ? "lineTo" : "moveTo"](x, y(low));
        if (high > low) pen.lineTo(x, y(high));
      }
      joined = low <= high;
    }
    pen.stroke();
  }

  /** Each peak is a stick on the baseline. The tallest get their m/z as a label, where there is room. */
  drawPeaks(y) {
    const { pen, peaks } = this;
    const { baseline, fit, mean } = this.lines;
    const shown = [];
    for (let peak = search(peaks.mz, range[0]); peaks.mz[peak] <= range[1]; peak++) shown.push(peak);
    shown.sort((a, b) => peaks.height[b] - peaks.height[a]);
    const taken = [];
    Object.assign(pen, { textAlign: "center", textBaseline: "bottom" });
    for (const peak of shown) {
      const channel = Math.min(search(mz, peaks.mz[peak]), mz.length - 1);
      const [x, foot] = [this.x(peaks.mz[peak]), baseline?.[channel] ?? 0];
      const top = y(foot + peaks.height[peak]);
      pen.fillStyle = page.colours.peaks;
      if (fit) pen.fillRect(x - 0.6, top, 1.2, y(foot) - top);
      const label = peaks.mz[peak].toFixed(page.decimals);
      const half = pen.measureText(label).width / 2 + 4;
      const centre = Math.min(Math.max(x, MARGIN.left + half), MARGIN.left + this.width - half);
      if (taken.some((other) => Math.abs(other - centre) < 2 * half)) continue;
      taken.push(centre);
      const above = Math.max(Math.min(top, y((fit ?? mean)[channel])) - 5, 12);
      Object.assign(pen, { strokeStyle: "white", lineWidth: 3, fillStyle: page.colours.text });
      pen.strokeText(label, centre, above);
      pen.fillText(label, centre, above);
    }
  }

  describe(x) {
    const channel = Math.min(search(mz, this.mzAt(x)), mz.length - 1);
    const values = Object.entries(this.lines).map(([name, line]) => `${name} ${brief(line[channel])}`);
    return [`m/z ${mz[channel].toFixed(page.decimals)}`, ...values].join(" · ");
  }

  listen() {
    const { canvas, figure } = this;
    const [band, readout] = [figure.querySelector(".band"), figure.querySelector("output")];
    let anchor = null;
    let pressed = null;
    const release = () => {
      anchor = null;
      band.hidden = true;
    };
    canvas.onpointerdown = (event) => {
      if (event.button !== 0) return;
      anchor = event.offsetX;
      pressed = event.offsetX;
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = ({ offsetX, shiftKey }) => {
      readout.value = this.describe(offsetX);
      if (anchor === null) return;
      if (shiftKey) {
        pan((anchor - offsetX) / this.width);
        anchor = offsetX;
        return;
      }
      band.hidden = false;
      Object.assign(band.style, { left: `${Math.min(anchor, offsetX)}px`, width: `${Math.abs(offsetX - anchor)}px` });
    };
    canvas.onpointerup = ({ offsetX, shiftKey }) => {
      if (anchor !== null && Math.abs(offsetX - anchor) > 4) {
        show(this.mzAt(Math.min(anchor, offsetX)), this.mzAt(Math.max(anchor, offsetX)));
      } else if (anchor !== null && Math.abs(offsetX - pressed) <= 4) {
        this.pick?.(this.mzAt(offsetX), (CLICK_REACH * (range[1] - range[0])) / this.width, shiftKey);
      }
      release();
    };
    canvas.onpointercancel = release;
    canvas.onpointerleave = () => (readout.value = "");
    canvas.ondblclick = ACTIONS.reset;
    // Until a plot is clicked, the wheel is left to scroll the page.
    canvas.onwheel = (event) => {
      if (!event.ctrlKey && document.activeElement !== canvas) return;
      event.preventDefault();
      if (event.deltaY) zoom(event.deltaY > 0 ? 1.25 : 0.8, this.mzAt(event.offsetX));
    };
    canvas.onkeydown = (event) => {
      if (event.ctrlKey || event.metaKey) return;
      if (event.key === "Enter") this.pick?.((range[0] + range[1]) / 2, (range[1] - range[0]) / 2, event.shiftKey);
      ACTIONS[KEYS[event.key]]?.();
    };
    for (const button of figure.querySelectorAll("button")) button.onclick = ACTIONS[button.value];
  }
}

/** Shows a range in every plot, kept inside the axis and at least a few channels wide. */
function show(low, high) {
  const channel = Math.min(Math.max(search(mz, (low + high) / 2), 1), mz.length - 1);
  const narrowest = page.narrowest ?? 8 * (mz[channel] - mz[Math.max(channel - 2, 0)]);
  const span = Math.min(Math.max(high - low, narrowest), whole[1] - whole[0]);
  const start = Math.max(Math.min((low + high - span) / 2, whole[1] - span), whole[0]);
  range = [start, start + span];
  for (const plot of plots) plot.draw();
}

function zoom(factor, centre = (range[0] + range[1]) / 2) {
  show(...range.map((end) => centre + (end - centre) * factor));
}

function pan(share) {
  show(...range.map((end) => end + share * (range[1] - range[0])));
}

const ACTIONS = {
  left: () => pan(-0.4),
  right: () => pan(0.4),
  in: () => zoom(0.5),
  out: () => zoom(2),
  reset: () => show(...whole),
};
const KEYS = { ArrowLeft: "left", ArrowRight: "right", "+": "in", "=": "in", "-": "out", 0: "reset", Escape: "reset" };

const contents = await Promise.all(page.plots.map(unpackPlot));
const plots = [...document.querySelectorAll("figure.spectrum")].map((figure, index) => new Plot(figure, contents[index]));
