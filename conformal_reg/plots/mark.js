"use strict";
// Points and boxes are in the full image's pixels, with (0, 0) the centre of the top-left one.
const data = JSON.parse(document.getElementById("data").textContent);
const specimens = data.specimens;
const $ = (id) => document.getElementById(id);
const canvas = $("view");
const GRAB = 9; // screen pixels within which a point or a corner is picked up
const CLICK = 4; // a press that moves less than this is a click

let shown = 0; // the specimen
let chosen = null; // the landmark that a click places
let view = { zoom: 1, x: 0, y: 0 }; // screen = zoom * pixel + (x, y)
let press = null;
let picture = null;
let example = null;
const history = { undo: [], redo: [] };

// ---- The work, and keeping it

const stateOf = (s) => JSON.stringify({ points: s.points, box: s.box, doubts: s.doubts });
const longest = () => specimens.reduce((most, s) => Math.max(most, s.points.length), 0);
const fewest = Math.max(data.labels.length, longest());
const count = () => Math.max(fewest, longest());
const label = (k) => data.labels[k] ?? String(k + 1);
const placed = (s) => s.points.filter(Boolean).length;

function stored(action) {
  try {
    return action(localStorage);
  } catch {
    $("notice").textContent = "This browser keeps nothing over a reload: save before you leave.";
    addEventListener("beforeunload", (event) => event.preventDefault());
    return null;
  }
}

function restore(s, state) {
  Object.assign(s, JSON.parse(state));
  while (s.points.length && !s.points.at(-1)) s.points.pop();
}

function keep(s) {
  restore(s, stateOf(s));
  const start = JSON.parse(s.start);
  const differs = (a, b) => JSON.stringify(a ?? null) !== JSON.stringify(b ?? null);
  const edits = { points: {} };
  for (let k = 0; k < Math.max(s.points.length, start.points.length); k++) {
    if (differs(s.points[k], start.points[k])) edits.points[k] = s.points[k] ?? null;
  }
  if (differs(s.box, start.box)) edits.box = s.box;
  stored((storage) => storage.setItem(s.key, JSON.stringify(edits)));
}

// Only the user's own changes are kept, so they also apply to a page that was written afresh.
function recover(s, index) {
  restore(s, stateOf(s));
  s.start = stateOf(s);
  const edits = JSON.parse(stored((storage) => storage.getItem(s.key)));
  if (!edits) return;
  const same = (k, point) => String(s.points[k] ?? null) === String(point);
  for (const [k, point] of Object.entries(edits.points)) if (!same(k, point)) put(s, +k, point);
  if ("box" in edits) s.box = edits.box;
  restore(s, stateOf(s));
  if (stateOf(s) === s.start) return;
  history.undo.push({ index, state: s.start });
  $("notice").textContent = "Your earlier work on these images is back. Undo takes it away.";
}

function commit(before) {
  if (stateOf(specimens[shown]) === before) return;
  history.undo.push({ index: shown, state: before });
  history.redo = [];
  keep(specimens[shown]);
}

function edit(change) {
  const before = stateOf(specimens[shown]);
  change(specimens[shown]);
  commit(before);
  update();
}

function step(from, to) {
  const last = history[from].pop();
  if (!last) return;
  const s = specimens[last.index];
  history[to].push({ index: last.index, state: stateOf(s) });
  restore(s, last.state);
  keep(s);
  if (last.index !== shown) return show(last.index);
  chosen = nextMissing(0);
  update();
}

function put(s, k, point) {
  while (s.points.length <= k) s.points.push(null);
  s.points[k] = point;
  s.doubts[k] = null;
}

// Once the landmarks are named, or another specimen has them, a stray click adds no more.
function nextMissing(from) {
  let k = from;
  while (specimens[shown].points[k]) k++;
  const settled = data.labels.length || specimens.some((s, i) => i !== shown && placed(s));
  return settled && k >= count() ? null : k;
}

// ---- Saving

function download(name, lines) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([lines.join("\n") + "\n"]));
  link.download = name;
  link.click();
  $("notice").textContent = `Saved ${name} with your downloads.`;
}

function saveCsv() {
  const quoted = (cell) => `"${cell.replaceAll('"', '""')}"`;
  const lines = [[...data.heading, "landmark", "x", "y"].map(quoted).join()];
  for (const s of specimens) {
    for (let k = 0; k < Math.max(count(), 1); k++) {
      const cells = [...s.cells, s.box ? s.box.join(" ") : "", data.labelCells[k] ?? label(k)];
      lines.push([...cells.map(quoted), ...(s.points[k] ?? ["NA", "NA"])].join());
    }
  }
  download(`${data.file}.csv`, lines);
}

