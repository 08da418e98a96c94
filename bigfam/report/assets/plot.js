// Draws one figure of a report on a canvas, with its legend, tooltip and zoom.
//
// The figures are those of report/figures.py and report/clouds.py, after page.js has decoded them. html.py joins this
// file, search.js and page.js into one script, so this file can use DATA and describePoint from the last.
//
// Terms. A *cloud* is the point cloud of a scatter plot. It holds some of a set of *points* (samples or pairs). An
// `index` counts within the cloud, and `cloud.rows[index]` is the `row` of that point in the whole set, where its name
// and its *code* (its category in a colouring) are. An `axis` is 0 for x and 1 for y. A `column` is one of the cloud's
// coordinates, such as PC3, of which two are shown. Lengths are in CSS pixels, and were chosen by judgement.
//
// Sample IDs and labels are the user's text. They must only be set as textContent or drawn on a canvas, never as HTML.
"use strict";

const MARGIN = { left: 58, right: 16, top: 8, bottom: 40 };
// A plot's height is this fraction of its width, within the bounds below. The main plot is the one at the page's top.
const HEIGHT_PER_WIDTH = 0.8;
const MIN_HEIGHT = 280;
const MAX_HEIGHT = 360;
const MAX_MAIN_HEIGHT = 440;
// The free space beyond the data at each end of an axis, as a fraction of their range.
const RANGE_PADDING = 0.04;
// Automatic ticks: about this many on the y axis, and about this far apart on the x axis.
const Y_TICK_COUNT = 6;
const X_TICK_SPACING = 90;
// The width of a bar, in units of x.
const BAR_WIDTH = 0.8;
// The side of one cell of a density plot.
const DENSITY_CELL_SIZE = 2;
// The tooltip describes the nearest point within this distance of the pointer.
const TOOLTIP_DISTANCE = 12;
// A drag that is shorter than this in either direction is a click, and does not zoom.
const MIN_DRAG_DISTANCE = 6;
// The closest zoom shows this fraction of an axis.
const MIN_ZOOM_FRACTION = 1e-5;
// The colour of all other points while one category is highlighted, and that of the ring around a search result.
const DIMMED_COLOUR = "#dddddd";
const SEARCH_RING_COLOUR = "#c00000";
// Points are drawn in a shuffled order, or else the last population of the input would cover the others. Multiplying by
// a prime that exceeds the number of points, modulo that number, is a permutation.
const SHUFFLE_PRIME = 32452843;

// Returns the corners of a polygon around the origin. They take the `radii` in turn, so two radii give a star. The
// first corner points up, rotated clockwise by `rotation` (a fraction of a full turn).
function polygon(cornerCount, radii, rotation) {
  return Array.from({ length: cornerCount }, (_, corner) => {
    const angle = 2 * Math.PI * (corner / cornerCount + rotation);
    const radius = radii[corner % radii.length];
    return [radius * Math.sin(angle), -radius * Math.cos(angle)];
  });
}

// In the order of MARKERS in clouds.py.
const SHAPES = [
  polygon(12, [1], 0), // circle
  polygon(4, [1.25], 1 / 8), // square
  polygon(3, [1.45], 0), // triangle
  polygon(4, [1.35], 0), // diamond
  polygon(3, [1.45], 1 / 2), // triangle, pointing down
  polygon(8, [1.7, 0.5], 0), // plus
  polygon(8, [1.7, 0.5], 1 / 8), // cross
  polygon(10, [1.6, 0.7], 0), // star
];
const SEARCH_RING = { colour: SEARCH_RING_COLOUR, shape: polygon(24, [1], 0) };

// Appends a new element to `parent`, and returns it.
function addElement(parent, tag, text, className) {
  const element = parent.appendChild(document.createElement(tag));
  if (text !== undefined) element.textContent = text;
  if (className) element.className = className;
  return element;
}

// Appends a button to `parent`, and returns it. `description` is for its tooltip and for screen readers.
function addButton(parent, text, onClick, description) {
  const button = addElement(parent, "button", text);
  button.type = "button";
  if (description) {
    button.title = description;
    button.setAttribute("aria-label", description);
  }
  button.addEventListener("click", onClick);
  return button;
}

