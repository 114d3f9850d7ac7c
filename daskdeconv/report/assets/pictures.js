// Draws one ion in a colour scale, or up to three in a colour each. A list of spectra gets bars.

const TOP_LEVEL = 224; // as in packing.py
const HIGHEST_LEVEL = 254;
const NO_VALUE = 255;
const HOT_SPOTS = 0.005;
// Two ions are magenta and green, which nearly everyone can tell apart. Three need all of red, green and blue.
const OVERLAYS = {
  2: [[255, 0, 255], [0, 255, 0]],
  3: [[255, 0, 0], [0, 255, 0], [0, 70, 255]],
};
const BAR_COLOURS = [[31, 111, 181], [230, 159, 0], [199, 48, 79]];

const tic = page.tic && (await unpack(page.tic, Float32Array));
// An ion's values are those of all sections, one after the other. A study stores only those of fitted pixels.
const fitted = page.fitted && (await unpack(page.fitted, Uint8Array));
const panelStarts = [0];
for (const { across, down } of page.panels ?? []) panelStarts.push(panelStarts.at(-1) + across.length * down.length);

function valueAtLevel({ top, highest }, level) {
  if (level === NO_VALUE) return NaN;
  if (level <= TOP_LEVEL) return top * (level / TOP_LEVEL) ** 2;
  return top * (highest / top) ** ((level - TOP_LEVEL) / (HIGHEST_LEVEL - TOP_LEVEL));
}

/** An ion's values, and the top of a colour scale that a few hot spots do not take for themselves. */
async function layerOf(ion, byTic) {
  const table = Array.from({ length: NO_VALUE + 1 }, (_, level) => valueAtLevel(ion, level));
  const levels = await unpack(ion.image, Uint8Array);
  let next = 0;
  const values = Float32Array.from(fitted ?? levels, (_, pixel) => (fitted?.[pixel] === 0 ? NaN : table[levels[next++]]));
  let { top, highest } = ion;
  if (byTic) {
    values.forEach((value, pixel) => (values[pixel] = tic[pixel] > 0 ? value / tic[pixel] : NaN));
    const rising = values.filter(Number.isFinite).sort();
    highest = rising.at(-1) ?? 0;
    top = rising[Math.ceil((1 - HOT_SPOTS) * (rising.length - 1))] || highest;
  }
  return { ion, byTic, values, top, usualTop: top, highest };
}

function shareOf({ values, top }, pixel) {
  return Math.min(values[pixel] / (top || 1), 1);
}

/** Gives a canvas one point for each of `columns` by `rows` values. */
function paintValues(canvas, layers, colours, [columns, rows], start) {
  const picture = new ImageData(columns, rows);
  const points = picture.data;
  layers.forEach((layer, number) => {
    for (let pixel = 0; pixel < columns * rows; pixel++) {
      const share = shareOf(layer, start + pixel);
      if (Number.isNaN(share)) continue;
      const shade = page.ramp[Math.min(Math.floor(share * page.ramp.length), page.ramp.length - 1)];
      for (let part = 0; part < 3; part++) points[4 * pixel + part] += colours ? colours[number][part] * share : shade[part];
      points[4 * pixel + 3] = 255;
    }
  });
  Object.assign(canvas, { width: columns, height: rows });
  canvas.getContext("2d").putImageData(picture, 0, 0);
}

function paintImage(canvas, layers, panel) {
  const { across, down } = page.panels[panel];
  paintValues(canvas, layers, OVERLAYS[layers.length], [across.length, down.length], panelStarts[panel]);
}

function paintBars(canvas, layers) {
  const pen = freshPen(canvas);
  const slot = canvas.clientWidth / page.labels.length;
  const width = (0.8 * slot) / layers.length;
  layers.forEach((layer, number) => {
    pen.fillStyle = `rgb(${BAR_COLOURS[number]})`;
    page.labels.forEach((_, spectrum) => {
      const height = canvas.clientHeight * shareOf(layer, spectrum) || 0;
      pen.fillRect((spectrum + 0.1) * slot + number * width, canvas.clientHeight - height, width, height);
    });
  });
}

/** The colour scale of one among `count` layers. */
function rampOf(layer, count) {
  const canvas = element("canvas", { ariaHidden: true });
  const values = page.ramp.map((_, step) => (page.panels ? step : Infinity));
  const colours = page.panels ? OVERLAYS[count] : BAR_COLOURS;
  paintValues(canvas, [{ values, top: values.length - 1 }], colours && [colours[layer]], [values.length, 1], 0);
  return canvas;
}

/** The index and the name of the pixel or spectrum under the pointer. */
function placeAt(canvas, panel, { offsetX, offsetY }) {
  const index = (offset, length, count) => Math.min(Math.max(Math.floor((offset / length) * count), 0), count - 1);
  if (!page.panels) {
    const spectrum = index(offsetX, canvas.clientWidth, page.labels.length);
    return [spectrum, page.labels[spectrum]];
  }
  const { across, down } = page.panels[panel];
  const column = index(offsetX, canvas.clientWidth, across.length);
  const row = index(offsetY, canvas.clientHeight, down.length);
  return [panelStarts[panel] + row * across.length + column, `${across[column]}, ${down[row]}`];
}

function describeValue(value) {
  return Number.isNaN(value) ? "no value" : `≈ ${brief(value, 2)}`;
}
