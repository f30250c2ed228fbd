// Polls the coordinator and redraws. Text from the store only ever becomes text nodes.
"use strict";

const POLL_MS = 1000;
const POLL_TIMEOUT_MS = 8000;
const REPAIR_SILENT_S = 10;
const PALETTE = {
  red: "#d1403a", green: "#22863f", blue: "#2f6fd0", yellow: "#f0c430",
  purple: "#8250df", orange: "#f59140", cyan: "#4cc9d8", pink: "#f29bc4",
};
const LIGHT = ["yellow", "orange", "cyan", "pink"].map((name) => PALETTE[name]);

const MARGINS = { cluster: "a cluster", "cluster+node": "a cluster and a node", "2-clusters": "two clusters" };
const PURPOSES = {
  usual: "objects", small: "small objects", former: "objects yet to be reshaped", outage: "puts during an outage",
};

const byId = (id) => document.getElementById(id);
const listing = { bucket: "", prefix: "", after: "" };
const drawn = new Map();
let timer, latestPoll = 0;

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Redraws only what has changed, so that a selection or an open menu is left alone.
function draw(id, data, children) {
  const shown = JSON.stringify(data);
  if (drawn.get(id) !== shown) byId(id).replaceChildren(...children());
  drawn.set(id, shown);
}

function size(bytes) {
  const power = Math.min(5, Math.floor(Math.log10(Math.max(bytes, 1)) / 3));
  return power ? `${(bytes / 1000 ** power).toFixed(1)} ${" kMGTP"[power]}B` : `${bytes} B`;
}

