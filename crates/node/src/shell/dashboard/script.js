// Whatever comes from a server may come from a liar, so it is only ever set as text.

import { chart, period, shape } from "./charts.js";

/**
 * @typedef {{records: number, bytes: number, spare_bytes: number, ranges_pending: number, share_pending: number}} Report
 * @typedef {{name: string, address: string, zone: ?string, state: string, roles: string[],
 *   duty: ?string, condition: string, share: number, report: ?Report}} Server
 * @typedef {{name: string, state: string, used_bytes: ?number, quota_bytes: ?number}} Account
 * @typedef {{at: number, reads_per_second: number, writes_per_second: number, median: ?number,
 *   slowest_percent: ?number}} Traffic
 * @typedef {{severity: string, what: string, remedy: string}} Finding
 * @typedef {{name: string, epoch: number, level: number, copies: number, byzantine: number,
 *   safety: {level: string, summary: string, spare_failures: number}, servers: Server[], suspects: string[],
 *   space: {user_bytes: number, disk_bytes: number, whole_bytes: number}, is_coded: boolean,
 *   fullest: ?{server: string, used_ratio: number, spare_bytes: number}, seconds_until_full: ?number,
 *   history: {traffic: Traffic[], space: {at: number, stored_bytes: number}[]},
 *   accounts: Account[], liars: Finding[], findings: Finding[]}} Cluster
 * @typedef {{server?: string, account?: string, state: string}} Change
 * @typedef {{epoch: number, level: number, changes: Change[], membership_service: string[], moved: boolean,
 *   move_deferred: boolean, policy: Record<string, string | number>}} Epoch
 */

const POLL_EVERY_MS = 2000;
const POLL_TIMEOUT_MS = 10000;
const ROWS_PER_PAGE = 50;
const EPOCHS_SHOWN = 30;
const ITEMS_SHOWN = 8;
const HEALTH_ORDER = ["failed", "busy", "ok"];

/** @type {?Cluster} */
let cluster = null;
let rowsShown = ROWS_PER_PAGE;
/** @type {Map<number, Epoch & {seen?: string}>} */
const epochs = new Map();

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} tag @param {string} className @param {(Node | string)[]} children */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** Leaves it alone if nothing has changed, so that selected text stays selected.
 * @param {string} id @param {Element[]} children */
function fill(id, children) {
  const old = byId(id).children;
  const same = old.length === children.length && children.every((it, at) => it.isEqualNode(old[at]));
  if (!same) byId(id).replaceChildren(...children);
}

/** @param {string} id @param {Element[]} items @param {string} ifEmpty */
function fillList(id, items, ifEmpty) {
  const hidden = items.length - ITEMS_SHOWN;
  const rest = hidden > 0 ? [element("li", "quiet", `and ${hidden} more`)] : [];
  fill(id, items.length ? [...items.slice(0, ITEMS_SHOWN), ...rest] : [element("li", "quiet", ifEmpty)]);
}