function saveTps() {
  const lines = [];
  for (const s of specimens.filter(placed)) {
    lines.push(`LM=${count()}`);
    for (let k = 0; k < count(); k++) {
      const p = s.points[k];
      lines.push(p ? `${p[0]} ${rounded(s.height - 1 - p[1])}` : "-1 -1");
    }
    lines.push(...s.keywords);
  }
  if (!lines.length) return ($("notice").textContent = "There are no landmarks to save yet.");
  download(`${data.file}.tps`, lines);
  if (specimens.some((s) => s.box)) $("notice").textContent += " Only the CSV file holds the boxes.";
}

// ---- Drawing

const rounded = (value) => Math.round(value * 100) / 100;
const onScreen = ([x, y], v = view) => [v.zoom * x + v.x, v.zoom * y + v.y];
const corners = ([x0, y0, x1, y1]) => [[x0, y0], [x1, y0], [x1, y1], [x0, y1]];

function fitted(s, target) {
  const zoom = (target === canvas ? 0.96 : 0.82) * Math.min(target.clientWidth / s.width, target.clientHeight / s.height);
  const x = (target.clientWidth - zoom * (s.width - 1)) / 2;
  return { zoom, x, y: (target.clientHeight - zoom * (s.height - 1)) / 2, whole: true };
}

function paint(target, s, image, v) {
  const ratio = devicePixelRatio;
  target.width = target.clientWidth * ratio;
  target.height = target.clientHeight * ratio;
  const pen = target.getContext("2d");
  pen.scale(ratio, ratio);
  const [x0, y0, x1, y1] = s.extent;
  pen.imageSmoothingQuality = "high";
  if (image.complete) {
    pen.drawImage(image, ...onScreen([x0, y0], v), v.zoom * (x1 - x0), v.zoom * (y1 - y0));
  }
  const stroke = (colour, width) => {
    for (const [style, wide] of [["#000a", width + 1.5], [colour, width]]) {
      Object.assign(pen, { strokeStyle: style, lineWidth: wide });
      pen.stroke();
    }
    pen.beginPath();
  };
  if (s.box) {
    for (const corner of corners(s.box)) pen.lineTo(...onScreen(corner, v));
    pen.closePath();
    stroke("#00c8ff", 1.5);
  }
  pen.font = "bold 13px system-ui, sans-serif";
  s.points.forEach((point, k) => {
    if (!point) return;
    const [x, y] = onScreen(point, v);
    const colour = k === chosen ? "#ff5d73" : "#ffe14d";
    if (s.doubts[k] && target === canvas) {
      pen.arc(x, y, v.zoom * s.doubts[k], 0, 2 * Math.PI);
      stroke("#fff", 0.6);
    }
    pen.arc(x, y, 3.5, 0, 2 * Math.PI);
    stroke(colour, 1.5);
    Object.assign(pen, { strokeStyle: "#000", lineWidth: 3, fillStyle: colour });
    pen.strokeText(label(k), x + 7, y - 7);
    pen.fillText(label(k), x + 7, y - 7);
  });
}

function loaded(s) {
  const image = new Image();
  image.onload = draw;
  image.src = s.picture;
  return image;
}

function draw() {
  paint(canvas, specimens[shown], picture, view);
  $("example").hidden = !example;
  if (example) paint($("example"), example.s, example.image, fitted(example.s, $("example")));
}

function button(text, pressed, action) {
  const element = document.createElement("button");
  element.textContent = text;
  element.setAttribute("aria-pressed", pressed);
  element.onclick = action;
  return element;
}

function update() {
  const s = specimens[shown];
  const total = count();
  specimens.forEach((one, i) => {
    const row = $("list").children[i];
    row.dataset.count = `${placed(one)}/${total}${one.box ? " ▭" : ""}`;
    row.setAttribute("aria-pressed", i === shown);
  });
  const chips = Array.from({ length: Math.max(total + !data.labels.length, (chosen ?? 0) + 1) }, (_, k) => {
    const chip = button(k < total || k === chosen ? label(k) : "add", k === chosen, () => ((chosen = k), update()));
    chip.className = s.points[k] ? "placed" : "";
    return chip;
  });
  $("landmarks").replaceChildren(...chips);
  $("note").textContent = s.name + (s.note ? `: ${s.note}` : "");
  $("undo").disabled = !history.undo.length;
  $("redo").disabled = !history.redo.length;
  draw();
}

function show(index) {
  if (!specimens[index]) return;
  shown = index;
  const others = specimens.filter((s, i) => i !== index && placed(s));
  const trust = (s) => placed(s) - s.doubts.filter(Boolean).length / 2;
  const best = others.sort((a, b) => trust(b) - trust(a))[0];
  example = best && { s: best, image: loaded(best) };
  picture = loaded(specimens[index]);
  view = fitted(specimens[index], canvas);
  chosen = nextMissing(0);
  $("list").children[index].scrollIntoView({ block: "nearest" });
  update();
}

