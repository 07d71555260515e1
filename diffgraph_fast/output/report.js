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

function unpacker({ low, step, codes }) {
  const bytes = atob(codes);
  return (column) =>
    Array.from({ length: data.rows }, (_, row) => {
      const at = 2 * (column * data.rows + row);
      const code = bytes.charCodeAt(at) + 256 * bytes.charCodeAt(at + 1);
      return code === 65535 ? NaN : low[column] + code * step[column];
    });
}
const columnValues = unpacker(data.values);
const localStrengths = unpacker(data.local);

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
  const least = Number(byId("confidence").value);
  const found = (test) => data.names.flatMap((name, node) => (test(name.toLowerCase()) ? [node] : []));
  const exact = found((name) => name === query);
  const nodes = exact.length ? exact : found((name) => name.includes(query));
  state.matches = query ? new Set(nodes) : null;
  const passes = data.ends.map(
    (ends, edge) => data.confidences[edge] >= least && (!query || ends.some((node) => state.matches.has(node))),
  );
  state.shown = passes.flatMap((passed, edge) => (passed ? [edge] : []));
  state.listed = PAGE_ROWS;
  list();
  byId("least").textContent = least.toFixed(3);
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

// A box for each level or, between two categories, the shares of one's levels within each level of the other.
function categoryPlot(ends) {
  const [group, other] = data.levels[ends[0]] ? ends : [...ends].reverse();
  const [codes, values] = [group, other].map((node) => columnValues(data.places[node]));
  const within = data.levels[group].map((_, code) => values.filter((value, row) => codes[row] === code && Number.isFinite(value)));
  const ticks = (node) => ({ tickvals: data.levels[node].map((_, code) => code), ticktext: data.levels[node].map(brief) });
  const axis = (node) => ({ title: { text: brief(data.names[node]) }, zeroline: false, automargin: true, ...(data.levels[node] && ticks(node)) });
  const layout = { xaxis: axis(group), yaxis: axis(other), margin: { l: 10, r: 0, t: 10, b: 10 }, font: FONT, showlegend: false };
  const box = (y, code) => ({ type: "box", y, x0: code, boxpoints: false, line: { color: data.signColours[0] }, hoverinfo: "skip" });
  const shares = () => ({
    type: "heatmap",
    z: data.levels[other].map((_, code) => within.map((own) => own.filter((value) => value === code).length / own.length)),
    zmin: 0,
    colorscale: [[0, "#ffffff"], [1, data.signColours[0]]],
    colorbar: { title: { text: "share within each column", side: "right" }, thickness: 12 },
    hoverinfo: "skip",
  });
  return Plotly.react("scatter", data.levels[other] ? [shares()] : within.map(box), layout, CONFIG);
}

function choose(edge) {
  rows[state.chosen]?.classList.remove("chosen");
  rows[edge]?.classList.add("chosen");
  state.chosen = edge;
  const [source, target] = data.ends[edge];
  const [weight, low, high] = data.weights[edge].map((value) => value.toFixed(2));
  const hasCategory = source in data.levels || target in data.levels;
  byId("dots").hidden = hasCategory;
  const varies = data.signs[edge] || hasCategory ? "" : " Its sign varies, so the weight is only an average.";
  byId("pair").textContent = `${data.names[source]} and ${data.names[target]}`;
  byId("weight").textContent = `Weight ${weight} (95% interval ${low} to ${high}).${varies}`;
  if (hasCategory) return categoryPlot([source, target]);
  const color = localStrengths(edge);
  const sizes = color.filter(Number.isFinite).map(Math.abs).sort((a, b) => a - b);
  const limit = sizes[Math.floor(0.9 * sizes.length)] || 1;
  const marker = {
    color,
    cmin: -limit,
    cmax: limit,
    colorscale: [[0, data.signColours[-1]], [0.5, "#f0f0f0"], [1, data.signColours[1]]],
    colorbar: { title: { text: "local strength", side: "right" }, thickness: 12 },
    size: 6,
    line: { color: "#7b8794", width: 0.3 },
  };
  const x = spread(columnValues(data.places[source]), 0.7548777);
  const y = spread(columnValues(data.places[target]), 0.5698403);
  const axis = (node) => ({ title: { text: brief(data.names[node]) }, zeroline: false, automargin: true });
  const layout = { xaxis: axis(source), yaxis: axis(target), margin: { l: 10, r: 0, t: 10, b: 10 }, font: FONT };
  return Plotly.react("scatter", [{ mode: "markers", x, y, marker, hoverinfo: "skip" }], layout, CONFIG);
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
  const slider = byId("confidence");
  slider.value = slider.min = data.confidences.reduce((a, b) => Math.min(a, b));
  slider.parentElement.hidden = slider.min === "1";
  slider.addEventListener("input", () => (filter(), redraw()));
  byId("search").addEventListener("input", search);
  byId("more").addEventListener("click", () => {
    state.listed = Infinity;
    list();
  });
  byId("reset").addEventListener("click", () => {
    byId("search").value = "";
    slider.value = slider.min;
    search();
  });
  await Promise.all([search(), choose(0)]);
  network.on("plotly_relayout", redraw);
  network.addEventListener("click", clicked);
  document.body.dataset.ready = "true";
}

start();
