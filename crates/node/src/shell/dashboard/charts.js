// Small line charts of the recent past.

/** @typedef {{label: string, points: [number, ?number][]}} Line Points are seconds and a value, or a gap. */

const [WIDTH, HEIGHT, TOP, BOTTOM] = [320, 96, 16, 16];

/** @param {string} tag @param {Record<string, string | number>} attributes @param {(Node | string)[]} children */
export function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...children);
  return made;
}

/** Roughly, in the largest unit that gives at least two. @param {number} seconds */
export function period(seconds) {
  /** @type {[number, string][]} */
  const units = [[31557600, "years"], [86400, "days"], [3600, "hours"], [60, "minutes"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "seconds"];
  return `${Math.round(seconds / size)} ${unit}`;
}

/** The scale runs from zero to the highest value, which `format` labels.
 * @param {Line[]} lines @param {(value: number) => string} format */
export function chart(lines, format) {
  const points = lines.flatMap((line) => line.points);
  const [first, last] = [Math.min(...points.map(([at]) => at)), Math.max(...points.map(([at]) => at))];
  const highest = Math.max(0, ...points.map(([, value]) => value ?? 0));
  const floor = HEIGHT - BOTTOM;
  /** @param {Line} line @param {number} index */
  const path = (line, index) => {
    const steps = line.points.map(([at, value], place) => {
      if (value === null) return "";
      const [x, y] = [(1 - (last - at) / (last - first || 1)) * WIDTH, floor - (value / (highest || 1)) * (floor - TOP - 2)];
      // A point between two gaps is drawn as a dot.
      return (line.points[place - 1]?.[1] ?? null) === null ? `M${x.toFixed(1)} ${y.toFixed(1)}h0` : `L${x.toFixed(1)} ${y.toFixed(1)}`;
    });
    return shape("path", { class: `line series-${index}`, d: steps.join("") });
  };
  const legend = lines.map((line, index) => shape("tspan", { class: `series-${index}`, dx: index > 0 ? 10 : 0 }, line.label));
  const label = `${lines.map((line) => line.label).join(" and ")}, up to ${format(highest)}`;
  return shape("svg", { class: "chart", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label },
    shape("path", { class: "axis", d: `M0 ${TOP + 2}H${WIDTH}M0 ${floor}H${WIDTH}` }),
    ...lines.map(path),
    shape("text", { x: 0, y: TOP - 4 }, format(highest)),
    shape("text", { x: WIDTH, y: TOP - 4, "text-anchor": "end" }, ...legend),
    shape("text", { x: 0, y: HEIGHT - 3 }, last > first ? `${period(last - first)} ago` : ""),
    shape("text", { x: WIDTH, y: HEIGHT - 3, "text-anchor": "end" }, "now"));
}
