// Draws one figure that packing.py describes. Users' text only ever goes through textContent or onto a canvas.
"use strict";
const MARGIN = { left: 58, right: 16, top: 8, bottom: 40 };
const DIMMED = "#dddddd", DENSITY_CELL = 2, POINTER_REACH = 12;
// A prime above any number of samples. Drawn in the order of the file, its last group would cover the others.
const SHUFFLE = 32452843;

const ring = (count, radii, turn) =>
  Array.from({ length: count }, (_, at) => {
    const angle = 2 * Math.PI * (at / count + turn), radius = radii[at % radii.length];
    return [radius * Math.sin(angle), -radius * Math.cos(angle)];
  });
// In the order of MARKERS in clouds.py: circle, square, triangle, diamond, triangle down, plus, cross and star.
const SHAPES = [
  ring(12, [1], 0), ring(4, [1.25], 1 / 8), ring(3, [1.45], 0), ring(4, [1.35], 0), ring(3, [1.45], 1 / 2),
  ring(8, [1.7, 0.5], 0), ring(8, [1.7, 0.5], 1 / 8), ring(10, [1.6, 0.7], 0),
];

function element(parent, tag, text, className) {
  const made = parent.appendChild(document.createElement(tag));
  if (text !== undefined) made.textContent = text;
  if (className) made.className = className;
  return made;
}

function button(parent, text, action, label) {
  const made = element(parent, "button", text);
  made.type = "button";
  if (label) made.setAttribute("aria-label", (made.title = label));
  made.addEventListener("click", action);
  return made;
}

// Code 0 is the background. The others take colours and shapes in turn, which come round together only after 56.
function styleOf(colouring, code) {
  const colour = colouring.colours ? colouring.colours[code] : code ? DATA.colours[(code - 1) % DATA.colours.length] : DATA.grey;
  return { colour, shape: SHAPES[code && (code - 1) % SHAPES.length] };
}

function drawMark(pen, { colour, shape }, x, y, radius, hollow) {
  pen.strokeStyle = pen.fillStyle = colour;
  pen.beginPath();
  for (const [dx, dy] of shape) pen.lineTo(x + dx * radius, y + dy * radius);
  pen.closePath();
  if (hollow) pen.stroke();
  else pen.fill();
}

function swatch(parent, style, hollow) {
  const canvas = element(parent, "canvas", undefined, "swatch");
  canvas.width = canvas.height = 32;
  const pen = canvas.getContext("2d");
  pen.lineWidth = 2;
  drawMark(pen, style, 16, 16, 9, hollow);
}

function roundTicks(low, high, count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].find((size) => size * power >= rough) * power, ticks = [];
  for (let at = Math.ceil(low / step); at * step <= high; at++) ticks.push([at * step, String(+(at * step).toPrecision(6))]);
  return ticks;
}

function drawLine(pen, line, [x, y]) {
  pen.save();
  pen.strokeStyle = pen.fillStyle = line.colour;
  pen.globalAlpha = line.style === "faint" ? 0.35 : 1;
  pen.setLineDash(line.style === "dashed" ? [5, 4] : []);
  pen.beginPath();
  line.x.forEach((value, at) => {
    if (line.style === "bars") pen.fillRect(x(value - 0.4), y(0), Math.max(x(0.8) - x(0), 1), y(line.y[at]) - y(0));
    else pen.lineTo(x(value), y(line.y[at]));
  });
  pen.stroke();
  pen.restore();
}

// `view` is what the page's controls have chosen: `columns`, the `colouring`, a `picked` code in each, and who was `found`.
class Plot {
  constructor(holder, figure, view, redrawAll) {
    Object.assign(this, { holder, figure, cloud: figure.cloud, view, redrawAll, zoomed: null, focus: null });
    this.frame = element(holder, "div", undefined, "frame");
    this.canvas = element(this.frame, "canvas");
    this.canvas.setAttribute("role", "img");
    this.canvas.setAttribute("aria-label", figure.title);
    this.legend = document.getElementById(holder.id + "-legend") || element(holder, "div", undefined, "legend");
    if (this.cloud) this.addZoom();
    // A figure in a folded section has no width until that opens.
    new ResizeObserver(() => this.frame.clientWidth !== this.size?.[0] && this.draw()).observe(this.frame);
  }