// Returns the colour and shape of a category, as Colouring.style in clouds.py does. Code 0 is the background.
function styleOf(colouring, code) {
  const defaultColour = code === 0 ? DATA.background_colour : DATA.colours[(code - 1) % DATA.colours.length];
  const shape = SHAPES[code === 0 ? 0 : (code - 1) % SHAPES.length];
  return { colour: colouring.colours ? colouring.colours[code] : defaultColour, shape };
}

// The markers of a colouring's front category are enlarged if at most this many are in view.
const MAX_ENLARGED_MARKERS = 100;

// Returns the radius of markers, which is smaller the more of them are in view.
function markerRadius(pointCount) {
  if (pointCount > 5000) return 1.9;
  return pointCount > 1000 ? 2.6 : 3.3;
}

function drawMarker(context, { colour, shape }, x, y, radius, isHollow) {
  context.strokeStyle = context.fillStyle = colour;
  context.beginPath();
  for (const [dx, dy] of shape) context.lineTo(x + dx * radius, y + dy * radius);
  context.closePath();
  if (isHollow) context.stroke();
  else context.fill();
}

// Appends a small picture of a category's marker, for a legend.
function addSwatch(parent, style) {
  const canvas = addElement(parent, "canvas", undefined, "swatch");
  canvas.width = canvas.height = 32;
  drawMarker(canvas.getContext("2d"), style, 16, 16, 9, false);
}

// Returns [value, text] for at most about `count` ticks, at multiples of 1, 2 or 5 times a power of ten.
function roundTicks(low, high, count) {
  const minStep = (high - low) / count;
  const powerOfTen = 10 ** Math.floor(Math.log10(minStep));
  const step = [1, 2, 5, 10].find((multiple) => multiple * powerOfTen >= minStep) * powerOfTen;
  const ticks = [];
  for (let multiple = Math.ceil(low / step); multiple * step <= high; multiple++) {
    // Rounding turns 0.30000000000000004 into 0.3.
    ticks.push([multiple * step, String(Number((multiple * step).toPrecision(6)))]);
  }
  return ticks;
}

// Draws a Line of figures.py, which may be a series of bars. The two functions convert data values to pixels.
function drawLine(context, line, [toX, toY]) {
  context.save();
  context.strokeStyle = context.fillStyle = line.colour;
  context.globalAlpha = line.style === "faint" ? 0.35 : 1;
  context.setLineDash(line.style === "dashed" ? [5, 4] : []);
  context.beginPath();
  const barPixels = Math.max(toX(BAR_WIDTH) - toX(0), 1);
  line.x.forEach((x, index) => {
    const y = line.y[index];
    if (line.style === "bars") context.fillRect(toX(x - BAR_WIDTH / 2), toY(0), barPixels, toY(y) - toY(0));
    else context.lineTo(toX(x), toY(y));
  });
  context.stroke();
  context.restore();
}

// One figure on the page. `container` is its <figure> element. `selection` holds the reader's choices, which all plots
// share (see `start` in page.js), and `redrawAll` draws all plots again after one of those has changed.
class Plot {
  constructor(container, figure, selection, redrawAll) {
    Object.assign(this, { container, figure, cloud: figure.cloud, selection, redrawAll });
    // [low, high] on each axis if the reader has zoomed in, and the data coordinates that the reader last pressed.
    this.zoomRanges = null;
    this.pressedValues = null;

    this.frame = addElement(container, "div", undefined, "frame");
    this.canvas = addElement(this.frame, "canvas");
    this.canvas.setAttribute("role", "img");
    this.canvas.setAttribute("aria-label", figure.title);
    // The template gives the main plot a legend at its side. The others get one below.
    this.legend = document.getElementById(container.id + "-legend") || addElement(container, "div", undefined, "legend");
    if (this.cloud) {
      this.addZoomButtons();
      this.addPointerHandlers();
    }
    // This also draws a figure in a collapsed section, which has no width until the section is opened.
    new ResizeObserver(() => {
      if (this.frame.clientWidth !== this.width) this.draw();
    }).observe(this.frame);
  }

