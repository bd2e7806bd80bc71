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
const dayOf = (time) => Date.parse(time) / DAY_MS;
const cards = (...figures) => html("div", { class: "cards" }, ...figures);
const heading = (words, note = "") => html("h2", {}, words, html("small", {}, note));

function unitName(key) {
  const [telescope, row, strip] = key.split("-");
  return `Telescope ${telescope}, row ${row}, strip ${strip}`;
}

function timeCharts(keys, linesOf) {
  const marks = new Map();
  for (const alarm of DATA.alarms.filter((each) => keys.includes(each.unit))) {
    marks.set(`alarm ${alarm.time}`, { x: dayOf(alarm.time), title: alarm.kind, alarm: true });
  }
  for (const time of keys.flatMap((key) => DATA.units[key].intervals.flat()).filter(known)) {
    marks.set(time, { x: dayOf(time), title: `Interval boundary, ${time}` });
  }
  return Object.entries(DATA.measures).flatMap(([measure, unit]) => {
    const lines = linesOf(measure);
    if (!lines.some((line) => line.y.some(known))) return [];
    return [chart({
      title: TITLES[measure], xLabel: "date (UTC)", yLabel: unit || "ratio", xKind: "time", lines,
      marks: [...marks.values()],
    })];
  });
}

function telescopeLine(telescope, measure) {
  const byDay = new Map();
  for (const [key, { series }] of Object.entries(DATA.units)) {
    if (!series || !key.startsWith(`${telescope}-`)) continue;
    series.day.forEach((day, n) => {
      if (!known(series[measure][n])) return;
      if (!byDay.has(day)) byDay.set(day, []);
      byDay.get(day).push(series[measure][n]);
    });
  }
  const x = [...byDay.keys()].sort((a, b) => a - b);
  const sorted = x.map((day) => byDay.get(day).sort((a, b) => a - b));
  const at = (share) => sorted.map((values) => values[Math.round(share * (values.length - 1))]);
  return { x, y: at(0.5), low: at(0), high: at(1), name: `Telescope ${telescope}` };
}

function drawOverview() {
  const recent = (measure) => (unit) => unit.series?.recent[measure];
  const stored = (name) => (unit) => unit.maps[name];
  const latest = `mean of the last ${DATA.recent} periods`;
  document.getElementById("maps").append(...[
    { title: "Drift in position", note: latest, unit: "µas", valueOf: recent("position"), signed: true },
    { title: "Drift in width", note: latest, unit: "ppm", valueOf: recent("width"), signed: true },
    { title: "Template uncertainty", note: "median over colours", unit: "µas", valueOf: stored("uncertainty") },
    { title: "Bias", note: "Eq. 5, RMS over colours", unit: "µas", valueOf: stored("bias"), least: 0.1 },
    { title: "Chromaticity", note: "coolest minus hottest", unit: "µas", valueOf: stored("chromaticity"), signed: true },
    { title: "Star count", note: "in the newest interval", unit: "windows", valueOf: stored("stars") },
  ].map((map) => focalPlaneMap(DATA, map)));
  document.getElementById("series")?.append(...timeCharts(Object.keys(DATA.units),
    (measure) => DATA.telescopes.map((_, n) => telescopeLine(n + 1, measure))));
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
    chart({ ...byColour, title: "Uncertainty and bias", yLabel: "µas",
      lines: [{ x, y: unit.uncertainty, name: "uncertainty" }, { x, y: unit.bias, name: "bias (Eq. 5)" }] }),
    ...unit.coefficients.map((y, n) =>
      chart({ ...byColour, title: `Coefficient c${n}`, yLabel: "weighted share of the flux", lines: [{ x, y }] })),
  ];
}

function validationCharts(unit) {
  return Object.entries(unit.validation).map(([axis, bins]) => {
    const [x, , residual, error, chi2] = [0, 1, 2, 3, 4].map((n) => bins.map((bin) => bin[n]));
    const referenced = residual.some(known);
    return chart({
      title: referenced ? "Position residual" : "Chi-square", xLabel: AXES[axis],
      xKind: axis === "temperature" ? "log" : "", yLabel: referenced ? "µas" : "reduced chi-square",
      lines: [referenced ? withErrors(x, residual, error, { points: true }) : { x, y: chi2, points: true }],
    });
  });
}

function unitPage(key) {
  const unit = DATA.units[key];
  const { series } = unit;
  const rejected = Object.entries(unit.rejected).map(([why, count]) => `${short(count, 12)} ${why}`);
  const intervals = unit.intervals.map(([from, to]) => `${from ?? "the start"} to ${to ?? "now"}`);
  const page = [
    html("a", { href: "#" }, "← Focal plane"), html("h1", {}, unitName(key)),
    ...DATA.alarms.filter((alarm) => alarm.unit === key).map((alarm) =>
      html("p", { class: `verdict ${alarm.resolved ? "" : "bad"}` },
        `${alarm.resolved ? "Resolved" : "▲ Alarm"}: ${alarm.kind.replace("_", " ")} from ${alarm.time}`)),
    html("p", {}, `${short(unit.maps.stars, 12)} windows used; rejected: ${rejected.join(", ") || "none"}. `
      + `FWHM ${unit.fwhm} pixels. Origin fixed by the ${unit.origin}.`),
    html("p", {}, `Valid from ${intervals.slice(-4).join("; ")}${intervals.length > 4 ? " (and earlier)" : ""}.`),
  ];
  if (series) {
    page.push(heading("In time", "Errors are ±1σ. Red lines are alarms; dashed lines start validity intervals."),
      cards(...timeCharts([key], (measure) =>
        [withErrors(series.day, series[measure], series[`${measure}_error`], { points: series.day.length < 40 })])));
  }
  page.push(heading("Templates", "Of the newest interval, mid-CCD."), cards(...profileCharts(unit)));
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
