// The report's viewer. viewer_data.py describes its data, and the controls hold all its state.

const byId = (id) => document.getElementById(id);
const number = (id, absent = 0) => byId(id)?.valueAsNumber ?? absent;
const data = JSON.parse(byId("data").textContent);
const AXES = "xyz";
const MARGIN = { left: 52, top: 8, right: 12, bottom: 40 };
const PLANE_PIXELS = 460, SLICE_PIXELS = 290, THINNEST_PIXELS = 24;
const PLAY_MILLISECONDS = 80;

const values = new Uint16Array(await unpacked(data.values));
const greys = data.anatomy && new Uint8Array(await unpacked(data.anatomy.values));
const canvases = [...document.querySelectorAll(".view canvas")];
const views = canvases.map(newView);
let pointer = null; // the view and the voxel under the cursor

function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Response(stream).arrayBuffer();
}

function newView(canvas) {
  const [right, up, across] = canvas.dataset.axes.split(",").map(Number);
  const scale = canvases.length > 1
    ? SLICE_PIXELS / Math.max(...data.fov)
    : PLANE_PIXELS / Math.max(data.fov[right], data.fov[up]);
  const [width, height] = [right, up].map((axis) =>
    Math.max(Math.round(data.fov[axis] * scale), THINNEST_PIXELS));
  const outer = [MARGIN.left + width + MARGIN.right, MARGIN.top + height + MARGIN.bottom];
  [canvas.width, canvas.height] = outer.map((length) => Math.round(length * devicePixelRatio));
  canvas.style.width = `${outer[0]}px`;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.imageSmoothingEnabled = false;
  return { canvas, pen, right, up, across, width, height, outer };
}

// Values

const place = (axis, index) => data.corner[axis] + (index + 0.5) * data.fov[axis] / data.size[axis];
const slice = (axis) => number(`slice-${AXES[axis]}`);
const millimetres = (length) => `${(Math.round(length * 100) / 100 + 0).toFixed(2)} mm`;
const showsMaximum = () => byId("maximum")?.checked;
const isShown = (tracer) => byId(`tracer-${tracer}`).checked;

/** The shares (0 to 1) of a tracer's limits that the colours span. */
function windowEnds() {
  const level = number("level") / 100, half = number("window") / 200;
  return [level - half, level + half];
}

function concentration(tracer, share) {
  const [low, high] = data.tracers[tracer].limits;
  const value = low + share * (high - low);
  return value && (Math.abs(value) < 0.01 || Math.abs(value) >= 1e4)
    ? value.toExponential(3) : String(Number(value.toPrecision(4)));
}

/** A function from a voxel's column and row in `view` to the tracer's share of its limits. */
function sampler(view, tracer) {
  const [nx, ny, nz] = data.size, count = data.tracers.length;
  const strides = [ny * nz * count, nz * count, count];
  const start = number("frame") * nx * strides[0] + tracer;
  const first = showsMaximum() ? 0 : slice(view.across);
  const last = showsMaximum() ? data.size[view.across] - 1 : first;
  return (column, row) => {
    const offset = start + column * strides[view.right] + row * strides[view.up];
    let largest = 0;
    for (let depth = first; depth <= last; depth++) {
      largest = Math.max(largest, values[offset + depth * strides[view.across]]);
    }
    return largest / data.levels;
  };
}

// Drawing

/** Fill the view's box with columns × rows voxels. paint(column, row, pixel) sets the colour. */
function drawVoxels(view, size, paint) {
  const columns = size[view.right], rows = size[view.up];
  const pixels = new ImageData(columns, rows);
  for (let row = 0; row < rows; row++) {
    for (let column = 0; column < columns; column++) {
      const at = 4 * ((rows - 1 - row) * columns + column);
      pixels.data[at + 3] = 255;
      paint(column, row, pixels.data.subarray(at, at + 3));
    }
  }
  const layer = new OffscreenCanvas(columns, rows);
  layer.getContext("2d").putImageData(pixels, 0, 0);
  view.pen.drawImage(layer, MARGIN.left, MARGIN.top, view.width, view.height);
}

/** The colours of several tracers add up. */
function drawTracers(view) {
  const [low, high] = windowEnds();
  const layers = data.tracers
    .map(({ colours }, tracer) => ({ colours, sample: sampler(view, tracer) }))
    .filter((_, tracer) => isShown(tracer));
  drawVoxels(view, data.size, (column, row, pixel) => {
    for (const { colours, sample } of layers) {
      const share = Math.min(Math.max((sample(column, row) - low) / (high - low), 0), 1);
      const entry = 3 * Math.round(255 * share);
      for (let part = 0; part < 3; part++) pixel[part] += colours[entry + part];
    }
  });
}

/** The anatomy shines through where the tracer's colour is dark. */
function drawAnatomy(view) {
  const size = data.anatomy.size, strides = [size[1] * size[2], size[2], 1];
  const depth = Math.floor((slice(view.across) + 0.5) * size[view.across] / data.size[view.across]);
  const start = depth * strides[view.across], brightness = number("anatomy") / 100;
  view.pen.globalCompositeOperation = "screen";
  drawVoxels(view, size, (column, row, pixel) =>
    pixel.fill(brightness * greys[start + column * strides[view.right] + row * strides[view.up]]));
  view.pen.globalCompositeOperation = "source-over";
}

/** Round places along an axis, each with its share of the way. */
function ticks(axis, pixels) {
  const low = data.corner[axis], span = data.fov[axis], least = span / Math.max(pixels / 50, 1.5);
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * [1, 2, 5, 10].find((factor) => power * factor >= least);
  const found = [];
  for (let count = Math.ceil(low / step - 1e-6); count * step <= low + span + 1e-6; count++) {
    found.push([(count * step - low) / span, Number((count * step).toPrecision(6))]);
  }
  return found;
}

