// Line charts in SVG. Text only ever enters the page as text nodes.
const PALETTE = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#000000", "#D55E00"];
const ALARM = "#D55E00";
const PAST = "#8b96a1";
const DAY_MS = 864e5;
const SVG = document.createRange().createContextualFragment("<svg></svg>").firstChild.namespaceURI;

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) => fill(document.createElementNS(SVG, tag), attributes, children);
const label = (x, y, words, anchor = "middle", more = {}) =>
  svg("text", { x, y, "text-anchor": anchor, ...more }, words);
const known = (value) => value !== null && value !== undefined;
const extent = (values) =>
  values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);

function short(value, digits = 3) {
  const number = Number(value.toPrecision(digits));
  if (number && Math.abs(number) < 1e-4) return number.toExponential();
  return number.toLocaleString("en", { maximumFractionDigits: 9 });
}

function card(title, note, ...content) {
  return html("figure", {}, html("figcaption", {}, title, html("span", {}, note)), ...content);
}

function ticks(low, high, kind) {
  if (kind === "log") {
    const all = [0, 1, 2, 3, 4, 5, 6, 7, 8].flatMap((power) => (high > 100 * low ? [1] : [1, 2, 5]).map((m) => m * 10 ** power));
    const inside = all.filter((v) => v >= low && v <= high);
    if (inside.length > 1) return inside;
  }
  const rough = (high - low) / (kind === "time" ? 3.5 : 4.5);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].map((m) => m * power).find((s) => s >= rough * 0.8);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step + 0);
}

function padded([low, high], share) {
  const margin = (high - low) * share || Math.abs(high) * 1e-4 || 1;
  return [low - margin, high + margin];
}

// lines: {x, y, name, colour, dashed, points, low, high}; marks: {x, title, alarm}
function chart({ title, note = "", xLabel, yLabel, xKind, lines, marks = [] }) {
  const box = { left: 62, right: 392, top: 8, bottom: 176 };
  const ys = lines.flatMap((line) => [...line.y, ...(line.low || []), ...(line.high || [])]).filter(known);
  if (!ys.length) return card(title, note, html("p", {}, "No data."));
  const warp = xKind === "log" ? Math.log : (v) => v;
  const [x0, x1] = padded(extent(lines.flatMap((line) => line.x).map(warp)), 0.03);
  const [y0, y1] = padded(extent(ys), 0.06);
  const X = (v) => +(box.left + ((warp(v) - x0) / (x1 - x0)) * (box.right - box.left)).toFixed(1);
  const Y = (v) => +(box.bottom - ((v - y0) / (y1 - y0)) * (box.bottom - box.top)).toFixed(1);
  const plot = svg("svg", { viewBox: "0 0 410 212", role: "img", "aria-label": title });

  for (const v of ticks(y0, y1)) {
    const rule = { x1: box.left, x2: box.right, y1: Y(v), y2: Y(v), stroke: v ? "#e4e8ec" : "#9aa5b0" };
    plot.append(svg("line", rule), label(box.left - 5, Y(v) + 4, short(v, 6), "end"));
  }
  for (const v of ticks(...(xKind === "log" ? [x0, x1].map(Math.exp) : [x0, x1]), xKind)) {
    const stamp = xKind === "time" && new Date(v * DAY_MS).toISOString().replace("T", " ");
    const words = !stamp ? short(v, 6) : x1 - x0 > 3 ? stamp.slice(0, 10) : stamp.slice(5, 16);
    plot.append(svg("line", { x1: X(v), x2: X(v), y1: box.top, y2: box.bottom + 3, stroke: "#e4e8ec" }));
    const room = box.right + 18 - 3 * words.length; // so that the last one is not cut off
    plot.append(label(Math.min(X(v), room), box.bottom + 15, words));
  }
  plot.append(label((box.left + box.right) / 2, 208, xLabel));
  plot.append(label(-(box.top + box.bottom) / 2, 11, yLabel, "middle", { transform: "rotate(-90)" }));

  const colourOf = (line) => line.colour || PALETTE[lines.indexOf(line) % PALETTE.length];
  for (const line of lines) {
    const colour = colourOf(line);
    const places = line.x.map((_, n) => n).filter((n) => known(line.y[n]));
    const trace = (values) => places.map((n) => `${X(line.x[n])},${Y(values[n])}`);
    const sparse = line.points || places.length === 1;
    if (line.low && sparse) {
      for (const n of places) {
        const x = X(line.x[n]);
        plot.append(svg("line", { x1: x, x2: x, y1: Y(line.low[n]), y2: Y(line.high[n]), stroke: colour }));
      }
    } else if (line.low) {
      const points = [...trace(line.low), ...trace(line.high).reverse()].join(" ");
      plot.append(svg("polygon", { points, fill: colour, opacity: 0.2 }));
    }
    if (sparse) {
      for (const n of places) plot.append(svg("circle", { cx: X(line.x[n]), cy: Y(line.y[n]), r: 2.6, fill: colour }));
    } else {
      const style = { stroke: colour, "stroke-width": 1.5, "stroke-dasharray": line.dashed ? "3 4" : "none" };
      plot.append(svg("polyline", { points: trace(line.y).join(" "), fill: "none", ...style }));
    }
  }
  for (const mark of marks.filter((each) => each.x >= x0 && each.x <= x1)) {
    const x = X(mark.x);
    const style = mark.alarm ? { stroke: mark.resolved ? PAST : ALARM } : { stroke: "#1c2530", "stroke-dasharray": "4 4" };
    plot.append(svg("line", { x1: x, x2: x, y1: box.top, y2: box.bottom, ...style }, svg("title", {}, mark.title)));
    if (mark.alarm) plot.append(label(x, box.top + 3, mark.resolved ? "△" : "▲", "middle", { fill: mark.resolved ? PAST : ALARM }));
  }
  const legend = lines.filter((line) => line.name).map((line) =>
    html("span", {}, html("i", { style: `background:${colourOf(line)}` }), line.name));
  return card(title, note, plot, html("div", { class: "legend" }, ...legend));
}