function zoom(factor, x = canvas.clientWidth / 2, y = canvas.clientHeight / 2) {
  const least = fitted(specimens[shown], canvas).zoom / 2;
  const by = Math.min(Math.max(view.zoom * factor, least), Math.max(40, least)) / view.zoom;
  view = { zoom: view.zoom * by, x: x - by * (x - view.x), y: y - by * (y - view.y) };
  draw();
}

// ---- The pointer

function where(event) {
  const frame = canvas.getBoundingClientRect();
  return [event.clientX - frame.left, event.clientY - frame.top];
}

function pixel([x, y]) {
  const s = specimens[shown];
  const within = (value, side) => rounded(Math.min(Math.max(value, 0), side - 1));
  return [within((x - view.x) / view.zoom, s.width), within((y - view.y) / view.zoom, s.height)];
}

const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);

function nearest(points, at) {
  const gaps = points.map((point) => (point ? apart(onScreen(point), at) : Infinity));
  const least = Math.min(...gaps);
  return least < GRAB ? gaps.indexOf(least) : null;
}

canvas.onpointerdown = (event) => {
  const s = specimens[shown];
  const at = where(event);
  canvas.setPointerCapture(event.pointerId);
  press = { at, view, before: stateOf(s), main: event.button === 0, moved: false };
  if (!press.main) return;
  if ($("box").checked) {
    const corner = s.box && nearest(corners(s.box), at);
    press.anchor = corner === null ? pixel(at) : corners(s.box)[(corner + 2) % 4];
  } else if ((press.point = nearest(s.points, at)) !== null) {
    press.from = onScreen(s.points[press.point]);
  }
};

canvas.onpointermove = (event) => {
  if (!press) return;
  const s = specimens[shown];
  const at = where(event);
  const [dx, dy] = [at[0] - press.at[0], at[1] - press.at[1]];
  press.moved ||= apart(at, press.at) >= (press.from ? 1 : CLICK);
  if (!press.moved) return;
  if (press.anchor) {
    const [[x0, y0], [x1, y1]] = [press.anchor, pixel(at)];
    s.box = [Math.min(x0, x1), Math.min(y0, y1), Math.max(x0, x1), Math.max(y0, y1)];
  } else if (press.from) {
    put(s, press.point, pixel([press.from[0] + dx, press.from[1] + dy]));
  } else {
    view = { zoom: press.view.zoom, x: press.view.x + dx, y: press.view.y + dy };
  }
  draw();
};

canvas.onpointerup = canvas.onpointercancel = (event) => {
  if (!press) return;
  const s = specimens[shown];
  const click = press.main && !press.moved && !press.anchor && event.type === "pointerup";
  const onImage = apart(onScreen(pixel(press.at)), press.at) < GRAB + view.zoom;
  if (click && press.from) {
    chosen = press.point;
  } else if (click && chosen !== null && onImage) {
    put(s, chosen, pixel(press.at));
    chosen = nextMissing(chosen);
  }
  if (s.box && Math.min(s.box[2] - s.box[0], s.box[3] - s.box[1]) < data.leastBox) {
    restore(s, press.before);
  }
  commit(press.before);
  press = null;
  update();
};

canvas.oncontextmenu = (event) => event.preventDefault();
canvas.addEventListener(
  "wheel",
  (event) => {
    event.preventDefault();
    if (!press) zoom(Math.exp(-event.deltaY / (event.deltaMode ? 15 : 400)), ...where(event));
  },
  { passive: false },
);

// ---- The buttons and keys

const actions = {
  previous: () => show(shown - 1),
  next: () => show(shown + 1),
  undo: () => step("undo", "redo"),
  redo: () => step("redo", "undo"),
  closer: () => zoom(1.5),
  further: () => zoom(1 / 1.5),
  whole: () => ((view = fitted(specimens[shown], canvas)), draw()),
  skip: () => ((chosen = chosen === null ? null : nextMissing(chosen + 1)), update()),
  remove: () =>
    edit((s) => ($("box").checked ? (s.box = null) : s.points[chosen] && put(s, chosen, null))),
  csv: saveCsv,
  tps: saveTps,
};
for (const [id, action] of Object.entries(actions)) $(id).onclick = action;

const keys = {
  ArrowLeft: "previous",
  ArrowRight: "next",
  "+": "closer",
  "=": "closer",
  "-": "further",
  0: "whole",
  s: "skip",
  Delete: "remove",
  Backspace: "remove",
};
const controlKeys = { z: "undo", Z: "redo", y: "redo", s: "csv" };
addEventListener("keydown", (event) => {
  const action = (event.ctrlKey || event.metaKey ? controlKeys : keys)[event.key];
  if (!action || press || event.altKey) return;
  event.preventDefault();
  actions[action]();
});

specimens.forEach((s, i) => {
  $("list").append(button(s.name, false, () => show(i)));
  $("list").lastChild.title = s.name;
  recover(s, i);
});
show(0);
new ResizeObserver(() => (view.whole ? actions.whole() : draw())).observe(canvas);