  // The two columns of the cloud that are shown.
  get columns() {
    const columns = this.cloud.uses_selected_axes ? this.selection.columns : this.cloud.first_axes;
    return columns.map((column) => Math.min(column, this.cloud.axis_names.length - 1));
  }

  // The colouring that is shown: the cloud's fixed one, or else the selected one if these points have it.
  get colouring() {
    const { colourings } = this.cloud.points;
    const title = this.cloud.fixed_colouring || this.selection.colouringTitle;
    return colourings.find((colouring) => colouring.title === title) || colourings[0];
  }

  // Returns the [low, high] of an axis that shows all the data.
  fullRange(axis) {
    const binEdges = this.cloud?.bin_edges[this.columns[axis]];
    let [low, high] = binEdges ? [binEdges[0], binEdges.at(-1)] : [Infinity, -Infinity];
    for (const line of this.figure.lines) {
      for (const value of axis === 0 ? line.x : line.y) {
        let extent = [value];
        if (line.style === "bars") extent = axis === 0 ? [value - 0.5, value + 0.5] : [0, value];
        low = Math.min(low, ...extent);
        high = Math.max(high, ...extent);
      }
    }
    const padding = (high - low || Math.abs(high) || 1) * RANGE_PADDING;
    const startsAtZero = axis === 1 && low === 0 && !this.cloud; // as bars do
    return [startsAtZero ? 0 : low - padding, high + padding];
  }

  // Draws the box, the ticks and the labels of both axes.
  drawAxes(context) {
    const { figure, width, height, ranges } = this;
    const [toX, toY] = this.toPixels;
    const bottom = height - MARGIN.bottom;
    Object.assign(context, { font: "12px system-ui, sans-serif", fillStyle: "#333", strokeStyle: "#bbb", textBaseline: "middle" });
    context.strokeRect(MARGIN.left, MARGIN.top, width - MARGIN.left - MARGIN.right, bottom - MARGIN.top);

    context.textAlign = "right";
    for (const [value, text] of figure.y_ticks || roundTicks(...ranges[1], Y_TICK_COUNT)) {
      context.fillText(text, MARGIN.left - 4, toY(value));
    }
    context.textAlign = "center";
    let previousTextEnd = -Infinity;
    for (const [value, text] of figure.x_ticks || roundTicks(...ranges[0], width / X_TICK_SPACING)) {
      const halfTextWidth = context.measureText(text).width / 2;
      if (toX(value) - halfTextWidth < previousTextEnd + 3) continue; // it would overlap the previous tick's text
      context.fillText(text, toX(value), bottom + 12);
      previousTextEnd = toX(value) + halfTextWidth;
    }

    const [xLabel, yLabel] = this.cloud ? this.columns.map((column) => this.cloud.axis_names[column]) : [figure.x_label, figure.y_label];
    context.fillText(xLabel, (width + MARGIN.left) / 2, bottom + 30);
    context.save();
    context.translate(8, bottom / 2);
    context.rotate(-Math.PI / 2);
    context.fillText(yLabel, 0, 0);
    context.restore();
  }

  // Returns the indexes of the points in view, in drawing order. The highlighted category comes last, and so lies in
  // front. If none is highlighted, that is the colouring's front category, or else every category but the background.
  indexesInView(x, y) {
    const { codes, title, front_code: frontCode } = this.colouring;
    const highlightedCode = this.selection.highlightedCodes[title] ?? frontCode ?? undefined;
    const [[left, right], [bottom, top]] = this.ranges;
    const { rows } = this.cloud;
    const backLayer = [];
    const frontLayer = [];
    for (let step = 0; step < rows.length; step++) {
      const index = (step * SHUFFLE_PRIME) % rows.length;
      const code = codes[rows[index]];
      const isInFront = highlightedCode === undefined ? code > 0 : code === highlightedCode;
      const isInView = x[index] >= left && x[index] <= right && y[index] >= bottom && y[index] <= top;
      if (isInView) (isInFront ? frontLayer : backLayer).push(index);
    }
    return backLayer.concat(frontLayer);
  }

