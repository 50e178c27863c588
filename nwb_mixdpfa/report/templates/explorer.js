// The page of `nwb-mixdpfa explore`. Plotly is given only what is in view, at the resolution of the screen.
// A "row" is a unit's place in the current epoch's tables, and a "unit" its place in data.ids.
"use strict";

const byId = id => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const plot = byId("plot");
const INK = data.colours.ink;
const MARKED = "#8a2be2"; // the unit that is kept
const MISSING = 65535;
const SHADES = [-0.3, 2.5]; // standard deviations, from white to black
const MOST_STACKED = 8; // trajectories
const PIXELS_PER_COLUMN = 1.5;
const DOUBLE_CLICK = 350; // milliseconds for which a click waits, since a redraw would swallow the second
const DASHES = { "--": "dash", "-.": "dashdot", ":": "dot" };
const FONT = { family: "system-ui, sans-serif", size: 12, color: INK };

const runs = data.raster.flatMap(track => track.runs);
const spans = [...runs, ...data.epochs.map(epoch => epoch.span)];
const WHOLE = spans.reduce(([low, high], span) => [Math.min(low, span[0]), Math.max(high, span[1])], spans[0]);
const FINEST = Math.min(...data.raster.map(track => track.width));
const state = { epoch: data.epochs[0], group: null, row: null, range: WHOLE, pointing: false };

// Numbers

async function unpack(table) {
  const text = atob(table.packed), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer()), size = planes.length / 2;
  const codes = new Uint16Array(size);
  for (let i = 0; i < size; i++) codes[i] = planes[i] | (planes[size + i] << 8);
  Object.assign(table, { codes, packed: null });
}

function rowOf(table, row) {
  const codes = table.codes.subarray(row * table.columns, (row + 1) * table.columns);
  return Array.from(codes, code => (code === MISSING ? null : table.low[row] + code * table.step[row]));
}

// Columns that cover the view, each a whole number of bins, so that panning does not make the picture shimmer.
function columnsInView(most = plot.clientWidth / PIXELS_PER_COLUMN) {
  const [from, to] = state.range, origin = runs[0][0];
  const step = FINEST * Math.ceil((to - from) / FINEST / most);
  const start = origin + Math.floor((from - origin) / step) * step;
  const size = Math.ceil((to - start) / step);
  return { start, step, size, centres: Array.from({ length: size }, (_, i) => start + (i + 0.5) * step), cache: new Map() };
}

// Which of a track's bins go into which column: a bin into that of its centre, and a wider one into all that it covers.
function pairsOf(track, view) {
  if (view.cache.has(track)) return view.cache.get(track);
  const pairs = [], end = view.start + view.size * view.step, wide = track.width > 1.001 * view.step;
  let offset = 0;
  for (const [from, to, size] of track.runs) {
    const last = Math.min(size, Math.ceil((end - from) / track.width));
    for (let bin = Math.max(0, Math.floor((view.start - from) / track.width)); bin < last; bin++) {
      const left = from + bin * track.width, right = Math.min(left + track.width, to);
      const place = time => (time - view.start) / view.step;
      const first = wide ? Math.round(place(left)) : Math.floor(place((left + right) / 2) + 1e-6);
      const stop = Math.min(view.size, wide ? Math.round(place(right)) : first + 1);
      for (let column = Math.max(first, 0); column < stop; column++) pairs.push(offset + bin, column);
    }
    offset += size;
  }
  view.cache.set(track, Int32Array.from(pairs));
  return view.cache.get(track);
}

// The mean in each column of some [track, row] sources, or null. With a period, the mean direction.
function inView(sources, view, period = null) {
  const [sums, sines, numbers] = [0, 0, 0].map(() => new Float64Array(view.size));
  let lowest = Infinity;
  for (const [track, row] of sources) {
    const pairs = pairsOf(track, view), codes = track.codes, base = row * track.columns;
    const low = track.low[row], step = track.step[row];
    lowest = Math.min(lowest, low);
    for (let i = 0; i < pairs.length; i += 2) {
      const code = codes[base + pairs[i]], column = pairs[i + 1];
      if (code === MISSING) continue;
      const value = low + code * step;
      sums[column] += period ? Math.cos((2 * Math.PI * value) / period) : value;
      if (period) sines[column] += Math.sin((2 * Math.PI * value) / period);
      numbers[column]++;
    }
  }
  const angle = i => (Math.atan2(sines[i], sums[i]) / (2 * Math.PI)) * period;
  const mean = i => (period ? lowest + ((((angle(i) - lowest) % period) + period) % period) : sums[i] / numbers[i]);
  return Array.from(numbers, (number, i) => (number ? mean(i) : null));
}