function drawAxes({ pen, right, up, width, height }) {
  const base = MARGIN.top + height;
  Object.assign(pen, { font: "13px system-ui, sans-serif", textBaseline: "middle", textAlign: "right" });
  for (const [share, label] of ticks(up, height)) {
    pen.fillRect(MARGIN.left - 4, base - share * height, 4, 1);
    pen.fillText(label, MARGIN.left - 7, base - share * height);
  }
  pen.textAlign = "center";
  for (const [share, label] of ticks(right, width)) {
    pen.fillRect(MARGIN.left + share * width, base, 1, 4);
    pen.fillText(label, MARGIN.left + share * width, base + 14);
  }
  pen.fillText(`${AXES[right]} (mm)`, MARGIN.left + width / 2, base + 31);
  pen.save();
  pen.rotate(-Math.PI / 2);
  pen.fillText(`${AXES[up]} (mm)`, -MARGIN.top - height / 2, 9);
  pen.restore();
}

/** Where the other two views cut this one. */
function drawCrosshair({ pen, right, up, width, height }) {
  const share = (axis) => (slice(axis) + 0.5) / data.size[axis];
  pen.save();
  pen.fillStyle = "#ffffff55";
  pen.fillRect(MARGIN.left + share(right) * width, MARGIN.top, 1, height);
  pen.fillRect(MARGIN.left, MARGIN.top + (1 - share(up)) * height, width, 1);
  pen.restore();
}

function drawScale({ colours }, tracer) {
  const pixels = new ImageData(256, 1);
  for (let entry = 0; entry < 256; entry++) {
    pixels.data.set([...colours.slice(3 * entry, 3 * entry + 3), 255], 4 * entry);
  }
  byId(`scale-${tracer}`).getContext("2d").putImageData(pixels, 0, 0);
}

function showLabels() {
  const label = (id, text) => byId(id)?.replaceChildren(text);
  const frame = number("frame"), inSeconds = data.times?.at(-1) >= 2;
  const time = Number((data.times?.[frame] * (inSeconds ? 1 : 1000)).toPrecision(5));
  label("frame-text", data.frames[frame] + (data.times ? ` at ${time} ${inSeconds ? "s" : "ms"}` : ""));
  for (const id of ["window", "level", "anatomy"]) label(`${id}-text`, `${number(id)} %`);
  [...AXES].forEach((name, axis) => label(`slice-${name}-text`, millimetres(place(axis, slice(axis)))));
  data.tracers.forEach((_, tracer) => windowEnds().forEach((share, end) =>
    label(`${["low", "high"][end]}-${tracer}`, concentration(tracer, share))));
  if (data.marks) byId("mark").style.left = `${100 * data.marks[frame]}%`;
}

function showReadout() {
  if (!pointer) return;
  const { view, column, row } = pointer;
  const voxel = { [view.right]: column, [view.up]: row, [view.across]: slice(view.across) };
  const where = [...AXES].map((name, axis) => showsMaximum() && axis === view.across
    ? `maximum along ${name}` : `${name} = ${millimetres(place(axis, voxel[axis]))}`);
  const what = data.tracers.map(({ name }, tracer) => {
    const value = `${concentration(tracer, sampler(view, tracer)(column, row))} ${data.unit}`;
    return data.tracers.length > 1 ? `${name}: ${value}` : value;
  });
  byId("readout").textContent = `${where.join(", ")}\n${what.join("\n")}`;
}

function draw() {
  for (const view of views) {
    view.pen.clearRect(0, 0, ...view.outer);
    drawTracers(view);
    if (greys) drawAnatomy(view);
    if (views.length > 1 && !showsMaximum()) drawCrosshair(view);
    drawAxes(view);
  }
  showLabels();
  showReadout();
}

// Controls

/** Hovering reads a voxel. In a volume, clicking or dragging moves the other slices there. */
function onPointer(view, event) {
  const box = view.canvas.getBoundingClientRect(), zoom = view.outer[0] / box.width;
  const right = ((event.clientX - box.left) * zoom - MARGIN.left) / view.width;
  const up = 1 - ((event.clientY - box.top) * zoom - MARGIN.top) / view.height;
  if (Math.min(right, up) < 0 || Math.max(right, up) >= 1) return;
  const column = Math.floor(right * data.size[view.right]), row = Math.floor(up * data.size[view.up]);
  pointer = { view, column, row };
  if (!event.buttons || views.length === 1) return showReadout();
  byId(`slice-${AXES[view.right]}`).value = column;
  byId(`slice-${AXES[view.up]}`).value = row;
  draw();
}

function showFrame(index) {
  byId("frame").value = index;
  draw();
}

function seek(event) {
  const box = byId("curve").getBoundingClientRect();
  const distances = data.marks.map((mark) => Math.abs(box.left + mark * box.width - event.clientX));
  showFrame(distances.indexOf(Math.min(...distances)));
}

let playing = null;

function togglePlaying() {
  clearInterval(playing);
  const advance = () => showFrame((number("frame") + 1) % data.frames.length);
  playing = playing ? null : setInterval(advance, PLAY_MILLISECONDS);
  byId("play").textContent = playing ? "Pause" : "Play";
}

for (const view of views) {
  for (const kind of ["pointermove", "pointerdown"]) {
    view.canvas.addEventListener(kind, (event) => onPointer(view, event));
  }
}
byId("viewer").addEventListener("input", draw);
byId("curve")?.addEventListener("click", seek);
byId("play")?.addEventListener("click", togglePlaying);
data.tracers.forEach(drawScale);
draw();
byId("overview").hidden = true;
byId("viewer").hidden = false;