  // Returns the style of one point, which is dimmed if another category is highlighted.
  pointStyle(index) {
    const { colouring } = this;
    const code = colouring.codes[this.cloud.rows[index]];
    const highlightedCode = this.selection.highlightedCodes[colouring.title];
    const style = styleOf(colouring, code);
    return highlightedCode === undefined || highlightedCode === code ? style : { ...style, colour: DIMMED_COLOUR };
  }

  // Draws the points as a grid. A cell has the colour of its frontmost point, and an opacity that grows with log(count).
  drawDensity(context, x, y) {
    const [toX, toY] = this.toPixels;
    const cellsPerRow = Math.ceil(this.width / DENSITY_CELL_SIZE);
    const cells = new Map();
    let maxCount = 1;
    for (const index of this.visibleIndexes) {
      const key = Math.floor(toY(y[index]) / DENSITY_CELL_SIZE) * cellsPerRow + Math.floor(toX(x[index]) / DENSITY_CELL_SIZE);
      let cell = cells.get(key);
      if (!cell) cells.set(key, (cell = { count: 0 }));
      cell.frontIndex = index;
      cell.count++;
      maxCount = Math.max(maxCount, cell.count);
    }
    for (const [key, { count, frontIndex }] of cells) {
      context.fillStyle = this.pointStyle(frontIndex).colour;
      context.globalAlpha = 0.5 + (0.5 * Math.log1p(count)) / Math.log1p(maxCount);
      const left = (key % cellsPerRow) * DENSITY_CELL_SIZE;
      const top = Math.floor(key / cellsPerRow) * DENSITY_CELL_SIZE;
      context.fillRect(left, top, DENSITY_CELL_SIZE, DENSITY_CELL_SIZE);
    }
  }

  // Draws the points in view as markers, or as a density if there are too many, and a ring around each search result.
  drawCloud(context) {
    const [toX, toY] = this.toPixels;
    const [x, y] = this.columns.map(this.cloud.valuesOfColumn);
    this.visibleIndexes = this.indexesInView(x, y);
    this.isDensity = this.visibleIndexes.length > DATA.max_markers;
    if (this.isDensity) {
      this.drawDensity(context, x, y);
    } else {
      const radius = markerRadius(this.visibleIndexes.length);
      const isInFront = (index) => this.colouring.codes[this.cloud.rows[index]] === this.colouring.front_code;
      const frontRadius = this.visibleIndexes.filter(isInFront).length > MAX_ENLARGED_MARKERS ? radius : 2.5 * radius;
      context.globalAlpha = 0.8;
      for (const index of this.visibleIndexes) {
        const size = isInFront(index) ? frontRadius : radius;
        drawMarker(context, this.pointStyle(index), toX(x[index]), toY(y[index]), size, this.cloud.is_hollow?.[index]);
      }
    }
    context.globalAlpha = 1;
    context.lineWidth = 2;
    for (const index of this.searchResultIndexes()) drawMarker(context, SEARCH_RING, toX(x[index]), toY(y[index]), 9, true);
  }

  // Returns the indexes of this cloud's points that match the search box.
  searchResultIndexes() {
    const rows = this.selection.searchResults.get(this.cloud.points) || [];
    return rows.map((row) => this.cloud.rows.indexOf(row)).filter((index) => index >= 0);
  }

