// Makes the report's graph and edge table interactive. Names only ever enter the page as text.
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const network = byId("network");
const table = byId("edges");
const rows = [...table.tBodies[0].rows];
const linked = data.names.map((_, node) => node).filter((node) => data.degrees[node]);
// Laying out thousands of rows would make every change slow.
const PAGE_ROWS = 300;
const state = { matches: null, shown: [], chosen: 0, order: rows.map((_, edge) => edge), listed: PAGE_ROWS };
const MAX_LABELS = 120;
const MAX_MARKERS = 600;
const WIDTH_STEPS = 6;
const CONFIG = { displayModeBar: false, responsive: true, showTips: false };
const FONT = { family: "system-ui, sans-serif", color: "#1f2933" };

// Plotly reads some markup in its labels.
const literal = (text) => text.replace(/[&<>$%]/g, (mark) => `&#${mark.charCodeAt(0)};`);
const brief = (text) => literal(text.length > 28 ? `${text.slice(0, 16)}\u2026${text.slice(-11)}` : text);
const wrapped = (text) => brief(text).replace(/(?!.{1,12}$)(.{1,12}|\S+)\s+/gy, "$1<br>");
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const positions = (nodes) => ({ x: nodes.map((node) => data.x[node]), y: nodes.map((node) => data.y[node]) });

// A slider hides the edges whose value is under its own.
const sliders = [
  ["least-weight", data.weights.map(([weight]) => Math.abs(weight)), 2],
  ["least-stability", data.stabilities?.map((share) => Number(share.toFixed(2))) ?? data.ends.map(() => 1), 2],
  ["confidence", data.confidences, 3],
].map(([id, values, places]) => ({ input: byId(id), values, places }));

function unpacked({ low, step, codes }, column) {
  const bytes = atob(codes);
  return Array.from({ length: data.dots.rows }, (_, row) => {
    const at = 2 * (column * data.dots.rows + row);
    const code = bytes.charCodeAt(at) + 256 * bytes.charCodeAt(at + 1);
    return code === 65535 ? NaN : low[column] + code * step[column];
  });
}

function lines(edges, color, width, opacity) {
  const along = (axis) => edges.flatMap((edge) => [...data.ends[edge].map((node) => axis[node]), null]);
  return { mode: "lines", x: along(data.x), y: along(data.y), line: { color, width }, opacity, hoverinfo: "skip" };
}

function pixelsPerUnit() {
  const [left, right] = network.layout.xaxis.range;
  return network.clientWidth / (right - left);
}

// Each marker is an element of its own, which is slow. These dots are short strokes of one path for each colour.
function specks(diameter) {
  const length = 0.5 / pixelsPerUnit();
  return [...new Set(linked.map((node) => data.colours[node]))].map((color) => {
    const { x, y } = positions(linked.filter((node) => data.colours[node] === color));
    const strokes = { x: x.flatMap((at) => [at, at + length, null]), y: y.flatMap((at) => [at, at, null]) };
    return { mode: "lines", ...strokes, line: { color, width: diameter, simplify: false }, hoverinfo: "skip" };
  });
}

