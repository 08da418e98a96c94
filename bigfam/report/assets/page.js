// Unpacks the page's data, and sets up its figures and its controls.
const DATA = JSON.parse(document.getElementById("figures").textContent);
const MOST_FOUND = 20;

async function inflate(text) {
  const characters = atob(text), bytes = new Uint8Array(characters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = characters.charCodeAt(at);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
}

async function unpackArray({ width, data }) {
  return new { 1: Uint8Array, 2: Uint16Array, 4: Uint32Array }[width](await inflate(data));
}

async function unpackPoints(points) {
  points.names = JSON.parse(new TextDecoder().decode(await inflate(points.names)));
  for (const colouring of points.colourings) {
    colouring.codes = await unpackArray(colouring.codes);
    colouring.labels = new Map(colouring.legend);
  }
}

// A coarse value is placed somewhere within its step, or the points would form a grid.
function unpackColumn(steps, edges, column) {
  if (edges.length === 2) return Float64Array.from(steps, (step) => edges[0] + ((edges[1] - edges[0]) * step) / 65535);
  const values = new Float64Array(steps.length);
  for (let at = 0, state = column + 1; at < steps.length; at++) {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    values[at] = edges[steps[at]] + ((edges[steps[at] + 1] - edges[steps[at]]) * state) / 2 ** 32;
  }
  return values;
}

async function unpackCloud(cloud) {
  const steps = await Promise.all(cloud.values.map(unpackArray)), columns = [];
  let row = 0;
  cloud.points = DATA.points[cloud.points];
  cloud.rows = Uint32Array.from(await unpackArray(cloud.rows), (gap) => (row += gap));
  cloud.hollow &&= await unpackArray(cloud.hollow);
  cloud.column = (column) => (columns[column] ??= unpackColumn(steps[column], cloud.edges[column], column));
}

function describe(points, row) {
  const facts = points.colourings.filter((each) => each.is_described).map(({ title, codes, labels }) => {
    const label = labels.get(codes[row]) ?? String(codes[row]);
    return label.startsWith(title) ? label : `${title}: ${label}`;
  });
  return [points.names[row] || "(ID not in the page)", ...facts].join(" · ");
}

// An ID that is given whole is found alone, also after its family's or in a pair. Anything else is sought inside the IDs.
function search(points, text) {
  const rows = (accepts) => points.names.reduce((found, name, row) => (accepts(name) && found.push(row), found), []);
  const whole = rows((name) => ` ${name} `.includes(` ${text} `)), lower = text.toLowerCase();
  return whole.length ? whole : rows((name) => name.toLowerCase().includes(lower));
}

function addChoice(parent, text, options, selected, action) {
  const choice = element(element(parent, "label", text + " "), "select");
  for (const name of options) element(choice, "option", name);
  choice.selectedIndex = selected;
  choice.addEventListener("change", () => action(choice.selectedIndex));
}

function addSearch(parent, points, view, redrawAll) {
  const box = element(element(parent, "label", "Find ", "search"), "input"), answer = element(parent, "div", "", "found");
  Object.assign(box, { type: "search", placeholder: "a sample's ID" });
  answer.setAttribute("aria-live", "polite");
  box.addEventListener("input", () => {
    const text = box.value.trim(), rows = text ? search(points, text) : [];
    view.found = new Map(DATA.points.map((each) => [each, text && rows.length <= MOST_FOUND ? search(each, text).slice(0, MOST_FOUND) : []]));
    const none = points.is_named_in_part ? "Not found. These IDs are so long that the page holds only those that stand out." : "Nothing here has this ID.";
    answer.textContent = !text ? "" : rows.length === 1 ? describe(points, rows[0]) : rows.length ? `${rows.length.toLocaleString("en")} match.` : none;
    const family = points.colourings.find((each) => each.title === "family");
    if (family) view.picked.family = (rows.length === 1 && family.codes[rows[0]]) || undefined;
    redrawAll();
  });
}

function addControls(parent, main, plots, view, redrawAll) {
  const { axes, points, follows_axes } = main.cloud, titles = points.colourings.map((each) => each.title);
  (follows_axes && axes.length > 2 ? ["Across", "Up"] : []).forEach((text, axis) =>
    addChoice(parent, text, axes, axis, (column) => {
      view.columns[axis] = column;
      for (const plot of plots) if (plot.cloud?.follows_axes) plot.zoomed = plot.focus = null;
      redrawAll();
    }));
  if (titles.length > 1) addChoice(parent, "Colour by", titles, 0, (at) => ((view.colouring = titles[at]), redrawAll()));
  addSearch(parent, points, view, redrawAll);
}

function addCopyButtons() {
  for (const code of document.querySelectorAll(".command code")) {
    const copy = button(code.parentElement, "Copy", async () => {
      getSelection().selectAllChildren(code);
      const isCopied = await navigator.clipboard?.writeText(code.textContent).then(() => true, () => false);
      copy.textContent = isCopied || document.execCommand("copy") ? "Copied" : "Selected";
    });
  }
}

async function start() {
  addCopyButtons();
  await Promise.all(DATA.points.map(unpackPoints));
  await Promise.all(Object.values(DATA.figures).filter((figure) => figure.cloud).map((figure) => unpackCloud(figure.cloud)));
  const view = { columns: [0, 1], colouring: null, picked: {}, found: new Map() };
  const redrawAll = () => plots.forEach((plot) => plot.draw());
  const plots = Object.entries(DATA.figures).map(([name, figure]) => new Plot(document.getElementById(name), figure, view, redrawAll));
  const main = plots.find((plot) => plot.holder.classList.contains("main"));
  if (main) addControls(document.getElementById("controls"), main, plots, view, redrawAll);
  redrawAll();
  document.body.dataset.drawn = "yes";
}

start();
