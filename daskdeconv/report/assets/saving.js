// Saves images as they are shown, with their captions, scale bar and colour scale.

const SAVED_SCALE = 3; // points of the file for each of the screen
const SAVED_MARGIN = 12;

function savePicture(part, name) {
  const frame = part.getBoundingClientRect();
  const size = (length) => Math.ceil(SAVED_SCALE * (length + 2 * SAVED_MARGIN));
  const sheet = element("canvas", { width: size(frame.width), height: size(frame.height) });
  const pen = Object.assign(sheet.getContext("2d"), { fillStyle: "white", imageSmoothingEnabled: false });
  pen.fillRect(0, 0, sheet.width, sheet.height);
  pen.scale(SAVED_SCALE, SAVED_SCALE);
  pen.translate(SAVED_MARGIN - frame.x, SAVED_MARGIN - frame.y);
  for (const node of part.childNodes) copyNode(pen, node);
  sheet.toBlob((blob) => element("a", { href: URL.createObjectURL(blob), download: `${name}.png` }).click());
}

function copyNode(pen, node) {
  if (node instanceof Text) return copyText(pen, node);
  if (node instanceof HTMLButtonElement) return;
  const { x, y, width, height } = node.getBoundingClientRect();
  const style = getComputedStyle(node);
  pen.save();
  if (style.overflow === "hidden") {
    pen.beginPath();
    pen.rect(x, y, width, height);
    pen.clip();
  }
  pen.fillStyle = style.backgroundColor;
  pen.fillRect(x, y, width, height);
  if (node instanceof HTMLCanvasElement) pen.drawImage(node, x, y, width, height);
  for (const child of node.childNodes) copyNode(pen, child);
  pen.restore();
}

function copyText(pen, text) {
  const span = new Range();
  span.selectNode(text);
  const { x, y, width, height } = span.getBoundingClientRect();
  const { color, fontWeight, fontSize, fontFamily } = getComputedStyle(text.parentElement);
  Object.assign(pen, { fillStyle: color, font: `${fontWeight} ${fontSize} ${fontFamily}`, textBaseline: "middle" });
  pen.fillText(text.data, x, y + height / 2, width);
}