function traces() {
  const { xaxis, yaxis } = network.layout;
  const inside = (value, [low, high]) => value >= low && value <= high;
  const inView = linked.filter((node) => inside(data.x[node], xaxis.range) && inside(data.y[node], yaxis.range));
  const diameter = Math.min(Math.max(0.5 * pixelsPerUnit(), 2.5), 24);
  const batches = new Map();
  for (const edge of state.shown) {
    const key = `${Math.max(Math.round(data.sizes[edge] * WIDTH_STEPS), 1)} ${data.signs[edge]}`;
    (batches.get(key) ?? batches.set(key, []).get(key)).push(edge);
  }
  const widest = Math.max(diameter / 3.5, 1.2);
  const edges = [...batches.keys()].sort().map((key) => {
    const [steps, sign] = key.split(" ");
    const size = steps / WIDTH_STEPS;
    return lines(batches.get(key), data.signColours[sign], widest * size, 0.35 + 0.55 * size);
  });
  const matches = state.matches ? linked.filter((node) => state.matches.has(node)) : [];
  const named = [inView, matches, []].find((nodes) => nodes.length <= MAX_LABELS);
  const described = (node) =>
    `${brief(data.names[node])}<br>${counted(data.degrees[node], "edge")}, strength ${data.strengths[node]}`;
  const marked = [linked, inView, []].find((nodes) => nodes.length <= MAX_MARKERS);
  const dots = { size: diameter, color: marked.map((node) => data.colours[node]), line: { color: "#52606d", width: diameter / 20 } };
  const rings = { size: diameter + 8, symbol: "circle-open", color: "#1f2933", line: { width: 2 } };
  return [
    lines(state.shown.filter((edge) => edge === state.chosen), "#f7d070", widest + 7, 1),
    ...edges,
    ...(marked === linked ? [] : specks(diameter)),
    { mode: "markers", ...positions(marked), marker: dots, hovertext: marked.map(described), hoverinfo: "text" },
    { mode: "markers", ...positions(matches), marker: rings, hoverinfo: "skip" },
    {
      mode: "markers+text",
      ...positions(named),
      marker: { size: diameter, opacity: 0 },
      text: named.map((node) => wrapped(data.names[node])),
      textposition: named.every((node) => data.names[node].length * 8 < diameter + 4) ? "middle center" : "top center",
      textfont: { size: 11, shadow: "0 0 2px #fff" },
      hoverinfo: "skip",
    },
  ];
}

const redraw = () => Plotly.react(network, traces(), network.layout, { ...CONFIG, scrollZoom: true });

// Fits the view round these nodes, at one scale on both axes.
function frame(nodes) {
  const bounds = (values) => values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);
  const [[left, right], [bottom, top]] = Object.values(positions(nodes)).map(bounds);
  const { clientWidth: width, clientHeight: height } = network;
  const unit = Math.max((right - left) / (width - 110), (top - bottom) / (height - 110), 1 / 90);
  const axis = (middle, pixels) => ({ visible: false, range: [middle - (unit * pixels) / 2, middle + (unit * pixels) / 2] });
  network.layout = {
    xaxis: axis((left + right) / 2, width),
    yaxis: axis((bottom + top) / 2, height),
    margin: { l: 0, r: 0, t: 0, b: 0 },
    font: FONT,
    dragmode: "pan",
    hovermode: "closest",
    hoverdistance: 6,
    showlegend: false,
  };
  return redraw();
}

function list() {
  const shown = new Set(state.shown);
  const passing = state.order.filter((edge) => shown.has(edge));
  table.tBodies[0].replaceChildren(...passing.slice(0, state.listed).map((edge) => rows[edge]));
  byId("more").hidden = passing.length <= state.listed;
  byId("more").textContent = `List the other ${counted(passing.length - state.listed, "edge")}`;
}

function filter() {
  const query = byId("search").value.trim().toLowerCase();
  const strong = (edge) => sliders.every(({ input, values }) => values[edge] >= Number(input.value));
  const found = (test) => data.names.flatMap((name, node) => (test(name.toLowerCase()) ? [node] : []));
  const exact = found((name) => name === query);
  const nodes = exact.length ? exact : found((name) => name.includes(query));
  state.matches = query ? new Set(nodes) : null;
  const passes = data.ends.map(
    (ends, edge) => strong(edge) && (!query || ends.some((node) => state.matches.has(node))),
  );
  state.shown = passes.flatMap((passed, edge) => (passed ? [edge] : []));
  state.listed = PAGE_ROWS;
  list();
  for (const { input, places } of sliders) input.nextElementSibling.textContent = Number(input.value).toFixed(places);
  byId("status").textContent =
    query && !nodes.length
      ? "No column has that in its name."
      : `${query ? `${counted(nodes.length, "column")}, with ` : ""}${state.shown.length.toLocaleString("en")} of ${counted(passes.length, "edge")}`;
}

function search() {
  filter();
  const ends = state.shown.flatMap((edge) => data.ends[edge]);
  return frame(state.matches && ends.length ? ends : linked);
}