/** @param {number} count @param {string} noun */
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} bytes */
function size(bytes) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${"KMGTP"[power - 1]}iB` : `${bytes} B`;
}

/** @param {Cluster} cluster @param {Server} server */
function health(cluster, server) {
  if (!server.report || cluster.suspects.includes(server.name)) return "failed";
  return server.condition === "ok" ? "ok" : "busy";
}

/** An arc from `start` to `start + length`, as parts of the circle.
 * @param {{radius: number, width: number, className: string, hue: number, title: string}} look
 * @param {number} start @param {number} length */
function arc({ radius, width, className, hue, title }, start, length) {
  const gap = length < 1 ? Math.min(0.004, length / 5) : 0;
  const made = shape("circle", {
    r: radius,
    class: className,
    pathLength: 1000,
    transform: `rotate(${360 * start - 90})`,
    "stroke-width": width,
    "stroke-dasharray": `${1000 * (length - gap)} 1000`,
  }, shape("title", {}, title));
  made.style.setProperty("--hue", String(hue));
  return made;
}

/** @param {Cluster} cluster */
function drawRing(cluster) {
  /** @type {Map<string, Server[]>} */
  const zones = new Map();
  for (const server of cluster.servers.filter((it) => it.share > 0)) {
    const zone = server.zone ?? "no zone";
    zones.set(zone, [...(zones.get(zone) ?? []), server]);
  }
  const shapes = [];
  const legend = [];
  let start = 0;
  for (const [index, [zone, servers]] of [...zones].sort(([a], [b]) => a.localeCompare(b)).entries()) {
    // Red and amber are kept for trouble.
    const hue = Math.round(130 + (190 * (index + 0.5)) / zones.size);
    const share = servers.reduce((sum, it) => sum + it.share, 0) / cluster.copies;
    shapes.push(arc({ radius: 94, width: 8, className: "zone", hue, title: zone }, start, share));
    for (const server of servers) {
      const title = `${server.name}: ${(100 * server.share).toPrecision(3)}% of the objects; ${server.condition}`;
      const look = { radius: 74, width: 26, className: health(cluster, server), hue, title };
      shapes.push(arc(look, start, server.share / cluster.copies));
      start += server.share / cluster.copies;
    }
    const amount = `${counted(servers.length, "server")}, ${Math.round(100 * share)}%`;
    const item = element("li", "", element("span", "", zone), element("span", "quiet", amount));
    item.style.setProperty("--hue", String(hue));
    legend.push(item);
  }
  const answering = cluster.servers.filter((it) => it.report).length;
  shapes.push(
    shape("text", { y: 4, class: "count" }, String(answering)),
    shape("text", { y: 22, class: "caption" }, `of ${cluster.servers.length} answer`),
  );
  fill("ring", shapes);
  fillList("zones", legend, "No server stores data.");
}

/** @param {Cluster} cluster */
function drawAttention(cluster) {
  /** @param {Finding} it */
  const finding = (it) => element("li", it.severity, it.what, element("small", "", it.remedy));
  fillList("liars", cluster.liars.map(finding), "None.");
  const problemsFirst = [...cluster.findings].sort((a, b) => b.severity.localeCompare(a.severity));
  fillList("findings", problemsFirst.map(finding), "Nothing needs attention.");
  const syncing = cluster.servers.flatMap(({ name, report }) => {
    if (!report?.ranges_pending) return [];
    const bar = Object.assign(document.createElement("progress"), { value: 1 - report.share_pending });
    const text = `${name}: ${Math.floor(100 * bar.value)}% in place, ${counted(report.ranges_pending, "range")} to go`;
    return [element("li", "", text, bar)];
  });
  fillList("sync", syncing, "Every server that answers is in sync.");
}

/** @param {Server} server */
function roles({ roles, duty }) {
  return [...roles.filter((it) => it === "storage"), ...(duty ? [duty] : [])].join(", ") || "standby";
}

/** @param {Cluster} known */
function drawSpace({ space, is_coded, accounts }) {
  const times = space.user_bytes > 0 ? ` (${(space.disk_bytes / space.user_bytes).toFixed(1)} times)` : "";
  const whole = is_coded && space.whole_bytes > 0 ? ` ${size(space.whole_bytes)} of the data is still whole.` : "";
  byId("space").textContent = `${size(space.user_bytes)} of data takes ${size(space.disk_bytes)} on the servers${times}.${whole}`;
  const uses = accounts.flatMap(({ name, state, used_bytes, quota_bytes }) => {
    if (used_bytes === null) return [];
    const text = `${name}${state === "active" ? "" : ` (${state})`}: ${size(used_bytes)}`;
    if (quota_bytes === null) return [element("li", "", text)];
    const bar = Object.assign(document.createElement("progress"), { value: used_bytes / Math.max(quota_bytes, 1) });
    return [element("li", "", `${text} of ${size(quota_bytes)}`, bar)];
  });
  fillList("accounts", uses, "Each account's use is counted from level 2 on.");
}

function drawServers() {
  if (!cluster) return;
  const known = cluster;
  const words = /** @type {HTMLInputElement} */ (byId("filter")).value.toLowerCase().split(/\s+/);
  const matching = known.servers.filter((it) => {
    const text = [it.name, it.zone, it.address, it.state, roles(it), it.condition].join(" ").toLowerCase();
    return words.every((word) => text.includes(word));
  });
  matching.sort((a, b) => HEALTH_ORDER.indexOf(health(known, a)) - HEALTH_ORDER.indexOf(health(known, b)));
  fill("servers", matching.slice(0, rowsShown).map((server) =>
    element(
      "tr",
      "",
      element("td", "", server.name),
      element("td", "", server.zone ?? "–"),
      element("td", "wide", server.address),
      element("td", "wide", server.state),
      element("td", "", roles(server)),
      element("td", "wide number", server.report?.records.toLocaleString("en") ?? "–"),
      element("td", "wide number", server.report ? size(server.report.bytes) : "–"),
      element("td", health(known, server), known.suspects.includes(server.name) ? "suspected liar" : server.condition),
    )
  ));
  byId("more").hidden = matching.length <= rowsShown;
  byId("more").textContent = `Show more (${matching.length - rowsShown} left)`;
}

/** @param {Epoch} epoch @param {Epoch | undefined} before */
function news(epoch, before) {
  if (epoch.epoch === 1) return `Founded with ${counted(epoch.changes.filter((it) => it.server).length, "server")}`;
  const all = epoch.changes.map((it) => `${it.server ?? `account ${it.account}`} is ${it.state}`);
  const told = all.length > ITEMS_SHOWN ? [...all.slice(0, ITEMS_SHOWN), `${all.length - ITEMS_SHOWN} more changes`] : all;
  for (const [key, value] of Object.entries(epoch.policy)) {
    if (before && before.policy[key] !== value) told.push(`${key} is ${value}`);
  }
  if (before && before.level !== epoch.level) told.push(`upgraded to level ${epoch.level}`);
  if (epoch.moved) told.push(`the membership service moved to ${epoch.membership_service.join(", ")}`);
  if (epoch.move_deferred) told.push("the membership service could not move");
  return told.join("; ") || "No change";
}

function drawEpochs() {
  const numbers = [...epochs.keys()].sort((a, b) => b - a);
  numbers.splice(EPOCHS_SHOWN + 1).forEach((old) => epochs.delete(old));
  const newestFirst = [...epochs.values()].sort((a, b) => b.epoch - a.epoch).slice(0, EPOCHS_SHOWN);
  fill("epochs", newestFirst.map((it) => {
    const title = [element("b", "", `Epoch ${it.epoch}`), element("span", "quiet", it.seen ? ` at ${it.seen}` : "")];
    return element("li", "", ...title, element("small", "", news(it, epochs.get(it.epoch - 1))));
  }));
}

/** The three things that an operator asks first. @param {Cluster} cluster */
function drawGlance({ safety, fullest, seconds_until_full, history }) {
  /** @param {string} id @param {string} figure @param {string} note */
  const say = (id, figure, note) => {
    if (byId(id).textContent !== figure) byId(id).textContent = figure;
    if (byId(`${id}-note`).textContent !== note) byId(`${id}-note`).textContent = note;
  };
  say("failures", counted(safety.spare_failures, "server"), "in the worst group, with every key still served.");
  byId("failures").className = `figure ${safety.level}`;

  const when = seconds_until_full === null ? "No growth is seen." : `Full in about ${period(seconds_until_full)} at this rate.`;
  if (fullest) say("fill", `${(100 * fullest.used_ratio).toFixed(1)}% used`, `${when} ${fullest.server} fills first, and has ${size(fullest.spare_bytes)} left.`);
  else say("fill", "Not known", "No server that stores data answers.");
  fill("fill-chart", [chart([{ label: "stored at this server", points: history.space.map((it) => [it.at, it.stored_bytes]) }], size)]);

  /** @param {number} count */
  const rate = (count) => `${count.toLocaleString("en", { maximumFractionDigits: count < 10 ? 1 : 0 })}/s`;
  /** @param {number} seconds */
  const millis = (seconds) => `${Number((1000 * seconds).toPrecision(3))} ms`;
  /** @param {string} label @param {keyof Traffic} field @returns {import("./charts.js").Line} */
  const line = (label, field) => ({ label, points: history.traffic.map((it) => [it.at, it[field]]) });
  const now = history.traffic.at(-1);
  const speed = now?.median && now.slowest_percent ? `Half take at most ${millis(now.median)}, and 99% at most ${millis(now.slowest_percent)}.` : "No requests just now.";
  say("traffic", rate(now ? now.reads_per_second + now.writes_per_second : 0), speed);
  fill("traffic-chart", [
    chart([line("reads", "reads_per_second"), line("writes", "writes_per_second")], rate),
    chart([line("median", "median"), line("99%", "slowest_percent")], millis),
  ]);
}

/** @param {string} path @returns {Promise<unknown>} */
async function load(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(POLL_TIMEOUT_MS) }).catch(() => {
    throw new Error("This server does not answer. Try another one.");
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/** @param {string} level @param {string} text */
function setVerdict(level, text) {
  byId("verdict").className = level;
  if (byId("verdict").textContent !== text) byId("verdict").textContent = text;
}

async function refresh() {
  cluster = /** @type {Cluster} */ (await load("dashboard/data"));
  setVerdict(cluster.safety.level, cluster.safety.summary);
  document.title = `dbqs: ${cluster.safety.level}`;
  byId("viewpoint").textContent =
    `Epoch ${cluster.epoch}, as ${cluster.name} sees it. Level ${cluster.level}. Each object is on ${counted(cluster.copies, "server")}, of which ${cluster.byzantine} may lie.`;
  drawGlance(cluster);
  drawSpace(cluster);
  drawRing(cluster);
  drawAttention(cluster);
  drawServers();
  if (!epochs.has(cluster.epoch)) {
    const page = /** @type {{epochs: Epoch[]}} */ (await load(`epochs?limit=${EPOCHS_SHOWN + 1}`));
    page.epochs.filter((it) => !epochs.has(it.epoch)).forEach((it) => epochs.set(it.epoch, it));
    drawEpochs();
  }
}

async function poll() {
  try {
    if (!document.hidden || !cluster) await refresh();
    document.querySelector("main")?.classList.remove("stale");
  } catch (error) {
    setVerdict("unavailable", error instanceof Error ? error.message : String(error));
    document.title = "dbqs: no answer";
    document.querySelector("main")?.classList.add("stale");
  }
  setTimeout(poll, POLL_EVERY_MS);
}

byId("filter").addEventListener("input", drawServers);
byId("more").addEventListener("click", () => {
  rowsShown += 4 * ROWS_PER_PAGE;
  drawServers();
});
new EventSource("epochs/stream").addEventListener("message", ({ data }) => {
  const epoch = /** @type {Epoch} */ (JSON.parse(data));
  if (epochs.size === 0 || epochs.has(epoch.epoch)) return;
  epochs.set(epoch.epoch, { ...epoch, seen: new Date().toLocaleTimeString() });
  drawEpochs();
});
poll();