function rateOf(rows, view) {
  const units = rows.map(row => state.epoch.units[row]);
  const sources = data.raster.flatMap(track => units.map(unit => [track, track.units.indexOf(unit)]));
  return inView(sources.filter(([, row]) => row >= 0), view);
}

function standardised(values) {
  let n = 0, sum = 0, squares = 0;
  for (const value of values) if (value !== null) (n++, (sum += value), (squares += value * value));
  const mean = sum / n, spread = Math.sqrt(Math.max(squares / n - mean * mean, 0));
  return values.map(value => (value === null ? null : spread > 1e-9 ? (value - mean) / spread : 0));
}

// Text from a user's file is never markup: elements get it as text, and Plotly gets it escaped.

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function literal(text, longest = 60) {
  const letters = [...String(text)], half = Math.floor(longest / 2);
  const short = letters.length > longest ? [...letters.slice(0, half), "…", ...letters.slice(1 - half)] : letters;
  return short.join("").replace(/[&<>$%]/g, letter => `&#${letter.charCodeAt(0)};`);
}

const idOf = row => data.ids[state.epoch.units[row]];
const shownRows = () => state.group?.members ?? state.epoch.order;
const line = (x, y, color, more = {}) => ({ x, y, mode: "lines", line: { color, width: 1.1 }, hoverinfo: "skip", ...more });

// The panels of the figure. Each has a weight for its height, its axis, and its traces, shapes and notes.

function bandsPanel() {
  const bands = [...data.bands, ...state.epoch.bands], lanes = [...new Set(bands.map(band => band.lane))];
  const [from, to] = state.range, notes = [];
  const traces = bands.map(band => {
    const visible = band.spans.filter(([start, stop]) => stop > from && start < to), y = lanes.indexOf(band.lane);
    for (const [start, stop] of band.lane === "trials" ? [] : visible) {
      const [left, right] = [Math.max(start, from), Math.min(stop, to)];
      const room = (((right - left) / (to - from)) * plot.clientWidth) / 9;
      if (room >= 5) notes.push({ x: (left + right) / 2, y, text: literal(band.name, room), font: { size: 11 } });
    }
    return {
      type: "bar", orientation: "h", width: 0.85, y: visible.map(() => y), hoverinfo: "text", hovertext: literal(band.name),
      base: visible.map(span => span[0]), x: visible.map(span => span[1] - span[0]),
      marker: { color: band.colour, line: { color: "#fff", width: visible.length < 40 ? 1 : 0 } },
    };
  });
  const axis = { range: [lanes.length - 0.5, -0.5], tickvals: lanes.map((_, i) => i), ticktext: lanes };
  return { weight: 0.22 * lanes.length, axis, traces, notes };
}

function curvePanel(title, traces, weight = 0.8) {
  const note = { xref: "x domain", x: 0, xanchor: "left", y: 1, yanchor: "bottom", inDomain: true, text: title, borderpad: 0 };
  return { weight, gap: true, axis: { nticks: 4, showline: true }, traces, notes: [note] };
}

function behaviourPanel(series, view) {
  const values = inView(series.tracks.map(track => [track, 0]), view, series.period);
  const dots = series.period ? { mode: "markers", marker: { color: INK, size: 2 } } : {};
  return curvePanel(literal(series.name + (series.unit ? ` (${series.unit})` : "")), [line(view.centres, values, INK, dots)], 0.6);
}

