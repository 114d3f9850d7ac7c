// Draws one ion in a colour scale, or up to three in a colour each. A list of spectra gets bars.

const TOP_LEVEL = 254;
const NO_VALUE = 255;
// Two ions are magenta and green, which nearly everyone can tell apart. Three need all of red, green and blue.
const OVERLAYS = {
  2: [[255, 0, 255], [0, 255, 0]],
  3: [[255, 0, 0], [0, 255, 0], [0, 70, 255]],
};
const BAR_COLOURS = [[31, 111, 181], [230, 159, 0], [199, 48, 79]];

function coloursOf(count) {
  return page.image ? OVERLAYS[count] : BAR_COLOURS;
}

/** An ion's image, as a level for each pixel. */
function levelsOf(ion) {
  return unpack(ion.image, Uint8Array);
}

/** Gives a canvas one point for each pixel. */
function paintImage(canvas, layers) {
  const { columns, rows, ramp } = page.image;
  const picture = new ImageData(columns, rows);
  const points = picture.data;
  const colours = coloursOf(layers.length);
  layers.forEach((levels, layer) => {
    levels.forEach((level, pixel) => {
      if (level === NO_VALUE) return;
      for (let part = 0; part < 3; part++) {
        points[4 * pixel + part] += colours ? (colours[layer][part] * level) / TOP_LEVEL : ramp[level][part];
      }
      points[4 * pixel + 3] = 255;
    });
  });
  Object.assign(canvas, { width: columns, height: rows });
  canvas.getContext("2d").putImageData(picture, 0, 0);
}

function paintBars(canvas, layers) {
  const pen = freshPen(canvas);
  const slot = canvas.clientWidth / page.labels.length;
  const width = (0.8 * slot) / layers.length;
  layers.forEach((levels, layer) => {
    pen.fillStyle = `rgb(${BAR_COLOURS[layer]})`;
    levels.forEach((level, spectrum) => {
      const height = level === NO_VALUE ? 0 : (canvas.clientHeight * level) / TOP_LEVEL;
      pen.fillRect((spectrum + 0.1) * slot + layer * width, canvas.clientHeight - height, width, height);
    });
  });
}

/** The index and the name of the pixel or spectrum under the pointer. */
function placeAt(canvas, { offsetX, offsetY }) {
  const index = (offset, length, count) => Math.min(Math.max(Math.floor((offset / length) * count), 0), count - 1);
  if (!page.image) {
    const spectrum = index(offsetX, canvas.clientWidth, page.labels.length);
    return [spectrum, page.labels[spectrum]];
  }
  const { columns, rows, across, down } = page.image;
  const column = index(offsetX, canvas.clientWidth, columns);
  const row = index(offsetY, canvas.clientHeight, rows);
  return [row * columns + column, `${across[column]}, ${down[row]}`];
}

function describeLevel(ion, level) {
  if (level === NO_VALUE) return "no value";
  const sign = level === TOP_LEVEL && ion.highest > ion.top ? "≥" : "≈";
  return `${sign} ${brief((ion.top * level) / TOP_LEVEL, 2)}`;
}
