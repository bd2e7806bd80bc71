// The overview and the page of one unit; the address's fragment chooses between them.
const DATA = JSON.parse(document.getElementById("data").textContent);
const TITLES = {
  position: "Position offset", colour_slope: "Offset against bp_rp", magnitude_slope: "Offset against magnitude",
  width: "Change in width", asymmetry: "Change in asymmetry", kurtosis: "Change in kurtosis",
  chi2: "Reduced chi-square", rejected: "Share rejected",
};
const AXES = {
  phase: "pixel phase (pixels)", temperature: "temperature (K)", magnitude: "magnitude (mag)",
  ac_position: "across-scan position (pixels)",
};
const [ANGLE, PER_UAS] = DATA.angle; // pixels, where the instrument's scale is unknown
const inAngle = (values) => values.map((value) => (known(value) ? value * PER_UAS : null));
const scaled = (line) => ({ ...line, y: inAngle(line.y), ...(line.low && { low: inAngle(line.low), high: inAngle(line.high) }) });
const dayOf = (time) => Date.parse(time) / DAY_MS;
const cards = (...figures) => html("div", { class: "cards" }, ...figures);
const heading = (words, note = "") => html("h2", {}, words, html("small", {}, note));

function unitName(key) {
  const [telescope, row, strip] = key.split("-");
  return `Telescope ${telescope}, row ${row}, strip ${strip}`;
}

function timeCharts(keys, linesOf) {
  const marks = new Map();
  for (const alarm of keys.flatMap((key) => DATA.units[key].alarms)) {
    marks.set(`alarm ${alarm.time}`, { x: dayOf(alarm.time), title: alarm.kind, alarm: true, resolved: alarm.resolved });
  }
  for (const time of keys.flatMap((key) => DATA.units[key].intervals.flat()).filter(known)) {
    marks.set(time, { x: dayOf(time), title: `Interval boundary, ${time}` });
  }
  return Object.entries(DATA.measures).flatMap(([measure, unit]) => {
    const lines = linesOf(measure).filter((line) => line.x.length).map((line) => (unit.includes("µas") ? scaled(line) : line));
    if (!lines.some((line) => line.y.some(known))) return [];
    return [chart({
      title: TITLES[measure], xLabel: "date (UTC)", yLabel: unit.replace("µas", ANGLE) || "ratio", xKind: "time", lines,
      marks: [...marks.values()],
    })];
  });
}

function telescopeLine(telescope, measure, past) {
  const byDay = new Map();
  for (const [key, { series }] of Object.entries(DATA.units)) {
    if (!series || !key.startsWith(`${telescope}-`)) continue;
    const superseded = new Set(series.superseded);
    series.day.forEach((day, n) => {
      if (!known(series[measure][n]) || superseded.has(n) !== past) return;
      if (!byDay.has(day)) byDay.set(day, []);
      byDay.get(day).push(series[measure][n]);
    });
  }
  const x = [...byDay.keys()].sort((a, b) => a - b);
  const sorted = x.map((day) => byDay.get(day).sort((a, b) => a - b));
  const at = (share) => sorted.map((values) => values[Math.round(share * (values.length - 1))]);
  const style = past ? { colour: PAST, points: true } : { colour: PALETTE[(telescope - 1) % PALETTE.length], name: `Telescope ${telescope}` };
  return { x, y: at(0.5), low: at(0), high: at(1), ...style };
}

function courseCharts({ telescope, day, shift, width, events }) {
  const line = ([low, y, high]) => ({ x: day, low, y, high, colour: PALETTE[(telescope - 1) % PALETTE.length] });
  const common = { xLabel: "date (UTC)", xKind: "time", marks: events };
  return [
    chart({ ...common, title: `Telescope ${telescope}: width`, yLabel: "change in FWHM (%)", lines: [line(width)] }),
    chart({ ...common, title: `Telescope ${telescope}: shift`, yLabel: ANGLE, lines: [scaled(line(shift))] }),
  ];
}