function rasterPanel(view) {
  const rows = shownRows(), shapes = [], notes = [], places = new Map(rows.map((row, place) => [row, place]));
  const kinds = [...new Set(state.epoch.groups.map(group => group.kind))];
  const across = { xref: "x domain", x0: 0, x1: 1 }, strips = [];
  for (const group of state.epoch.groups) {
    const own = group.members.filter(row => places.has(row)).map(row => places.get(row)).sort((a, b) => a - b);
    const firsts = own.filter((place, i) => own[i - 1] !== place - 1), lasts = own.filter((place, i) => own[i + 1] !== place + 1);
    const x = kinds.indexOf(group.kind);
    firsts.forEach((first, i) => {
      const size = lasts[i] - first + 1, tall = size > rows.length / 36;
      strips.push({ x, base: first - 0.5, size, group, text: tall && group.label >= 0 ? String(group.label) : "" });
      if (x === 0 && first && size > rows.length / 150) shapes.push({ type: "line", ...across, y0: first - 0.5, y1: first - 0.5, line: { color: INK, width: 0.5 } });
    });
  }
  if (places.has(state.row)) {
    const y = places.get(state.row);
    shapes.push({ type: "rect", ...across, y0: y - 0.5, y1: y + 0.5, line: { color: MARKED, width: 1.2 } });
    notes.push({ xref: "x domain", x: 1, xanchor: "left", y, text: "◀", font: { color: MARKED } });
  }
  shapes.push({ type: "rect", ...across, y0: -0.5, y1: rows.length - 0.5, layer: "below", fillcolor: data.colours.unobserved, line: { width: 0 } });
  const image = {
    type: "heatmap", name: "raster", z: rows.map(row => standardised(rateOf([row], view))), x0: view.centres[0], dx: view.step,
    zmin: SHADES[0], zmax: SHADES[1], colorscale: [[0, "#fff"], [1, "#000"]], showscale: false, hoverinfo: "none",
  };
  const bars = {
    type: "bar", name: "strips", xaxis: "x2", x: strips.map(s => s.x), base: strips.map(s => s.base), y: strips.map(s => s.size),
    width: 0.9, marker: { color: strips.map(s => s.group.colour), line: { width: 0 } }, text: strips.map(s => s.text),
    textposition: "inside", insidetextanchor: "middle", textangle: 0, constraintext: "none", textfont: { size: 10 },
    hoverinfo: "text", hovertext: strips.map(s => s.group.title), customdata: strips.map(s => state.epoch.groups.indexOf(s.group)),
  };
  const named = rows.length <= 40 ? rows : [];
  const axis = { range: [rows.length - 0.5, -0.5], anchor: "x2", tickvals: named.map((_, i) => i), ticktext: named.map(row => literal(idOf(row), 10)), tickfont: { size: 10 } };
  return { weight: 5, axis, traces: [image, bars], shapes, notes, kinds };
}

function trajectoriesPanel(view) {
  const { epoch, group } = state, path = row => inView([[epoch.paths, row]], view);
  if (group && !group.curves.length) {
    return curvePanel(`${group.title}: the members' mean ${data.rate}`, [line(view.centres, rateOf(group.members, view), INK)], 1.2);
  }
  if (group) {
    const greys = ["#1a1a1a", "#696969", "#b8b8b8"], factors = group.curves.length > 1 ? ", and factors in grey" : "";
    const traces = group.curves.map((row, i) => line(view.centres, path(row), i ? greys[i - 1] : group.colour));
    return curvePanel(`${group.title}: baseline${factors} (log rate)`, traces.reverse(), 1.4);
  }
  const all = epoch.groups.filter(own => own.curves.length), stacked = all.slice(0, MOST_STACKED);
  if (!all.length) return null;
  const traces = stacked.map((own, i) => line(view.centres, standardised(path(own.curves[own.strongest])).map(z => (z === null ? z : z / 5 - i)), own.colour));
  const which = all.length > stacked.length ? ` of the first ${stacked.length} of ${all.length}` : "";
  const what = stacked.some(own => own.curves.length > 1) ? "The strongest trajectory" : "The trajectory";
  const panel = curvePanel(`${what} of each${which}, on its own scale`, traces, 0.4 + 0.25 * stacked.length);
  panel.axis = { range: [0.3 - stacked.length, 0.9], tickvals: stacked.map((_, i) => -i), ticktext: stacked.map(own => own.title.toLowerCase()) };
  return panel;
}

