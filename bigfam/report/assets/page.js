
// Starts a report in the browser: decodes the figures that report/page_data.py embedded, makes a Plot of each, and adds
// the controls (the menus, the search box of search.js, and the Copy buttons).
//
// html.py puts this file after plot.js, which defines Plot, addElement and addButton, and explains the terms *cloud*,
// *points*, *row*, *code* and *column*.
const DATA = JSON.parse(document.getElementById("figures").textContent);
const MAX_UINT16 = 65535;
const NAME_NOT_IN_PAGE = "(ID not in the page)";

// Returns the bytes of base64 text that zlib compressed.
async function decompress(base64Text) {
  const characters = atob(base64Text);
  const bytes = new Uint8Array(characters.length);
  for (let index = 0; index < bytes.length; index++) bytes[index] = characters.charCodeAt(index);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
}

// Returns the typed array that _encode_integers in page_data.py encoded.
async function decodeIntegers({ item_bytes, data }) {
  const ArrayType = { 1: Uint8Array, 2: Uint16Array, 4: Uint32Array }[item_bytes];
  return new ArrayType(await decompress(data));
}

// Decodes the names, colourings, facts and links of a set of points in place.
async function decodePoints(points) {
  points.names = JSON.parse(new TextDecoder().decode(await decompress(points.names)));
  for (const colouring of points.colourings) {
    colouring.codes = await decodeIntegers(colouring.codes);
    colouring.labelByCode = new Map(colouring.legend);
  }
  for (const fact of [...points.facts, ...(points.links?.facts ?? [])]) {
    if (fact.colouring) fact.colouring = points.colourings.find(({ title }) => title === fact.colouring);
    else fact.codes = await decodeIntegers(fact.codes);
  }
  if (points.links) points.links.members = await Promise.all(points.links.members.map(decodeIntegers));
}

// Returns coordinates from the bins that _quantise in page_data.py gave. Two edges are the ends of an even 16-bit grid.
// Otherwise there are only 256 bins, and each value gets a random position within its bin, or the points would form a
// visible grid. A fixed `seed` makes the picture the same every time.
function dequantise(bins, edges, seed) {
  if (edges.length === 2) return Float64Array.from(bins, (bin) => edges[0] + ((edges[1] - edges[0]) * bin) / MAX_UINT16);
  const values = new Float64Array(bins.length);
  let state = seed;
  for (let index = 0; index < bins.length; index++) {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0; // a linear congruential generator, modulo 2 ** 32
    const bin = bins[index];
    values[index] = edges[bin] + ((edges[bin + 1] - edges[bin]) * state) / 2 ** 32;
  }
  return values;
}

// Decodes a cloud in place, and gives it `valuesOfColumn`, which computes a column's coordinates when first needed.
async function decodeCloud(cloud) {
  cloud.points = DATA.point_sets[cloud.points];
  // The rows are stored as differences.
  let row = 0;
  cloud.rows = Uint32Array.from(await decodeIntegers(cloud.rows), (difference) => (row += difference));
  if (cloud.is_hollow) cloud.is_hollow = await decodeIntegers(cloud.is_hollow);
  const binsByColumn = await Promise.all(cloud.values.map(decodeIntegers));
  const cache = [];
  cloud.valuesOfColumn = (column) => (cache[column] ??= dequantise(binsByColumn[column], cloud.bin_edges[column], column + 1));
}

// Returns a point's name and its category in each colouring, for the tooltip.
function describePoint(points, row) {
  const categories = points.colourings.filter((each) => each.in_tooltip).map(({ title, tooltip_title, codes, labelByCode }) => {
    const label = labelByCode.get(codes[row]) ?? String(codes[row]); // the legend lists only the largest families
    return label.startsWith(title) ? label : `${tooltip_title ?? title}: ${label}`;
  });
  return [points.names[row] || NAME_NOT_IN_PAGE, ...categories].join(" · ");
}

// Adds a labelled drop-down menu. `onChange` gets the index of the option that the reader selects.
function addMenu(parent, label, options, selectedIndex, onChange) {
  const menu = addElement(addElement(parent, "label", label + " "), "select");
  for (const option of options) addElement(menu, "option", option);
  menu.selectedIndex = selectedIndex;
  menu.addEventListener("change", () => onChange(menu.selectedIndex));
}

// Adds menus for the two components of a plot that has its own, as a group of --within has.
function addOwnAxisMenus(plot) {
  const { axis_names, axis_notes } = plot.cloud;
  const options = axis_names.map((name, column) => (axis_notes[column] ? `${name} (${axis_notes[column]})` : name));
  const menus = plot.container.insertBefore(addElement(plot.container, "div", undefined, "axis-menus"), plot.frame);
  ["Across", "Up"].forEach((label, axis) =>
    addMenu(menus, label, options, plot.columns[axis], (column) => {
      plot.cloud.first_axes[axis] = column;
      plot.zoomRanges = plot.pressedValues = null;
      plot.draw();
    }));
}

// Adds the controls beside the main plot: menus for the two components and the colouring.
function addControls(parent, mainPlot, plots, selection, redrawAll) {
  const { axis_names, points, uses_selected_axes } = mainPlot.cloud;
  if (uses_selected_axes && axis_names.length > 2) {
    ["Across", "Up"].forEach((label, axis) =>
      addMenu(parent, label, axis_names, axis, (column) => {
        selection.columns[axis] = column;
        for (const plot of plots) if (plot.cloud?.uses_selected_axes) plot.zoomRanges = plot.pressedValues = null;
        redrawAll();
      }));
  }
  const titles = points.colourings.map((colouring) => colouring.title);
  if (titles.length > 1) {
    addMenu(parent, "Colour by", titles, 0, (index) => {
      selection.colouringTitle = titles[index];
      redrawAll();
    });
  }
}

// Adds a button to each association tool's flags. If the browser refuses to copy them, they are left selected.
function addCopyButtons() {
  for (const flags of document.querySelectorAll(".command code")) {
    const button = addButton(flags.parentElement, "Copy", async () => {
      getSelection().selectAllChildren(flags);
      const isCopied = await navigator.clipboard?.writeText(flags.textContent).then(() => true, () => false);
      button.textContent = isCopied || document.execCommand("copy") ? "Copied" : "Selected";
    });
  }
}

async function start() {
  addCopyButtons();
  await Promise.all(DATA.point_sets.map(decodePoints));
  await Promise.all(Object.values(DATA.figures).filter((figure) => figure.cloud).map((figure) => decodeCloud(figure.cloud)));
  // The reader's choices, which all plots share.
  const selection = {
    columns: [0, 1], // the components on the x and y axes
    colouringTitle: null, // null for each plot's first colouring
    highlightedCodes: {}, // by the title of a colouring, the category that was pressed in a legend
    searchResults: new Map(), // by set of points, the rows that match the search box
  };
  const redrawAll = () => plots.forEach((plot) => plot.draw());
  const plots = Object.entries(DATA.figures).map(([name, figure]) => new Plot(document.getElementById(name), figure, selection, redrawAll));
  const mainPlot = plots.find((plot) => plot.container.classList.contains("main"));
  if (mainPlot) addControls(document.getElementById("controls"), mainPlot, plots, selection, redrawAll);
  addSearch(document.getElementById("search"), selection, redrawAll);
  plots.filter((plot) => plot.cloud?.axis_notes).forEach(addOwnAxisMenus);
  redrawAll();
  // Tests and screenshots wait for this attribute.
  document.body.dataset.drawn = "yes";
}

start();