// Ratings would hide each other, so they are spread within their step.
function spread(values, phase) {
  const levels = [...new Set(values.filter(Number.isFinite))].sort((a, b) => a - b);
  if (levels.length > 15 || levels.length < 2) return values;
  const step = Math.min(...levels.slice(1).map((level, k) => level - levels[k]));
  return values.map((value, row) => value + 0.7 * step * (((row * phase) % 1) - 0.5));
}

const COLOURS = "Blue is where the two rise together given the other columns, and orange where one falls as the other rises.";
const plainAxis = (node) => ({ title: { text: brief(data.names[node]) }, zeroline: false, automargin: true });

function binnedAxis(node) {
  const [size, tickvals, labels] = data.bins.axes[node];
  return { ...plainAxis(node), type: "linear", range: [-0.5, size - 0.5], tickvals, ticktext: labels.map(brief) };
}

function colouredBy(color, share) {
  const sizes = color.filter(Number.isFinite).map(Math.abs).sort((a, b) => a - b);
  const limit = sizes[Math.floor(share * (sizes.length - 1))] || 1;
  return {
    color,
    cmin: -limit,
    cmax: limit,
    colorscale: [[0, data.signColours[-1]], [0.5, "#f0f0f0"], [1, data.signColours[1]]],
    colorbar: { title: { text: "local strength", side: "right" }, thickness: 12 },
    line: { color: "#7b8794", width: 0.3 },
  };
}

// Each of these gives a picture's trace, its two axes and its caption.
function dotPicture(edge) {
  const [x, y] = data.ends[edge].map((node) => unpacked(data.dots.values, data.dots.columns.indexOf(node)));
  const marker = { ...colouredBy(unpacked(data.dots.local, edge), 0.9), size: 6 };
  const trace = { mode: "markers", x: spread(x, 0.7548777), y: spread(y, 0.5698403), marker, hoverinfo: "skip" };
  return [trace, data.ends[edge].map(plainAxis), `A dot for each of ${counted(data.dots.rows, "row")}. ${COLOURS}`];
}

const binsCaption = () =>
  `From ${counted(data.bins.rows, "row")}. Cells with under ${data.bins.fewest} are left blank, so that no single row shows.`;

function binPicture(edge) {
  const counts = data.bins.counts[edge];
  const cells = counts.flatMap((row, y) => row.flatMap((count, x) => (count ? [{ x, y, count }] : [])));
  const most = Math.max(...counts.flat());
  const widest = 280 / Math.max(counts.length, counts[0].length, 5);
  const marker = colouredBy(cells.map(({ x, y }) => data.bins.hundredths[edge][y][x] / 100), 1);
  const trace = {
    mode: "markers",
    x: cells.map(({ x }) => x),
    y: cells.map(({ y }) => y),
    marker: { ...marker, size: cells.map(({ count }) => widest * Math.sqrt(count / most)), opacity: 1 },
    hovertext: cells.map(({ count }) => counted(count, "row")),
    hoverinfo: "text",
  };
  return [trace, data.ends[edge].map(binnedAxis), `A circle's area is its number of rows. ${COLOURS} ${binsCaption()}`];
}

function sharePicture(edge) {
  const turned = !data.categories.includes(data.ends[edge][0]);
  const stored = data.bins.counts[edge];
  const counts = turned ? stored[0].map((_, x) => stored.map((row) => row[x])) : stored;
  const totals = counts[0].map((_, x) => counts.reduce((sum, row) => sum + row[x], 0));
  const trace = {
    type: "heatmap",
    z: counts.map((row) => row.map((count, x) => count / (totals[x] || 1))),
    zmin: 0,
    colorscale: [[0, "#ffffff"], [1, data.signColours[0]]],
    colorbar: { title: { text: "share within each column", side: "right" }, thickness: 12 },
    hoverinfo: "skip",
  };
  const ends = turned ? [...data.ends[edge]].reverse() : data.ends[edge];
  return [trace, ends.map(binnedAxis), `How one column is distributed within each level of the other. ${binsCaption()}`];
}