function drawFigure() {
  const view = columnsInView(), raster = rasterPanel(view);
  const unit = state.row === null ? null : curvePanel(`Unit ${literal(idOf(state.row))}: ${data.rate}`, [line(view.centres, rateOf([state.row], view), MARKED)]);
  const panels = [bandsPanel(), ...data.behaviour.map(series => behaviourPanel(series, view)), raster, trajectoriesPanel(view), unit].filter(Boolean);
  const gaps = panels.map((panel, i) => (i ? (panel.gap ? 22 : 8) / plot.clientHeight : 0));
  const sum = numbers => numbers.reduce((a, b) => a + b), scale = (1 - sum(gaps)) / sum(panels.map(panel => panel.weight));
  const left = (22 * raster.kinds.length) / plot.clientWidth, traces = [];
  const layout = {
    font: FONT, margin: { l: 62, r: 22, t: 28, b: 44 }, showlegend: false, barmode: "overlay", hovermode: "closest",
    dragmode: plot.layout?.dragmode ?? "zoom", shapes: [], annotations: [],
    xaxis: { domain: [left + 0.003, 1], range: [...state.range], title: { text: data.axis }, ticks: "outside", showgrid: false, zeroline: false, exponentformat: "none" },
    xaxis2: { domain: [0, left], range: [-0.5, raster.kinds.length - 0.5], fixedrange: true, visible: false },
  };
  let top = 1;
  panels.forEach((panel, i) => {
    const number = i ? i + 1 : "", y = `y${number}`, bottom = (top -= gaps[i]) - scale * panel.weight;
    layout[`yaxis${number}`] = { domain: [Math.max(bottom, 0), top], type: "linear", fixedrange: true, showgrid: false, zeroline: false, automargin: true, ...panel.axis };
    traces.push(...panel.traces.map(trace => ({ ...trace, yaxis: y })));
    layout.shapes.push(...(panel.shapes ?? []).map(shape => ({ ...shape, yref: y })));
    layout.annotations.push(...panel.notes.map(({ inDomain, ...note }) => ({ showarrow: false, yref: inDomain ? `${y} domain` : y, ...note })));
    layout.xaxis.anchor = y;
    if (panel === raster) layout.xaxis2.anchor = y;
    top = bottom;
  });
  const digits = Math.max(0, 1 - Math.floor(Math.log10(FINEST)));
  [byId("from").value, byId("to").value] = state.range.map(time => +time.toFixed(digits));
  byId("resolution").textContent = `A column is ${+view.step.toPrecision(3)} ${data.axis === "bin" ? (view.step > 1 ? "bins" : "bin") : "s"}.`;
  const buttons = [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "toImage"]];
  return Plotly.react(plot, traces, layout, { scrollZoom: true, doubleClick: "autosize", showTips: false, displaylogo: false, modeBarButtons: buttons });
}

// The side

// Fill a section with some elements, and then the mean responses of some rows.
function fill(section, children, rows) {
  section.querySelectorAll(".js-plotly-plot").forEach(Plotly.purge);
  section.replaceChildren(...children);
  for (const response of rows ? state.epoch.responses : []) {
    const all = rows.map(row => rowOf(response, row)), size = response.places.length;
    const mean = i => all.map(own => own[i]).filter(value => value !== null).reduce((total, value, _, seen) => total + value / seen.length, null);
    const named = typeof response.places[0] === "string", x = named ? response.places.map(place => literal(place, 12)) : response.places;
    const traces = response.curves.map((curve, k) => ({
      x, y: x.map((_, i) => mean(k * size + i)), name: literal(curve.name, 20), mode: named || size === 1 ? "markers" : "lines",
      line: { color: curve.colour, width: 1.5, dash: DASHES[curve.dash] }, marker: { color: curve.colour },
    }));
    smallPlot(section, response.title, response.axis, traces, named);
  }
}

function smallPlot(section, title, axis, traces, named = false) {
  const figure = element("div"), keyed = traces.length > 1;
  section.append(element("h3", {}, title), figure);
  Plotly.newPlot(figure, traces, {
    font: { ...FONT, size: 11 }, height: keyed ? Math.max(150, 19 * traces.length) : 140, margin: { l: 45, r: 5, t: 4, b: 36 }, showlegend: keyed,
    xaxis: { title: { text: literal(axis, 36) }, type: named ? "category" : "linear", showgrid: false, zerolinecolor: "#ccc", showline: true },
    yaxis: { title: { text: data.rate }, showgrid: false, zeroline: false, showline: true },
  }, { staticPlot: true });
}

function showUnit(row) {
  if (row === null) return fill(byId("unit"), [element("p", { className: "quiet" }, "Point at a row to see its unit, and click to keep it.")]);
  const facts = Object.entries(state.epoch.facts[row]).flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]);
  fill(byId("unit"), [element("h2", {}, `Unit ${idOf(row)}`), element("dl", {}, ...facts)], [row]);
  if (state.epoch.responses.length || row === state.row) return;
  const view = columnsInView(200);
  smallPlot(byId("unit"), "In the time shown", data.axis, [line(view.centres, rateOf([row], view), MARKED)]);
}

function showCard() {
  const { epoch, group } = state;
  if (!group) return fill(byId("card"), [element("p", {}, epoch.found)]);
  const facts = element("ul", {}, ...group.facts.map(fact => element("li", {}, fact)));
  fill(byId("card"), [element("h2", {}, group.title), element("p", { className: "quiet" }, group.about), facts], group.members);
  const member = row => element("button", { title: epoch.areas[row], onclick: () => update({ row }) }, idOf(row));
  byId("card").append(element("h3", {}, "Members, in the raster's order"), element("div", { id: "members", className: "chips" }, ...group.members.map(member)));
}