  // Rebuilds the legend. Each category of a cloud is a button that highlights it in all plots.
  drawLegend() {
    const focusedPosition = [...this.legend.children].indexOf(document.activeElement);
    this.legend.replaceChildren();
    for (const line of this.figure.lines.filter((each) => each.label)) {
      const entry = addElement(this.legend, "span");
      const symbol = { bars: "■", dashed: "╌" }[line.style] || "━";
      addElement(entry, "span", symbol + " ").style.color = line.colour;
      addElement(entry, "span", line.label);
    }
    if (!this.cloud) return;

    const { colouring } = this;
    const { highlightedCodes } = this.selection;
    const countByCode = new Map();
    for (const row of this.cloud.rows) {
      const code = colouring.codes[row];
      countByCode.set(code, (countByCode.get(code) || 0) + 1);
    }
    for (const [code, label] of colouring.legend.filter(([code]) => countByCode.has(code))) {
      const isHighlighted = highlightedCodes[colouring.title] === code;
      const entry = addButton(this.legend, "", () => {
        highlightedCodes[colouring.title] = isHighlighted ? undefined : code;
        this.redrawAll();
      });
      entry.setAttribute("aria-pressed", isHighlighted);
      addSwatch(entry, styleOf(colouring, code));
      addElement(entry, "span", label);
      if (!this.cloud.is_thinned) addElement(entry, "span", countByCode.get(code).toLocaleString("en"), "quiet");
    }
    if (this.isDensity) addElement(this.legend, "span", "Drawn as densities: zoom in to see samples.", "quiet");
    else if (this.cloud.is_hollow) addElement(this.legend, "span", "Hollow: in a family.", "quiet");
    // Someone who uses the keyboard keeps their position in the legend.
    this.legend.children[focusedPosition]?.focus();
  }

  // Sizes the canvas to its frame, and draws everything.
  draw() {
    const width = this.frame.clientWidth;
    if (!width) return; // in a collapsed section
    const maxHeight = this.container.classList.contains("main") ? MAX_MAIN_HEIGHT : MAX_HEIGHT;
    const height = Math.min(maxHeight, Math.max(HEIGHT_PER_WIDTH * width, MIN_HEIGHT));
    const pixelRatio = Math.max(window.devicePixelRatio, 2);
    Object.assign(this, { width, height });
    Object.assign(this.canvas, { width: width * pixelRatio, height: height * pixelRatio });

    // For each axis: the range of data in view, the pixels that its ends map to, and the function that maps them.
    this.ranges = this.zoomRanges || [this.fullRange(0), this.fullRange(1)];
    this.pixelRanges = [[MARGIN.left, width - MARGIN.right], [height - MARGIN.bottom, MARGIN.top]];
    this.toPixels = this.ranges.map(([low, high], axis) => {
      const [start, end] = this.pixelRanges[axis];
      return (value) => start + ((value - low) / (high - low)) * (end - start);
    });

    const context = this.canvas.getContext("2d");
    context.scale(pixelRatio, pixelRatio);
    this.drawAxes(context);
    context.beginPath();
    context.rect(MARGIN.left, MARGIN.top, width - MARGIN.left - MARGIN.right, height - MARGIN.bottom - MARGIN.top);
    context.clip();
    for (const line of this.figure.lines) drawLine(context, line, this.toPixels);
    if (this.cloud) this.drawCloud(context);
    this.drawLegend();
  }

  // Returns the [x, y] of a pointer event in pixels of the canvas.
  pointerPixels(event) {
    const box = this.canvas.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }

  // Converts [x, y] from pixels to data values.
  toValues(pixels) {
    return this.ranges.map(([low, high], axis) => {
      const [start, end] = this.pixelRanges[axis];
      return low + ((pixels[axis] - start) / (end - start)) * (high - low);
    });
  }

  // Describes the point nearest to the pointer, or hides the tooltip if none is near.
  updateTooltip(event) {
    const [toX, toY] = this.toPixels;
    const [x, y] = this.columns.map(this.cloud.valuesOfColumn);
    const [pointerX, pointerY] = this.pointerPixels(event);
    let nearestIndex = -1;
    let minSquaredDistance = TOOLTIP_DISTANCE ** 2;
    for (const index of this.visibleIndexes) {
      const squaredDistance = (toX(x[index]) - pointerX) ** 2 + (toY(y[index]) - pointerY) ** 2;
      if (squaredDistance <= minSquaredDistance) [nearestIndex, minSquaredDistance] = [index, squaredDistance];
    }
    const tooltip = document.getElementById("tooltip");
    tooltip.hidden = nearestIndex < 0;
    if (tooltip.hidden) return;
    tooltip.textContent = describePoint(this.cloud.points, this.cloud.rows[nearestIndex]);
    // It lies below and to the right of the pointer, but within the window.
    const left = Math.min(event.clientX + 12, document.documentElement.clientWidth - tooltip.offsetWidth - 4);
    Object.assign(tooltip.style, { left: Math.max(left, 0) + "px", top: event.clientY + 14 + "px" });
  }