  get columns() {
    return this.cloud.follows_axes ? this.view.columns.map((column) => Math.min(column, this.cloud.axes.length - 1)) : [0, 1];
  }

  get colouring() {
    const own = this.cloud.points.colourings;
    return own.find((each) => each.title === (this.cloud.colouring || this.view.colouring)) || own[0];
  }

  // The range of one axis (0 or 1) that shows everything, with a little to spare.
  wholeRange(axis) {
    const edges = this.cloud?.edges[this.columns[axis]];
    let [low, high] = edges ? [edges[0], edges.at(-1)] : [Infinity, -Infinity];
    for (const line of this.figure.lines) {
      for (const value of axis ? line.y : line.x) {
        const reach = line.style !== "bars" ? [value] : axis ? [0, value] : [value - 0.5, value + 0.5];
        [low, high] = [Math.min(low, ...reach), Math.max(high, ...reach)];
      }
    }
    const spare = (high - low || Math.abs(high) || 1) * 0.04;
    return [axis && low === 0 && !this.cloud ? 0 : low - spare, high + spare];
  }

  drawAxes(pen) {
    const { figure, size, scales, ranges } = this, floor = size[1] - MARGIN.bottom;
    const labels = this.cloud ? this.columns.map((column) => this.cloud.axes[column]) : [figure.x_label, figure.y_label];
    Object.assign(pen, { font: "12px system-ui, sans-serif", fillStyle: "#333", strokeStyle: "#bbb", textBaseline: "middle" });
    pen.strokeRect(MARGIN.left, MARGIN.top, size[0] - MARGIN.left - MARGIN.right, floor - MARGIN.top);
    pen.textAlign = "right";
    for (const [at, text] of figure.y_ticks || roundTicks(...ranges[1], 6)) pen.fillText(text, MARGIN.left - 4, scales[1](at));
    pen.textAlign = "center";
    let taken = -Infinity;
    for (const [at, text] of figure.x_ticks || roundTicks(...ranges[0], size[0] / 90)) {
      const half = pen.measureText(text).width / 2, x = scales[0](at);
      if (x - half < taken + 3) continue;
      pen.fillText(text, x, floor + 12);
      taken = x + half;
    }
    pen.fillText(labels[0], (size[0] + MARGIN.left) / 2, floor + 30);
    pen.save();
    pen.translate(8, floor / 2);
    pen.rotate(-Math.PI / 2);
    pen.fillText(labels[1], 0, 0);
    pen.restore();
  }

  // Returns the places in the cloud that are in view, from those that are drawn first.
  visible(x, y) {
    const { codes, title } = this.colouring, picked = this.view.picked[title], [[left, right], [bottom, top]] = this.ranges;
    const layers = [[], []], { rows } = this.cloud;
    rows.forEach((_, turn) => {
      const at = (turn * SHUFFLE) % rows.length, row = rows[at];
      const inFront = picked === undefined ? codes[row] > 0 : codes[row] === picked;
      if (x[at] >= left && x[at] <= right && y[at] >= bottom && y[at] <= top) layers[+inFront].push(at);
    });
    return layers[0].concat(layers[1]);
  }

  styleAt(at) {
    const colouring = this.colouring, code = colouring.codes[this.cloud.rows[at]], picked = this.view.picked[colouring.title];
    const style = styleOf(colouring, code);
    return picked === undefined || picked === code ? style : { ...style, colour: DIMMED };
  }