function showChoices() {
  const chip = (group, text) => {
    const button = element("button", { title: group?.title ?? "All units", onclick: () => choose(group) }, text);
    button.setAttribute("aria-pressed", group === state.group);
    button.style.borderLeftColor = group?.colour ?? INK;
    return button;
  };
  const kinds = [...new Set(state.epoch.groups.map(group => group.kind))];
  byId("groups").replaceChildren(...kinds.flatMap((kind, i) => {
    const chips = state.epoch.groups.filter(group => group.kind === kind).map(group => chip(group, group.label < 0 ? "unclustered" : group.label));
    return [element("h3", {}, `Choose ${kind === "assembly" ? "an" : "a"} ${kind}`), element("div", { className: "chips" }, ...(i ? [] : [chip(null, "all")]), ...chips)];
  }));
}

// What the reader does

function update(changes) {
  Object.assign(state, changes, { pointing: false });
  byId("epoch").selectedIndex = data.epochs.indexOf(state.epoch);
  byId("message").textContent = "";
  if ("group" in changes) (showChoices(), showCard());
  if ("row" in changes) showUnit(state.row);
  return drawFigure();
}

function choose(group) {
  update({ group, row: !group || group.members.includes(state.row) ? state.row : null });
}

function zoom([from, to]) {
  const length = Math.min(Math.max(to - from, 4 * FINEST), WHOLE[1] - WHOLE[0]);
  const start = Math.min(Math.max(from, WHOLE[0]), WHOLE[1] - length);
  update({ range: Number.isFinite(start) && to > from ? [start, start + length] : state.range });
}

function search(text) {
  const unit = data.ids.indexOf(data.ids.includes(text) ? text : text.trim());
  const epoch = [state.epoch, ...data.epochs].find(own => own.units.includes(unit));
  if (!epoch) return (byId("message").textContent = text.trim() && `No unit ${text.trim()} was fitted.`);
  const row = epoch.units.indexOf(unit);
  update({ epoch, row, group: epoch === state.epoch && shownRows().includes(row) ? state.group : null });
}

// Run only the last of several quick calls.
function calmed(action, milliseconds) {
  let timer;
  return (...values) => (clearTimeout(timer), (timer = setTimeout(action, milliseconds, ...values)));
}

async function start() {
  const ofEpochs = data.epochs.flatMap(epoch => [epoch.paths, ...epoch.responses]);
  await Promise.all([...data.raster, ...data.behaviour.flatMap(series => series.tracks), ...ofEpochs].map(unpack));
  byId("epoch").append(...data.epochs.map(epoch => element("option", {}, epoch.name)));
  byId("epoch").parentNode.hidden = data.epochs.length < 2;
  byId("ids").append(...data.ids.map(value => element("option", { value })));
  await update({ group: null, row: null });

  const pointed = ({ points: [point] }) => (point.data.name === "raster" ? shownRows()[Math.round(point.y)] : null);
  // After a redraw Plotly reports what lies under a resting pointer, which must not replace a unit that was typed.
  plot.addEventListener("mousemove", () => (state.pointing = true), true);
  const point = calmed(row => showUnit((state.pointing ? row : null) ?? state.row), 40);
  plot.on("plotly_hover", event => point(pointed(event)));
  plot.on("plotly_unhover", () => point(null));
  const click = calmed(action => action?.(), DOUBLE_CLICK);
  plot.on("plotly_doubleclick", () => click(null));
  plot.on("plotly_click", event => {
    const [{ data: trace, customdata }] = event.points, row = pointed(event);
    if (trace.name === "strips") click(() => choose(state.epoch.groups[customdata]));
    else if (row !== null) click(() => update({ row: row === state.row ? null : row }));
  });
  plot.on("plotly_relayout", changes => {
    if (changes["xaxis.autorange"]) zoom(WHOLE);
    else if (Object.keys(changes).some(key => key.startsWith("xaxis.range"))) zoom(plot.layout.xaxis.range);
  });
  addEventListener("resize", calmed(() => Plotly.Plots.resize(plot).then(drawFigure), 100));
  byId("epoch").onchange = ({ target }) => {
    const epoch = data.epochs[target.selectedIndex], row = epoch.units.indexOf(state.epoch.units[state.row]);
    update({ epoch, group: null, row: row < 0 ? null : row });
  };
  byId("from").onchange = byId("to").onchange = () => zoom([byId("from").valueAsNumber, byId("to").valueAsNumber]);
  byId("whole").onclick = () => zoom(WHOLE);
  byId("fitted").onclick = () => zoom(state.epoch.span);
  byId("find").onsubmit = event => (event.preventDefault(), search(byId("search").value));
  byId("search").oninput = ({ target }) => data.ids.includes(target.value) && search(target.value);
  document.body.dataset.ready = "yes";
}

start().catch(error => plot.append(`This page could not be drawn (${error.message}). Open it in a current browser.`));