function drawOverview() {
  document.getElementById("courses")?.append(...DATA.courses.flatMap(courseCharts));
  const recent = (measure) => ({
    valueOf: (unit) => unit.series?.recent[measure]?.[0], errorOf: (unit) => unit.series?.recent[measure]?.[1], signed: true,
  });
  const stored = (name) => (unit) => unit.maps[name];
  const latest = `since any change, up to ${DATA.recent} periods`;
  document.getElementById("maps")?.append(...[
    { title: "Drift in position", note: latest, unit: "µas", ...recent("position") },
    { title: "Drift in width", note: latest, unit: "ppm", ...recent("width") },
    { title: "Uncertainty", note: "that the bank adds to a position", unit: "µas", valueOf: stored("uncertainty") },
    { title: "Cost of the templates", note: "used in place of the signals", unit: "µas", valueOf: stored("cost"), least: 0.1 },
    { title: "Chromaticity", note: "coolest minus hottest", unit: "µas", valueOf: stored("chromaticity"), signed: true },
    { title: "Star count", note: "in the newest interval", unit: "windows", valueOf: stored("stars") },
  ].filter((map) => Object.values(DATA.units).some((unit) => (map.valueOf(unit) ?? null) !== null))
    .map((map) => focalPlaneMap(DATA, map)));
  document.getElementById("series")?.append(...timeCharts(Object.keys(DATA.units),
    (measure) => DATA.telescopes.flatMap((_, n) => [true, false].map((past) => telescopeLine(n + 1, measure, past)))));
}

function withErrors(x, y, errors, more) {
  const edge = (sign) => y.map((value, n) => (known(value) ? value + sign * errors[n] : null));
  return { x, y, low: edge(-1), high: edge(1), ...more };
}

function profileCharts(unit) {
  const colours = [PALETTE[6], PALETTE[2], PALETTE[0]];
  const curves = (all, more = {}) => all.map((y, n) =>
    ({ x: unit.x, y, colour: colours[n], name: known(unit.shown[n]) && `${short(unit.shown[n])} K`, ...more }));
  const along = { xLabel: "offset from the star (pixels)" };
  const byColour = { xLabel: AXES.temperature, xKind: "log" };
  const x = unit.temperature;
  const noise = withErrors(unit.x, unit.noise.map(() => 0), unit.noise, { colour: "#9aa5b0", name: "signal's noise" });
  return [
    chart({ ...along, title: "Signals and templates", note: "templates dashed", yLabel: "share of the flux in a pixel",
      lines: [...curves(unit.signals), ...curves(unit.templates, { dashed: true, colour: "#000", name: "" })] }),
    chart({ ...along, title: "Residuals", note: "signal minus template", yLabel: "ppm of the flux",
      lines: [noise, ...curves(unit.residuals)] }),
    chart({ ...byColour, title: "Uncertainty and bias", yLabel: ANGLE,
      lines: [{ x, y: unit.uncertainty, name: "uncertainty" }, { x, y: unit.bias, name: "bias from the misfit" }].map(scaled) }),
    ...unit.coefficients.map((y, n) =>
      chart({ ...byColour, title: `Coefficient c${n}`, yLabel: "weighted share of the flux", lines: [{ x, y }] })),
  ];
}

// rows: [across][along]. Blue is positive and orange negative, each by its square root.
function pixelPicture(title, unit, rows) {
  const largest = Math.max(...rows.flat().map(Math.abs)) || 1;
  const picture = svg("svg", { viewBox: `0 0 ${rows[0].length} ${rows.length}`, role: "img", "aria-label": title });
  rows.forEach((row, j) => row.forEach((value, i) => picture.append(svg("rect", {
    x: i, y: rows.length - 1 - j, width: 1, height: 1, fill: value < 0 ? ALARM : PALETTE[0],
    "fill-opacity": Math.sqrt(Math.abs(value) / largest),
  }, svg("title", {}, `${value} ${unit}`)))));
  return card(title, `up to ${short(largest, 2)} ${unit}; along scan is to the right`, picture);
}