  // Each cell takes the colour of its front point, and is darker the more it holds.
  drawDensity(pen, x, y) {
    const across = Math.ceil(this.size[0] / DENSITY_CELL), cells = new Map();
    let most = 1;
    for (const at of this.shown) {
      const key = Math.floor(this.scales[1](y[at]) / DENSITY_CELL) * across + Math.floor(this.scales[0](x[at]) / DENSITY_CELL);
      const cell = cells.get(key) || cells.set(key, { count: 0 }).get(key);
      cell.front = at;
      most = Math.max(most, ++cell.count);
    }
    for (const [key, { count, front }] of cells) {
      pen.fillStyle = this.styleAt(front).colour;
      pen.globalAlpha = 0.5 + (0.5 * Math.log1p(count)) / Math.log1p(most);
      pen.fillRect((key % across) * DENSITY_CELL, Math.floor(key / across) * DENSITY_CELL, DENSITY_CELL, DENSITY_CELL);
    }
  }

  drawCloud(pen) {
    const { cloud, scales } = this, [x, y] = this.columns.map(cloud.column);
    this.shown = this.visible(x, y);
    this.isDense = this.shown.length > DATA.most_points;
    const radius = this.shown.length > 5000 ? 1.9 : this.shown.length > 1000 ? 2.6 : 3.3;
    pen.globalAlpha = 0.8;
    if (this.isDense) this.drawDensity(pen, x, y);
    else for (const at of this.shown) drawMark(pen, this.styleAt(at), scales[0](x[at]), scales[1](y[at]), radius, cloud.hollow?.[at]);
    pen.globalAlpha = 1;
    pen.lineWidth = 2;
    for (const at of this.foundPlaces()) drawMark(pen, { colour: "#c00000", shape: ring(24, [1], 0) }, scales[0](x[at]), scales[1](y[at]), 9, true);
  }

  foundPlaces() {
    return (this.view.found.get(this.cloud.points) || []).map((row) => this.cloud.rows.indexOf(row)).filter((at) => at >= 0);
  }

  drawLegend() {
    const focused = [...this.legend.children].indexOf(document.activeElement);
    this.legend.replaceChildren();
    for (const line of this.figure.lines.filter((each) => each.label)) {
      const entry = element(this.legend, "span");
      element(entry, "span", ({ bars: "■", dashed: "╌" }[line.style] || "━") + " ").style.color = line.colour;
      element(entry, "span", line.label);
    }
    if (!this.cloud) return;
    const colouring = this.colouring, picked = this.view.picked, counts = new Map();
    for (const row of this.cloud.rows) counts.set(colouring.codes[row], (counts.get(colouring.codes[row]) || 0) + 1);
    for (const [code, label] of colouring.legend.filter(([code]) => counts.has(code))) {
      const entry = button(this.legend, "", () => {
        picked[colouring.title] = picked[colouring.title] === code ? undefined : code;
        this.redrawAll();
      });
      entry.setAttribute("aria-pressed", picked[colouring.title] === code);
      swatch(entry, styleOf(colouring, code));
      element(entry, "span", label);
      if (!this.cloud.is_thinned) element(entry, "span", counts.get(code).toLocaleString("en"), "quiet");
    }
    if (this.isDense) element(this.legend, "span", "Drawn as densities: zoom in to see samples.", "quiet");
    else if (this.cloud.hollow) element(this.legend, "span", "Hollow: in a family.", "quiet");
    this.legend.children[focused]?.focus();
  }

  draw() {
    const width = this.frame.clientWidth, sharpness = Math.max(window.devicePixelRatio, 2);
    if (!width) return;
    const tallest = this.holder.classList.contains("main") ? 440 : 360;
    this.size = [width, Math.min(tallest, Math.max(0.8 * width, 280))];
    [this.canvas.width, this.canvas.height] = this.size.map((length) => length * sharpness);
    this.ranges = this.zoomed || [0, 1].map((axis) => this.wholeRange(axis));
    this.ends = [[MARGIN.left, width - MARGIN.right], [this.size[1] - MARGIN.bottom, MARGIN.top]];
    this.scales = this.ranges.map(([low, high], axis) => {
      const [start, end] = this.ends[axis];
      return (value) => start + ((value - low) / (high - low)) * (end - start);
    });
    const pen = this.canvas.getContext("2d");
    pen.scale(sharpness, sharpness);
    this.drawAxes(pen);
    pen.beginPath();
    pen.rect(MARGIN.left, MARGIN.top, width - MARGIN.left - MARGIN.right, this.ends[1][0] - MARGIN.top);
    pen.clip();
    for (const line of this.figure.lines) drawLine(pen, line, this.scales);
    if (this.cloud) this.drawCloud(pen);
    this.drawLegend();
  }

