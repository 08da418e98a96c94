// Draws the figures that figures.py describes. Users' text only ever goes through textContent.
"use strict";
const FIGURES = JSON.parse(document.getElementById("figures").textContent);
const MARGIN = { left: 62, right: 12, top: 10, bottom: 42 };
const SYMBOLS = ["●", "■", "▲"];
const tip = document.getElementById("tip");

function element(parent, tag, text) {
  const made = parent.appendChild(document.createElement(tag));
  if (text !== undefined) made.textContent = text;
  return made;
}

function decode(text, Type) {
  const characters = atob(text), bytes = new Uint8Array(characters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = characters.charCodeAt(at);
  return new Type(bytes.buffer);
}

function roundTicks(low, high) {
  const rough = (high - low) / 6, power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].find((size) => size * power >= rough) * power, ticks = [];
  for (let at = Math.ceil(low / step); at * step <= high; at++) ticks.push([at * step, String(+(at * step).toPrecision(6))]);
  return ticks;
}

// The range of one axis (0 or 1) that shows everything, with a little to spare.
function range(figure, axis, column) {
  let low = figure.cloud ? figure.cloud.low[column] : Infinity, high = figure.cloud ? figure.cloud.high[column] : -Infinity;
  for (const line of figure.lines) {
    for (const value of axis ? line.y : line.x) {
      const reach = line.style !== "bars" ? [value] : axis ? [0, value] : [value - 0.5, value + 0.5];
      low = Math.min(low, ...reach);
      high = Math.max(high, ...reach);
    }
  }
  const spare = (high - low || Math.abs(high) || 1) * 0.04;
  return [axis && low === 0 && !figure.cloud ? 0 : low - spare, high + spare];
}

function drawAxes(pen, figure, size, scales, ranges, labels) {
  const floor = size[1] - MARGIN.bottom;
  pen.font = "12px system-ui, sans-serif";
  pen.fillStyle = "#333";
  pen.strokeStyle = "#bbb";
  pen.strokeRect(MARGIN.left, MARGIN.top, size[0] - MARGIN.left - MARGIN.right, floor - MARGIN.top);
  pen.textBaseline = "middle";
  pen.textAlign = "right";
  for (const [at, text] of figure.y_ticks || roundTicks(...ranges[1])) pen.fillText(text, MARGIN.left - 5, scales[1](at));
  pen.textAlign = "center";
  for (const [at, text] of figure.x_ticks || roundTicks(...ranges[0])) pen.fillText(text, scales[0](at), floor + 12);
  pen.fillText(labels[0], (size[0] + MARGIN.left) / 2, floor + 32);
  pen.save();
  pen.translate(8, floor / 2);
  pen.rotate(-Math.PI / 2);
  pen.fillText(labels[1], 0, 0);
  pen.restore();
}

function drawLine(pen, line, [x, y]) {
  pen.save();
  pen.strokeStyle = pen.fillStyle = line.colour;
  pen.globalAlpha = line.style === "faint" ? 0.35 : 1;
  pen.setLineDash(line.style === "dashed" ? [5, 4] : []);
  pen.beginPath();
  line.x.forEach((value, at) => {
    if (line.style === "bars") pen.fillRect(x(value - 0.4), y(0), x(0.8) - x(0), y(line.y[at]) - y(0));
    else pen.lineTo(x(value), y(line.y[at]));
  });
  pen.stroke();
  pen.restore();
}

// Each cell takes the mean colour of its points, and is darker the more it holds.
function drawDensity(pen, cloud, columns, place) {
  const count = cloud.marks.length, cells = new Float32Array(4 * 65536);
  const colours = cloud.legend.map(([, colour]) => [1, 3, 5].map((at) => parseInt(colour.substr(at, 2), 16)));
  let most = 1;
  for (let at = 0; at < count; at++) {
    const cell = 4 * (256 * (255 - cloud.values[columns[1] * count + at]) + cloud.values[columns[0] * count + at]);
    for (let channel = 0; channel < 3; channel++) cells[cell + channel] += colours[cloud.marks[at] >> 1][channel];
    most = Math.max(most, ++cells[cell + 3]);
  }
  const image = new ImageData(256, 256), sheet = document.createElement("canvas");
  for (let cell = 0; cell < cells.length; cell += 4) {
    for (let channel = 0; channel < 3; channel++) image.data[cell + channel] = cells[cell + channel] / cells[cell + 3];
    image.data[cell + 3] = cells[cell + 3] && 255 * (0.35 + (0.65 * Math.log1p(cells[cell + 3])) / Math.log1p(most));
  }
  sheet.width = sheet.height = 256;
  sheet.getContext("2d").putImageData(image, 0, 0);
  const [left, top, right, bottom] = [place(0, -0.5), place(1, 255.5), place(0, 255.5), place(1, -0.5)];
  pen.imageSmoothingEnabled = false;
  pen.drawImage(sheet, left, top, right - left, bottom - top);
}

