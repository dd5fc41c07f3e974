// Draws the charts of each section when it is opened, fits them to the page, and lets the keyboard read and zoom them.
// Labels enter only as textContent.
const stored = JSON.parse(document.getElementById("stored").textContent);
const views = new Map(); // for each chart that has been begun, a promise of its Vega view
const ZOOM = 2; // for each press of a key
const PAN = 0.25; // of the part in view
const LEAP = 20; // points, for Page Up and Page Down

const plotWidth = (holder) => Math.max(holder.clientWidth - stored.margin, 120);

async function embed(holder, spec) {
  for (const view of spec.vconcat ?? [spec]) view.width = plotWidth(holder);
  // With ast, Vega interprets its expressions, so the page's policy can forbid eval.
  const { view, vgSpec } = await vegaEmbed(holder, spec, { actions: false, ast: true, renderer: "svg", mode: "vega-lite" });
  // Vega-Lite keeps the range in view of each axis that zooms in a signal, named for the selection and the field.
  const zooms = vgSpec.signals.map(({ name }) => name).filter((name) => /^zoom\d+_[xy]$/.test(name));
  followKeys(holder, view, zooms);
  return view;
}

// A chart that is drawn already only changes its width, and so keeps its zoom.
async function draw(holder) {
  if (holder.closest("details")?.open === false) return;
  const spec = stored.charts[holder.dataset.chart];
  if (!views.has(holder)) views.set(holder, embed(holder, spec));
  const view = await views.get(holder);
  await view.width(plotWidth(holder)).runAsync();
  holder.dataset.drawn = "";
}

// From the top down, with a pause before each chart, so that the page can be read and scrolled meanwhile.
async function drawAll() {
  for (const holder of document.querySelectorAll(".chart")) {
    await new Promise((resume) => setTimeout(resume));
    await draw(holder).catch(console.error);
  }
}

// The shapes that have a tooltip, as a list for each series from left to right. Vega keeps each one's item on it.
function seriesOf(holder) {
  const series = new Map();
  for (const shape of holder.querySelectorAll(".role-mark > path")) {
    const { tooltip, datum, mark } = shape.__data__;
    if (!tooltip) continue;
    const key = `${mark.group.mark.name} ${datum.series}`;
    if (!series.has(key)) series.set(key, []);
    series.get(key).push(shape);
  }
  return [...series.values()].map((shapes) => shapes.sort((one, other) => xOf(one) - xOf(other)));
}

const xOf = (shape) => Number(shape.__data__.datum.x);

function nearest(shapes, x) {
  return shapes.reduce((best, shape) => (Math.abs(xOf(shape) - x) < Math.abs(xOf(best) - x) ? shape : best));
}

// An axis that zooms, or null. Places on it are shares of the part in view, so a logarithmic axis works like any other.
function axisOf(view, name, zooms) {
  const signal = zooms.find((each) => each.endsWith(name));
  if (!signal) return null;
  const [to, from] = view.scale(name).type === "log" ? [Math.log, Math.exp] : [Number, Number];
  const ends = () => view.scale(name).domain().map(to);
  const at = (share) => from(ends()[0] + share * (ends()[1] - ends()[0]));
  const show = (...shares) => view.signal(signal, shares.map(at));
  return {
    at,
    share: (shape) => (to(shape.__data__.datum[name]) - ends()[0]) / (ends()[1] - ends()[0]),
    shift: (by) => show(by, 1 + by),
    zoom: (factor, around) => show(around - around / factor, around + (1 - around) / factor),
  };
}

// The arrow keys move a cursor from point to point, whose values are written under the chart for all to read or hear.
function followKeys(holder, view, zooms) {
  const cursor = holder.parentElement.querySelector(".cursor");
  const reading = holder.parentElement.querySelector(".reading");
  const [x, y] = ["x", "y"].map((name) => axisOf(view, name, zooms));
  let point = null;

  // Vega-Lite takes a range for one axis only together with one for the other.
  function pan(across, up) {
    x.shift(across);
    y?.shift(up);
  }

  function zoom(factor) {
    for (const axis of y ? [x, y] : [x]) axis.zoom(factor, point ? axis.share(point) : 0.5);
  }

  function reset() {
    point = null;
    for (const name of zooms) view.signal(name, null);
  }

  // Moves by so many points along the series, or to the nearest point of another. The view follows.
  function move(points, lines) {
    const series = seriesOf(holder);
    if (!series.length) return;
    const line = series.findIndex((shapes) => shapes.includes(point));
    const shapes = series[line < 0 ? 0 : (line + lines + series.length) % series.length];
    if (line < 0) point = nearest(shapes, Number(x.at(0)));
    else if (lines) point = nearest(shapes, xOf(point));
    if (line >= 0 || !Number.isFinite(points))
      point = shapes[Math.max(0, Math.min(shapes.indexOf(point) + points, shapes.length - 1))];
    const offsets = [x, y].map((axis) => (axis ? axis.share(point) - 0.5 : 0));
    if (offsets.some((offset) => Math.abs(offset) > 0.5)) pan(...offsets.map((by) => (Math.abs(by) > 0.5 ? by : 0)));
  }

  function mark() {
    cursor.hidden = !point;
    reading.textContent = Object.entries(point?.__data__.tooltip ?? {}).map((entry) => entry.join(": ")).join(", ");
    if (!point) return;
    const [box, frame] = [point, holder].map((each) => each.getBoundingClientRect());
    const isBar = point.__data__.mark.marktype === "rect"; // whose value is at its top
    const top = box.top - frame.top + (isBar ? 0 : box.height / 2);
    cursor.style.left = `${box.left - frame.left + box.width / 2}px`;
    cursor.style.top = `${Math.max(0, Math.min(top, frame.height))}px`;
  }

  const actions = {
    ArrowLeft: (event) => (event.shiftKey ? pan(-PAN, 0) : move(-1, 0)),
    ArrowRight: (event) => (event.shiftKey ? pan(PAN, 0) : move(1, 0)),
    ArrowUp: () => move(0, -1),
    ArrowDown: () => move(0, 1),
    PageUp: () => move(-LEAP, 0),
    PageDown: () => move(LEAP, 0),
    Home: () => move(-Infinity, 0),
    End: () => move(Infinity, 0),
    "+": () => zoom(ZOOM),
    "=": () => zoom(ZOOM),
    "-": () => zoom(1 / ZOOM),
    0: reset,
    Escape: reset,
  };
  let done = Promise.resolve(); // each key waits until the chart has followed the one before
  holder.addEventListener("keydown", (event) => {
    if (!Object.hasOwn(actions, event.key) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    done = done.then(() => actions[event.key](event)).then(() => view.runAsync()).then(mark).catch(console.error);
  });
  holder.addEventListener("focus", () => {
    if (holder.matches(":focus-visible")) reading.textContent = stored.keys;
  });
  holder.addEventListener("blur", () => {
    point = null;
    mark();
  });
}

let resizing;
window.addEventListener("resize", () => {
  clearTimeout(resizing);
  resizing = setTimeout(drawAll, 200);
});
document.addEventListener("toggle", drawAll, true);
drawAll();