const counted = (count, noun) => `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;
const when = (seconds) => new Date(seconds * 1000).toLocaleString();
const number = (text) => element("td", { className: "number" }, text);
const emptyRow = (text) => element("tr", {}, element("td", { colSpan: 7, className: "quiet" }, text));

// A letter and a paint for each cluster. Initials, unless two clusters share one.
function looks(clusters) {
  const initials = clusters.map((name) => [...name][0].toUpperCase());
  const distinct = new Set(initials).size === clusters.length;
  const spare = Object.keys(PALETTE).filter((name) => !clusters.includes(name));
  return clusters.map((name, index) => {
    const own = Object.hasOwn(PALETTE, name) ? name : spare.shift();
    const background = PALETTE[own] ?? `hsl(${index * 137} 45% 38%)`;
    const letter = String.fromCharCode(65 + (index % 26)).repeat(1 + Math.floor(index / 26));
    return {
      letter: distinct ? initials[index] : letter,
      paint: { background, color: LIGHT.includes(background) ? "#1c2128" : "#fff" },
    };
  });
}

// The losses that are survived, as alternatives. Empty if there are none.
function losses({ clusters, nodes, nodes_after_cluster: after }) {
  const besides = after && clusters === 1 ? ` and ${counted(after, "node")} together` : "";
  return [clusters && `any ${counted(clusters, "cluster")}${besides}`, nodes && `any ${counted(nodes, "node")}`]
    .filter(Boolean).join(", or ");
}

function survival({ health, tolerates }) {
  if (health === "unavailable") return "Some data cannot be read or written now.";
  return losses(tolerates)
    ? `Survives the loss of ${losses(tolerates)}.`
    : "Everything reads, but one more loss could be too many.";
}

function afterCluster({ clusters, nodes_after_cluster: nodes }) {
  if (!clusters) return ["not survived", "the loss of one would be too many"];
  if (clusters > 1) return [counted(clusters - 1, "cluster"), "more can be lost"];
  return nodes ? [counted(nodes, "node"), "more can be lost"] : ["no margin", "one more node could be too many"];
}

const described = ({ code, clusters, spread, survive }) =>
  `${code}${spread ? ", spread," : ""} on ${counted(clusters.length, "cluster")}, to survive ${MARGINS[survive]}`;

const reshapeOf = (former, shape) => [
  element("h2", { className: "later" }, "A reshape is under way"),
  ...former.map((each) => element("div", {}, `From ${described(each)}`)),
  element("div", {}, `To ${described(shape)}`),
];

function swatchOf(look, title) {
  const swatch = element("span", { className: "swatch", title }, look.letter);
  Object.assign(swatch.style, look.paint);
  return swatch;
}

function profileRow(profile, purpose, clusters, look) {
  const colors = [...new Set(profile.matrix.flat())].sort((a, b) => a - b);
  return element("tr", {},
    element("td", {}, PURPOSES[purpose] ?? ""), element("td", {}, profile.code),
    element("td", {}, ...colors.map((color) => swatchOf(look[color], clusters[color]))),
    number(`${profile.overhead.toFixed(2)}x`),
    element("td", {}, losses(profile.tolerates) || "no further loss for certain"));
}

function clusterRow(name, look, nodes, inShape) {
  const tiles = nodes.map((node) => element(
    "div", { className: `node ${node.state}`, title: node.url }, node.name,
    element("small", {}, node.state === "up" ? `up, ${size(node.free_bytes)} free` : node.state),
  ));
  return element("div", { className: "cluster" }, swatchOf(look, name), element("b", {}, name),
    element("div", { className: "nodes" }, ...(tiles.length ? tiles : [inShape ? "no nodes yet" : "being given up"])));
}

function ago(seconds) {
  const [unit, length] = [["day", 86400], ["hour", 3600], ["minute", 60]]
    .find(([, each]) => seconds >= 2 * each) ?? ["second", 1];
  return `${counted(Math.floor(seconds / length), unit)} ago`;
}

// A title, a figure and a remark for each tile. The coordinator leaves out what it does not know.
function figures(status) {
  const known = (value, format) => (value === undefined ? "not known" : format(value));
  const run = (title, last) => (!last ? [title, "never", ""]
    : [title, last.age_s === null ? "not known" : ago(last.age_s), when(last.finished_at)]);
  return [
    ["Objects", known(status.objects, (count) => count.toLocaleString()),
      status.counted_s_ago ? `counted ${ago(status.counted_s_ago)}` : "in all buckets"],
    ["Used", known(status.used_bytes, size), "by objects, without parity"],
    ["Usable", known(status.usable_bytes, size), status.shared_disk ? "more, on a shared disk" : "more for objects"],
    ["After a cluster", ...afterCluster(status.tolerates)],
    run("Last scrub", status.last_scrub),
    run("Last gc", status.last_gc),
  ];
}

const figureTile = ([title, figure, remark]) => element("div", { className: "card" },
  title, element("b", {}, figure), element("span", { className: "quiet" }, remark));

function servers({ coordinators, etcd_members: members, workers }) {
  const place = ({ cluster }) => (cluster ? `, in ${cluster}` : "");
  const heard = ({ state, silent_s: silent }) => (state === "running" || silent === null ? "" : `, heard ${ago(silent)}`);
  return [
    ...coordinators.map((each) => [each.name, each.state, `coordinator${place(each)}`]),
    ...members.map((each) => [each.name, each.state, `${`etcd ${each.version}`.trim()}${place(each)}`]),
    ...workers.map((each) => [each.host, each.state, `worker${heard(each)}`]),
  ];
}

const serverTile = ([name, state, about]) =>
  element("div", { className: `server ${state}` }, name, element("small", {}, `${about}: ${state}`));

const recoveryOf = ({ stage, fraction_done: done, awaited }) => [
  element("h2", { className: "later" }, "Recovery of the catalog"),
  element("progress", { max: 1, value: done }),
  awaited.length ? `${stage}; awaits ${awaited.join(", ")}` : stage,
];

function matrixCell(cell, look) {
  const shown = cell.slot === null
    ? element("td", {}, look.letter, element("sub", {}, `${cell.order ?? "∞"}`))
    : element("td", { title: `Rootcheck order ${cell.order ?? "∞"}` }, `${look.letter}${cell.slot + 1}`);
  if (!cell.lost) {
    Object.assign(shown.style, look.paint);
    return shown;
  }
  const stuck = cell.rebuilt_in === null;
  shown.className = "lost";
  shown.title = stuck ? "Lost, and beyond rows and columns" : `Rebuilt in iteration ${cell.rebuilt_in}`;
  shown.append(element("span", { className: stuck ? "badge stuck" : "badge" }, `${cell.rebuilt_in ?? "!"}`));
  return shown;
}

function progressOf(repair) {
  const total = repair.stripes + (repair.stripes_left ?? 0);
  return element("div", {},
    element("progress", { max: Math.max(total, 1), value: repair.stripes }),
    `${repair.stripes.toLocaleString()} of ${counted(total, "stripe")}: `
      + `${size(repair.bytes_read)} read and ${size(repair.bytes_written)} written so far`);
}

function crossingOf({ bytes_crossing: crossed, crossing_bound: bound }) {
  return crossed == null ? "" : size(crossed) + (bound == null ? "" : ` (${size(bound)})`);
}

function repairRow(repair, running) {
  const targets = [...new Set(repair.flows.map((flow) => flow.target))].join(", ");
  const state = repair.finished ? "" : running ? " (running)" : " (interrupted)";
  const reads = repair.reads_per_chunk.toFixed(2);
  // Reads run ahead of writes, so the ratio means nothing until the end.
  const against = !repair.finished ? []
    : !repair.chunks_rebuilt ? ["nothing decoded"]
    : !repair.bound_applies ? [`${reads}; the bound covers only rows and columns, in one color`]
    : [element("meter", { max: repair.bound, value: repair.reads_per_chunk }), `${reads} of ${repair.bound}`];
  return element("tr", {},
    element("td", {}, when(repair.started)), element("td", {}, targets + state),
    number(repair.chunks_rebuilt.toLocaleString()), number(size(repair.bytes_read)),
    number(size(repair.bytes_written)), number(crossingOf(repair)), number(size(repair.reed_solomon.bytes_read)),
    element("td", {}, ...against));
}

function show({ now, status, matrix, purposes, former, repairs, buckets, bucket, listing: page }) {
  // Nodes on standby are in clusters that the shape lacks.
  const clusters = [...new Set([...status.clusters, ...status.nodes.map((node) => node.cluster)])];
  const look = looks(clusters), [profile] = status.profiles, byChunk = matrix[0]?.[0].slot !== null;
  document.title = `decastore: ${status.health}`;
  Object.assign(byId("health"), { className: status.health, textContent: status.health });
  byId("survives").textContent = survival(status);
  byId("about").textContent = `store ${status.store.slice(0, 8)}, format ${status.format}: ${described(status.shape)}`;
  byId("coloring").textContent =
    `${profile.code}, ${profile.overhead.toFixed(2)}x, eta ${profile.eta}, rho_max ${profile.rho_max}`;
  draw("notes", status.notes, () => status.notes.map((note) => element("li", {}, note)));
  draw("figures", figures(status), () => figures(status).map(figureTile));
  draw("servers", servers(status), () => servers(status).map(serverTile));
  byId("catalog").textContent = status.catalog + (status.workers.length ? "" : " No worker is known.");
  draw("recovery", status.recovery ?? null, () => (status.recovery ? recoveryOf(status.recovery) : []));
  draw("clusters", [clusters, status.nodes, status.shape], () => clusters.map((name, index) =>
    clusterRow(name, look[index], status.nodes.filter((node) => node.cluster === name),
      status.shape.clusters.includes(name))));
  draw("reshape", [former, status.shape], () => (former.length ? reshapeOf(former, status.shape) : []));
  draw("profiles", [status.profiles, purposes, clusters], () =>
    status.profiles.map((each) => profileRow(each, purposes[each.id], clusters, look)));
  byId("write-margin").textContent =
    status.write_margin === "none" ? "" : `a put must survive the loss of a ${status.write_margin}`;
  byId("legend").textContent = (byChunk
    ? "Each chunk shows its cluster, and the number that the layout gives its node there."
    : "Each super-symbol shows its cluster and its rootcheck order.")
    + " In the stripe that is worst off, lost ones are grey, and their badge is the iteration that will rebuild them.";
  byId("matrix").classList.toggle("chunks", byChunk);
  draw("matrix", [matrix, clusters], () => matrix.map((row) =>
    element("tr", {}, ...row.map((cell) => matrixCell(cell, look[cell.color])))));

  const running = repairs.filter((r) => !r.finished && now - r.started - r.seconds < REPAIR_SILENT_S);
  draw("progress", running, () => running.length
    ? running.map(progressOf) : [element("span", { className: "quiet" }, "None is running.")]);
  draw("repairs", [repairs, running.length], () => repairs.length
    ? repairs.map((repair) => repairRow(repair, running.includes(repair))) : [emptyRow("No repairs yet.")]);

  draw("bucket", [buckets, bucket], () => (buckets.length ? buckets : [bucket]).map((name) =>
    element("option", { selected: name === bucket }, name)));
  draw("objects", page, () => page.objects.length
    ? page.objects.map((found) => element("tr", {},
      element("td", { className: "key" }, found.key), number(size(found.size)), number(when(found.modified))))
    : [emptyRow("No objects here.")]);
  byId("first").hidden = !listing.after;
  byId("next").hidden = !page.more;
  byId("next").onclick = () => browse({ after: page.objects.at(-1).key });
}

function complain(message) {
  Object.assign(byId("trouble"), { hidden: !message, textContent: message });
  byId("store").classList.toggle("stale", Boolean(message));
}

function askForToken(message) {
  sessionStorage.removeItem("token");
  for (const id of ["health", "survives", "about"]) byId(id).replaceChildren();
  byId("health").className = "";
  byId("store").hidden = true;
  byId("sign-in").hidden = false;
  complain(message);
}

async function poll() {
  const token = sessionStorage.getItem("token"), mine = ++latestPoll;
  clearTimeout(timer);
  if (!token) return askForToken("");
  let reply, answer;
  try {
    reply = await fetch(`dashboard.json?${new URLSearchParams(listing)}`, {
      headers: { Authorization: `Bearer ${token.replace(/[^ -~]/g, "?")}` },
      signal: AbortSignal.timeout(POLL_TIMEOUT_MS),
    });
    answer = await reply.json();
  } catch {
    answer = { error: "unreachable", message: "The coordinator does not answer. What is shown is old." };
  }
  if (mine !== latestPoll) return;
  if (answer.error === "access-denied") return askForToken("That link or token is not valid, or has expired.");
  timer = setTimeout(poll, POLL_MS);
  complain(answer.error ? answer.message : "");
  if (!answer.error) {
    byId("sign-in").hidden = true;
    byId("store").hidden = false;
    show(answer);
  }
}

function browse(change) {
  Object.assign(listing, { after: "" }, change);
  poll();
}

byId("bucket").onchange = (event) => browse({ bucket: event.target.value });
byId("prefix").oninput = (event) => browse({ prefix: event.target.value });
byId("first").onclick = () => browse({});
byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  byId("token").value = "";
  poll();
};

// The token leaves the address bar at once, and lives only as long as the tab.
const linked = new URLSearchParams(location.search).get("token");
if (linked) {
  sessionStorage.setItem("token", linked);
  history.replaceState(null, "", location.pathname);
}
poll();