// Returns the named points, for the pointer to find.
function drawCloud(pen, cloud, columns, scales) {
  const place = (axis, step) => {
    const [low, high] = [cloud.low[columns[axis]], cloud.high[columns[axis]]];
    return scales[axis](low + ((high - low) * step) / cloud.steps);
  };
  if (cloud.dense) drawDensity(pen, cloud, columns, place);
  const radius = cloud.dense ? 1.2 : cloud.marks.length > 3000 ? 1.8 : 2.8;
  pen.globalAlpha = 0.75;
  return cloud.named.map((at, number) => {
    const [x, y] = [0, 1].map((axis) => place(axis, cloud.values[columns[axis] * cloud.marks.length + at]));
    const group = cloud.marks[at] >> 1, shape = group % SYMBOLS.length;
    pen.strokeStyle = pen.fillStyle = cloud.legend[group][1];
    pen.beginPath();
    if (shape === 0) pen.arc(x, y, radius, 0, 2 * Math.PI);
    else if (shape === 1) pen.rect(x - 0.9 * radius, y - 0.9 * radius, 1.8 * radius, 1.8 * radius);
    else for (const [dx, dy] of [[0, -1.2], [1.2, 0.9], [-1.2, 0.9], [0, -1.2]]) pen.lineTo(x + dx * radius, y + dy * radius);
    if (cloud.marks[at] & 1) pen.stroke();
    else pen.fill();
    return { x, y, name: cloud.names[number] };
  });
}

function addLegend(holder, figure) {
  const legend = element(holder, "div"), cloud = figure.cloud;
  legend.className = "legend";
  const entries = figure.lines.filter((line) => line.label).map((line) => [{ bars: "■", dashed: "╌" }[line.style] || "━", line.colour, line.label]);
  if (cloud) entries.push(...cloud.legend.map(([label, colour], group) => [SYMBOLS[group % SYMBOLS.length], colour, label]));
  if (cloud && cloud.dense) entries.push(["▒", "#333", "densities; the extremes show their IDs"]);
  else if (cloud && cloud.marks.some((mark) => mark & 1)) entries.push(["○", "#333", "hollow: has a relative"]);
  for (const [symbol, colour, label] of entries) {
    const entry = element(legend, "span");
    element(entry, "span", symbol + " ").style.color = colour;
    element(entry, "span", label);
  }
}

// Sets a figure up, and returns the function that draws it with two of its cloud's columns.
function mount(name, figure) {
  const holder = document.getElementById(name), canvas = element(holder, "canvas"), cloud = figure.cloud;
  const size = [figure.wide ? 1080 : 520, 380], sharpness = Math.max(window.devicePixelRatio, 2);
  let points = [];
  if (cloud) {
    cloud.values = decode(cloud.values, cloud.dense ? Uint8Array : Uint16Array);
    cloud.marks = decode(cloud.marks, Uint8Array);
  }
  canvas.setAttribute("role", "img");
  canvas.setAttribute("aria-label", figure.title);
  addLegend(holder, figure);
  canvas.addEventListener("mouseleave", () => (tip.hidden = true));
  canvas.addEventListener("mousemove", (event) => {
    const box = canvas.getBoundingClientRect(), zoom = size[0] / box.width;
    const distance = (point) => Math.hypot(point.x - (event.clientX - box.left) * zoom, point.y - (event.clientY - box.top) * zoom);
    const nearest = points.reduce((best, point) => (distance(point) < (best ? distance(best) : 8) ? point : best), null);
    tip.hidden = !nearest;
    tip.textContent = nearest ? nearest.name : "";
    Object.assign(tip.style, { left: event.clientX + 12 + "px", top: event.clientY + 12 + "px" });
  });
  return (columns) => {
    [canvas.width, canvas.height] = size.map((length) => length * sharpness);
    const pen = canvas.getContext("2d"), ranges = columns.map((column, axis) => range(figure, axis, column));
    const ends = [[MARGIN.left, size[0] - MARGIN.right], [size[1] - MARGIN.bottom, MARGIN.top]];
    const scales = ranges.map(([low, high], axis) => (value) => ends[axis][0] + ((value - low) / (high - low)) * (ends[axis][1] - ends[axis][0]));
    pen.scale(sharpness, sharpness);
    drawAxes(pen, figure, size, scales, ranges, cloud ? columns.map((column) => cloud.axes[column]) : [figure.x_label, figure.y_label]);
    for (const line of figure.lines) drawLine(pen, line, scales);
    if (cloud) points = drawCloud(pen, cloud, columns, scales);
  };
}

const draw = Object.fromEntries(Object.entries(FIGURES).map(([name, figure]) => [name, mount(name, figure)]));
for (const name in draw) draw[name]([0, 1]);

const choices = ["Across ", " Up "].map((text, axis) => {
  const choice = element(element(document.getElementById("axes"), "label", text), "select");
  for (const name of FIGURES.scores.cloud.axes) element(choice, "option", name);
  choice.selectedIndex = axis;
  choice.addEventListener("change", () => {
    for (const name of ["scores", "plain", "reference"]) draw[name]?.(choices.map((each) => each.selectedIndex));
  });
  return choice;
});