function choose(edge) {
  rows[state.chosen]?.classList.remove("chosen");
  rows[edge]?.classList.add("chosen");
  state.chosen = edge;
  const [source, target] = data.ends[edge];
  const [weight, low, high] = data.weights[edge].map((value) => value.toFixed(2));
  const hasCategory = data.ends[edge].some((node) => data.categories.includes(node));
  const varies = data.signs[edge] || hasCategory ? "" : " Its sign varies, so the weight is only an average.";
  const [trace, [xaxis, yaxis], caption] = (hasCategory ? sharePicture : data.dots ? dotPicture : binPicture)(edge);
  byId("pair").textContent = `${data.names[source]} and ${data.names[target]}`;
  byId("weight").textContent = `Weight ${weight} (95% interval ${low} to ${high}).${varies}`;
  byId("caption").textContent = caption;
  return Plotly.react("scatter", [trace], { xaxis, yaxis, margin: { l: 10, r: 0, t: 10, b: 10 }, font: FONT }, CONFIG);
}

// Plotly reports clicks on points only, so the nearest node or line is found here.
function clicked(event) {
  const box = network.getBoundingClientRect();
  const { xaxis, yaxis } = network.layout;
  const pixel = (node) => [
    box.left + ((data.x[node] - xaxis.range[0]) / (xaxis.range[1] - xaxis.range[0])) * box.width - event.clientX,
    box.bottom - ((data.y[node] - yaxis.range[0]) / (yaxis.range[1] - yaxis.range[0])) * box.height - event.clientY,
  ];
  const toLine = (edge) => {
    const [[x, y], [u, v]] = data.ends[edge].map(pixel);
    const along = Math.min(Math.max((x * (x - u) + y * (y - v)) / ((x - u) ** 2 + (y - v) ** 2), 0), 1);
    return Math.hypot(x + along * (u - x), y + along * (v - y));
  };
  const nearest = (items, distance, reach) =>
    items.reduce(([best, least], item) => (distance(item) < least ? [item, distance(item)] : [best, least]), [null, reach])[0];
  const node = nearest(linked, (each) => Math.hypot(...pixel(each)), Math.min(pixelsPerUnit() / 4, 12));
  const edge = nearest(state.shown, toLine, 8);
  if (node !== null) {
    byId("search").value = data.names[node];
    filter();
  } else if (edge !== null) {
    choose(edge);
  }
  redraw();
}

function sortBy(heading) {
  const column = heading.cellIndex;
  const text = (row) => row.cells[column].textContent;
  const numeric = column > 1 && !Number.isNaN(parseFloat(text(rows[0])));
  const order = heading.getAttribute("aria-sort");
  const falling = order ? order === "ascending" : numeric;
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", falling ? "descending" : "ascending");
  const collator = new Intl.Collator("en", { numeric: true });
  const compare = numeric ? (a, b) => parseFloat(a) - parseFloat(b) : collator.compare;
  const keys = rows.map(text);
  state.order.sort((a, b) => (falling ? compare(keys[b], keys[a]) : compare(keys[a], keys[b])) || a - b);
  list();
}

async function start() {
  byId("still")?.remove();
  byId("explorer").hidden = false;
  table.classList.add("live");
  for (const heading of table.tHead.rows[0].cells) {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    heading.append(button);
    heading.addEventListener("click", () => sortBy(heading));
  }
  rows.forEach((row, edge) => {
    const pick = () => {
      choose(edge);
      redraw();
      byId("scatter").scrollIntoView({ block: "nearest" });
    };
    row.tabIndex = 0;
    row.addEventListener("click", pick);
    row.addEventListener("keydown", (event) => event.key === "Enter" && pick());
  });
  for (const { input, values } of sliders) {
    input.max = values.reduce((a, b) => Math.max(a, b));
    input.value = input.min = values.reduce((a, b) => Math.min(a, b));
    input.parentElement.hidden = input.min === input.max;
    input.addEventListener("input", () => (filter(), redraw()));
  }
  byId("search").addEventListener("input", search);
  byId("more").addEventListener("click", () => {
    state.listed = Infinity;
    list();
  });
  byId("reset").addEventListener("click", () => {
    byId("search").value = "";
    for (const { input } of sliders) input.value = input.min;
    search();
  });
  await Promise.all([search(), choose(0)]);
  network.on("plotly_relayout", redraw);
  network.addEventListener("click", clicked);
  document.body.dataset.ready = "true";
}

start();