  // Magnifies by `factor` around the first search result, or else the position last pressed, or else the middle.
  zoomBy(factor) {
    const [resultIndex] = this.searchResultIndexes();
    let centre = this.pressedValues || this.ranges.map(([low, high]) => (low + high) / 2);
    if (resultIndex !== undefined) centre = this.columns.map((column) => this.cloud.valuesOfColumn(column)[resultIndex]);
    const halfWidths = this.ranges.map(([low, high]) => (high - low) / 2 / factor);
    const [fullLow, fullHigh] = this.fullRange(0);
    const showsEverything = 2 * halfWidths[0] >= 0.999 * (fullHigh - fullLow); // up to rounding
    this.zoomTo(showsEverything ? null : halfWidths.map((half, axis) => [centre[axis] - half, centre[axis] + half]));
  }

  // Shows a [low, high] on each axis, or everything if `ranges` is null.
  zoomTo(ranges) {
    const isTooClose = ranges?.some(([low, high], axis) => {
      const [fullLow, fullHigh] = this.fullRange(axis);
      return high - low < MIN_ZOOM_FRACTION * (fullHigh - fullLow);
    });
    if (!isTooClose) this.zoomRanges = ranges;
    this.draw();
  }

  addZoomButtons() {
    const buttons = addElement(this.container.querySelector("figcaption"), "span", undefined, "zoom");
    addButton(buttons, "+", () => this.zoomBy(2), "Zoom in");
    addButton(buttons, "−", () => this.zoomBy(0.5), "Zoom out");
    addButton(buttons, "All", () => this.zoomTo(null), "Show all");
  }

  // Pointing shows the tooltip, dragging a box zooms to it, and a double click zooms out.
  addPointerHandlers() {
    const dragBox = addElement(this.frame, "div", undefined, "drag-box");
    dragBox.hidden = true;
    let dragStart = null;
    this.canvas.addEventListener("pointerdown", (event) => {
      this.pressedValues = this.toValues(this.pointerPixels(event));
      // Dragging a finger must scroll the page.
      dragStart = event.pointerType === "touch" ? null : this.pointerPixels(event);
      this.updateTooltip(event);
    });
    this.canvas.addEventListener("pointermove", (event) => {
      if (!dragStart) return this.updateTooltip(event);
      const dragEnd = this.pointerPixels(event);
      const [left, top] = [0, 1].map((axis) => Math.min(dragStart[axis], dragEnd[axis]) + "px");
      const [width, height] = [0, 1].map((axis) => Math.abs(dragStart[axis] - dragEnd[axis]) + "px");
      Object.assign(dragBox.style, { left, top, width, height });
      dragBox.hidden = false;
    });
    // A drag may end outside the canvas, so the window listens for that.
    window.addEventListener("pointerup", (event) => {
      const [start, end] = [dragStart, this.pointerPixels(event)];
      dragStart = null;
      dragBox.hidden = true;
      if (!start || [0, 1].some((axis) => Math.abs(start[axis] - end[axis]) < MIN_DRAG_DISTANCE)) return;
      const corners = [this.toValues(start), this.toValues(end)];
      this.pressedValues = null;
      this.zoomTo([0, 1].map((axis) => corners.map((corner) => corner[axis]).sort((a, b) => a - b)));
    });
    this.canvas.addEventListener("dblclick", () => this.zoomTo(null));
    this.canvas.addEventListener("mouseleave", () => (document.getElementById("tooltip").hidden = true));
  }
}