  pointerAt(event) {
    const box = this.canvas.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }

  valuesAt(place) {
    return this.ranges.map(([low, high], axis) => {
      const [start, end] = this.ends[axis];
      return low + ((place[axis] - start) / (end - start)) * (high - low);
    });
  }

  showNearest(event) {
    const [x, y] = this.columns.map(this.cloud.column), place = this.pointerAt(event), tip = document.getElementById("tip");
    let [nearest, least] = [-1, POINTER_REACH ** 2];
    for (const at of this.shown) {
      const distance = (this.scales[0](x[at]) - place[0]) ** 2 + (this.scales[1](y[at]) - place[1]) ** 2;
      if (distance <= least) [nearest, least] = [at, distance];
    }
    tip.hidden = nearest < 0;
    if (tip.hidden) return;
    tip.textContent = describe(this.cloud.points, this.cloud.rows[nearest]);
    const left = Math.min(event.clientX + 12, document.documentElement.clientWidth - tip.offsetWidth - 4);
    Object.assign(tip.style, { left: Math.max(left, 0) + "px", top: event.clientY + 14 + "px" });
  }

  // Zooms about the sample that was found, or else the place that was last pressed.
  zoomBy(factor) {
    const found = this.foundPlaces()[0], middle = this.ranges.map(([low, high]) => (low + high) / 2);
    const centre = found === undefined ? this.focus || middle : this.columns.map((column) => this.cloud.column(column)[found]);
    const halves = this.ranges.map(([low, high]) => (high - low) / 2 / factor), [low, high] = this.wholeRange(0);
    this.zoomTo(2 * halves[0] >= 0.999 * (high - low) ? null : halves.map((half, axis) => [centre[axis] - half, centre[axis] + half]));
  }

  zoomTo(ranges) {
    const isTooNear = ranges?.some(([low, high], axis) => high - low < 1e-5 * (this.wholeRange(axis)[1] - this.wholeRange(axis)[0]));
    if (!isTooNear) this.zoomed = ranges;
    this.draw();
  }

  addZoom() {
    const tools = element(this.holder.querySelector("figcaption"), "span", undefined, "zoom");
    button(tools, "+", () => this.zoomBy(2), "Zoom in");
    button(tools, "−", () => this.zoomBy(0.5), "Zoom out");
    button(tools, "All", () => this.zoomTo(null), "Show all");
    const band = element(this.frame, "div", undefined, "band");
    let start = null;
    band.hidden = true;
    this.canvas.addEventListener("pointerdown", (event) => {
      this.focus = this.valuesAt(this.pointerAt(event));
      start = event.pointerType === "touch" ? null : this.pointerAt(event); // a finger scrolls the page
      this.showNearest(event);
    });
    this.canvas.addEventListener("pointermove", (event) => {
      if (!start) return this.showNearest(event);
      const end = this.pointerAt(event), [left, top] = [0, 1].map((axis) => Math.min(start[axis], end[axis]) + "px");
      const [width, height] = [0, 1].map((axis) => Math.abs(start[axis] - end[axis]) + "px");
      Object.assign(band.style, { left, top, width, height });
      band.hidden = false;
    });
    window.addEventListener("pointerup", (event) => {
      const [first, end] = [start, this.pointerAt(event)];
      [start, band.hidden] = [null, true];
      if (!first || [0, 1].some((axis) => Math.abs(first[axis] - end[axis]) < 6)) return;
      const corners = [first, end].map((place) => this.valuesAt(place));
      this.focus = null;
      this.zoomTo([0, 1].map((axis) => corners.map((corner) => corner[axis]).sort((a, b) => a - b)));
    });
    this.canvas.addEventListener("dblclick", () => this.zoomTo(null));
    this.canvas.addEventListener("mouseleave", () => (document.getElementById("tip").hidden = true));
  }
}
