// Maps of the focal plane: viridis for sizes, and purple to orange where there is a sign.
const SEQUENTIAL = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const DIVERGING = [[84, 39, 136], [153, 142, 195], [232, 232, 232], [241, 163, 64], [179, 88, 6]];

function shade(stops, share) {
  const place = Math.max(0, Math.min(share, 1)) * (stops.length - 1);
  const below = Math.min(Math.floor(place), stops.length - 2);
  return `rgb(${stops[below].map((v, n) => Math.round(v + (place - below) * (stops[below + 1][n] - v)))})`;
}

function hatched(x, y, size) {
  const style = { stroke: "#b9c2cb", fill: "none", class: "empty" };
  const d = `M${x} ${y}h${size}v${size}h${-size}zM${x} ${y + size}l${size} ${-size}`;
  return svg("path", { d, ...style });
}

function focalPlaneMap(data, { title, note, unit, valueOf, errorOf = () => 0, signed, least = 0 }) {
  const [telescopes, rows, strips] = data.shape;
  const values = Object.values(data.units).map(valueOf).filter(known);
  // The scale reaches well beyond the noise, so that noise alone stays pale.
  const errors = Object.values(data.units).map(errorOf).filter(known).sort((a, b) => a - b);
  const reach = Math.max(least, 15 * (errors[errors.length >> 1] ?? 0), ...values.map(Math.abs)) || 1;
  const [low, high, stops] = signed ? [-reach, reach, DIVERGING] : [0, reach, SEQUENTIAL];
  const abreast = Math.min(telescopes, 2);
  const cell = Math.min(40, (400 / abreast - 26) / strips);
  const height = rows * cell + 34;
  const foot = Math.ceil(telescopes / 2) * height;
  const plot = svg("svg", { viewBox: `0 0 410 ${foot + 28}` });

  for (let t = 0; t < telescopes; t++) {
    const [left, top] = [28 + (t % 2) * 200, 18 + Math.floor(t / 2) * height];
    if (telescopes * rows * strips > 1) {
      plot.append(label(left, top - 5, `Telescope ${t + 1} ${data.telescopes[t]}`, "start"));
      for (let r = 0; r < rows && cell > 11; r++) plot.append(label(left - 4, top + (r + 0.5) * cell + 3, r + 1, "end"));
      for (let s = 0; s < strips && cell > 11; s++) plot.append(label(left + (s + 0.5) * cell, top + rows * cell + 11, s + 1));
      if (t % 2 === 0) plot.append(label(-top - (rows * cell) / 2, 10, "row", "middle", { transform: "rotate(-90)" }));
    }
    for (let n = 0; n < rows * strips; n++) {
      const [r, s] = [Math.floor(n / strips), n % strips];
      const [x, y, key] = [left + s * cell, top + r * cell, `${t + 1}-${r + 1}-${s + 1}`];
      if (!data.units[key]) {
        plot.append(fill(hatched(x, y, cell - 1.5), {}, [svg("title", {}, `${unitName(key)}: not calibrated`)]));
        continue;
      }
      const value = valueOf(data.units[key]);
      const shown = Math.abs(value) < 3 * errorOf(data.units[key]) ? 0 : value;
      const colour = known(value) ? shade(stops, (shown - low) / (high - low)) : "#fff";
      const words = `${unitName(key)}: ${known(value) ? `${short(value)} ${unit}` : "no data"}`;
      const link = svg("a", { href: `#unit-${key}`, "data-unit": key }, svg("title", {}, words),
        svg("rect", { x, y, width: cell - 1.5, height: cell - 1.5, fill: colour }));
      if (!known(value)) link.append(hatched(x, y, cell - 1.5));
      if (data.units[key].alarms.some((alarm) => !alarm.resolved)) {
        const style = { fill: "#000", stroke: "#fff", "stroke-width": 1.5, "paint-order": "stroke", "font-size": 8 };
        link.append(label(x + cell / 2 - 0.7, y + cell / 2 + 2, "▲", "middle", style));
      }
      plot.append(link);
    }
  }
  if (rows * strips > 1) plot.append(label(28, foot + 8, "strip →", "start"));
  if (values.length) {
    for (let n = 0; n < 50; n++) {
      plot.append(svg("rect", { x: 130 + 3 * n, y: foot + 10, width: 3.4, height: 10, fill: shade(stops, n / 49) }));
    }
    plot.append(label(125, foot + 19, short(low), "end"), label(286, foot + 19, `${short(high)} ${unit}`, "start"));
  }
  return card(title, note, plot);
}