function validationCharts(unit) {
  return Object.entries(unit.validation).map(([axis, bins]) => {
    const [x, , residual, error, chi2] = [0, 1, 2, 3, 4].map((n) => bins.map((bin) => bin[n]));
    const referenced = residual.some(known);
    return chart({
      title: referenced ? "Position residual" : "Chi-square", xLabel: Object.hasOwn(AXES, axis) ? AXES[axis] : axis,
      xKind: axis === "temperature" ? "log" : "", yLabel: referenced ? ANGLE : "reduced chi-square",
      lines: [referenced ? scaled(withErrors(x, residual, error, { points: true })) : { x, y: chi2, points: true }],
    });
  });
}

function effectSections({ curves, groups }) {
  if (!curves.length && !groups.length) return [];
  const charts = curves.map(({ name, unit, x, y }) => chart({
    title: `Shift with ${name}`, xLabel: unit ? `${name} (${unit})` : name, yLabel: ANGLE,
    xKind: name === "time" ? "time" : name === "flux" ? "log" : "", lines: [scaled({ x, y })],
  }));
  const row = (cell, cells) => html("tr", {}, ...cells.map((words) => html(cell, {}, words)));
  const table = html("table", {}, row("th", ["Group", "Windows", `Shift (${ANGLE})`, `Added uncertainty (${ANGLE})`]),
    ...groups.map(([name, stars, shift, error]) => row("td", [name, short(stars, 12), short(shift * PER_UAS), short(error * PER_UAS, 2)])));
  return [heading("Variables and groups", "How far each moves a typical star's image. locate takes that out."),
    cards(...charts), ...(groups.length ? [table] : [])];
}

function seriesLines(series, measure) {
  const superseded = new Set(series.superseded);
  return [true, false].map((past) => {
    const own = (values) => values.filter((_, n) => superseded.has(n) === past);
    const style = past ? { colour: PAST, points: true, name: "against superseded templates" } : { colour: PALETTE[0], points: series.day.length < 40 };
    return withErrors(own(series.day), own(series[measure]), own(series[`${measure}_error`]), style);
  });
}

function unitPage(key) {
  const unit = DATA.units[key];
  const { series } = unit;
  const rejected = Object.entries(unit.rejected).map(([why, count]) => `${short(count, 12)} ${why}`);
  const intervals = unit.intervals.map(([from, to]) => `${from ?? "the start"} to ${to ?? "now"}`);
  const page = [
    html("a", { href: "#" }, "← Overview"), html("h1", {}, unitName(key)),
    ...unit.alarms.map((alarm) =>
      html("p", { class: `verdict ${alarm.resolved ? "" : "bad"}` },
        `${alarm.resolved ? "Resolved" : "▲ Alarm"}: ${alarm.kind.replace("_", " ")} from ${alarm.time}`)),
    html("p", {}, `${short(unit.maps.stars, 12)} windows used; rejected: ${rejected.join(", ") || "none"}. `
      + `FWHM ${unit.fwhm} pixels. Origin fixed by the ${unit.origin}.`),
    html("p", {}, `Valid from ${intervals.slice(-4).join("; ")}${intervals.length > 4 ? " (and earlier)" : ""}.`),
  ];
  if (series) {
    page.push(heading("In time", "Errors are ±1σ. Red lines are alarms, and grey ones resolved; dashed lines start intervals."),
      cards(...timeCharts([key], (measure) => seriesLines(series, measure))));
  }
  page.push(...effectSections(unit.effects), heading("Templates", "Of the newest interval, mid-CCD, under typical conditions."), cards(...profileCharts(unit)));
  if (unit.stamp) {
    page.push(heading("Two-dimensional profile"), cards(pixelPicture("A typical star", "of the flux", unit.stamp.profile),
      pixelPicture("Mean residual", "ppm", unit.stamp.residual)));
  }
  const validation = validationCharts(unit);
  if (validation.length) page.push(heading("Held-out stars", "Of the newest run."), cards(...validation));
  return page;
}

function route() {
  const key = location.hash.replace("#unit-", "");
  const found = Object.hasOwn(DATA.units, key);
  document.getElementById("overview").hidden = found;
  document.getElementById("unit").hidden = !found;
  document.getElementById("unit").replaceChildren(...(found ? unitPage(key) : []));
  scrollTo(0, 0);
}

drawOverview();
addEventListener("hashchange", route);
route();
