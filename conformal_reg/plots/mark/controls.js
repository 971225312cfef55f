// The lists, the pointer, the buttons and the keys.
const GRAB = 9; // screen pixels within which a point or a corner is picked up
const CLICK = 4; // a press that moves less than this is a click, and moves no point
const SAME = 0.9; // a click nearer than this to a point places no other on top of it
const HELP = {
  point: "Click to place the landmark that is dark in the list, and drag one to move it.",
  curve: "Click along the curve, from the same end on every specimen. Enter starts the next curve.",
  ruler: "Click two marks far apart on the ruler, and type the length between them.",
  box: "Drag a loose box round the specimen.",
};
const tool = () => document.querySelector("[name=tool]:checked").id;
let listed = []; // the specimens, in the order of the list
let press = null;

// ---- The lists

function button(text, pressed, action, done) {
  const element = document.createElement("button");
  Object.assign(element, { textContent: text, title: text, onclick: action });
  element.className = done ? "placed" : "";
  element.setAttribute("aria-pressed", pressed);
  return element;
}

function list() {
  listed = [...specimens].sort((a, b) => a.rank - b.rank);
  $("list").replaceChildren(...listed.map((s) => button(s.name, false, () => show(s))));
}

function chips() {
  if (tool() === "curve") {
    const total = Math.max(curveCount(), chosenCurve + 1);
    return range(total + 1).map((c) => {
      const choose = () => ((chosenCurve = c), (selected = null), update());
      return button(c < total ? `curve ${c + 1}` : "add", c === chosenCurve, choose, shown.curves[c]?.length);
    });
  }
  const total = count();
  return range(Math.max(total + !data.labels.length, (chosen ?? 0) + 1)).map((k) => {
    const choose = () => ((chosen = k), (selected = { curve: null, k }), update());
    return button(k < total || k === chosen ? label(k) : "add", k === chosen, choose, shown.points[k]);
  });
}

function update() {
  const total = count();
  listed.forEach((s, i) => {
    const row = $("list").children[i];
    row.dataset.count = `${placed(s)}/${total}${s.curves.length ? " ∿" : ""}${s.box ? " ▭" : ""}`;
    row.setAttribute("aria-pressed", s === shown);
  });
  const scrolled = $("landmarks").scrollTop;
  $("landmarks").replaceChildren(...(["point", "curve"].includes(tool()) ? chips() : []));
  $("landmarks").scrollTop = scrolled;
  $("landmarks").querySelector("[aria-pressed=true]")?.scrollIntoView({ block: "nearest" });
  $("note").textContent = shown.name + (shown.note ? `: ${shown.note}` : "");
  $("help").textContent = `${HELP[tool()]} Drag the picture to pan, and scroll to zoom.`;
  $("measure").hidden = tool() !== "ruler";
  $("everywhere").disabled = !shown.scale;
  $("undo").disabled = !history.undo.length;
  $("redo").disabled = !history.redo.length;
  $("afresh").disabled = specimens.every((s) => stateOf(s) === s.start);
  $("older").hidden = !older.length;
  draw();
}

// Once the landmarks are named, or another specimen has them, a stray click adds no more.
function nextMissing(from) {
  let k = from;
  while (shown.points[k]) k++;
  const settled = data.labels.length || fewest || specimens.some((s) => s !== shown && placed(s));
  return settled && k >= count() ? null : k;
}

function show(s) {
  if (!s) return;
  const trust = (one) => placed(one) + one.curves.length - one.doubts.filter(Boolean).length / 2;
  const others = specimens.filter((one) => one !== s && isMarked(one));
  example = others.reduce((best, one) => (trust(one) > trust(best) ? one : best), others[0]);
  [shown, selected, chosenCurve] = [s, null, 0];
  chosen = nextMissing(0);
  view = inImage(s.image)[1] ? closeView(s, canvas, 0.6) : wholeView(s, canvas);
  if (s.ruler?.length) $("length").value = s.ruler.length;
  $("list").children[listed.indexOf(s)].scrollIntoView({ block: "nearest" });
  update();
  const next = listed[listed.indexOf(s) + 1];
  if (next) imageOf(pictures.get(next.image).sources[0]); // so that it is there in time
}

function zoom(factor, x = canvas.clientWidth / 2, y = canvas.clientHeight / 2) {
  const least = wholeView(shown, canvas).zoom / 2;
  const by = Math.min(Math.max(view.zoom * factor, least), Math.max(40, least)) / view.zoom;
  view = { zoom: view.zoom * by, x: x - by * (x - view.x), y: y - by * (y - view.y) };
  draw();
}

// ---- The ruler

// The specimens that the shown image's ruler measures: its own, and those that it was used for.
const measured = () => specimens.filter((s) => [s.image, s.ruler?.from].includes(shown.image));
let replacing = null; // the scale that a second press of "Use for all images" will force on all

// Set their scale from that ruler, if it has two ends. Without a good length they have none.
function measure() {
  const ends = shown.ruler?.ends ?? [];
  const text = $("length").value.trim();
  // A comma is a decimal mark, but 1,000 could be a thousand.
  const length = /^[1-9]\d*,\d{3}$/.test(text) ? NaN : Number(text.replace(",", "."));
  if (ends.length !== 2 || !apart(...ends)) return;
  const good = length > 0 && length < Infinity;
  for (const s of measured()) {
    s.scale = good ? +(length / apart(...ends)).toPrecision(8) : null;
    if (s.image === shown.image) s.ruler = { ends, length: good ? length : null };
  }
  say(good ? "" : "Type the length as a number, such as 10 or 2.5.");
}

// A scale that came with the file may have been measured, so it takes a second press to replace.
function scaleEverywhere() {
  const { scale, image } = shown;
  const open = specimens.filter((s) => s.image !== image && !s.ruler?.length);
  const kept = open.filter((s) => s.scale && s.scale !== scale && !s.ruler?.from && replacing !== scale);
  const some = open.filter((s) => !kept.includes(s));
  const size = (s) => String([...pictures.get(s.image).shape].sort());
  const odd = some.filter((s) => size(s) !== size(shown));
  edit(some, (s) => Object.assign(s, { scale, ruler: { ends: [], from: image } }));
  replacing = kept.length ? scale : null;
  const remarks = [
    some.length && `This scale is now that of ${named(some)} too.`,
    odd.length && `Check ${named(odd)}: the image has another size.`,
    kept.length && `The file has another for ${named(kept)}: press again to replace it.`,
  ];
  say(remarks.filter(Boolean).join(" ") || "Every other image has a ruler of its own.");
}

// ---- The pointer

function where(event) {
  const frame = canvas.getBoundingClientRect();
  return [event.clientX - frame.left, event.clientY - frame.top];
}

function pixel([x, y]) {
  const [height, width] = pictures.get(shown.image).shape;
  const within = (value, side) => rounded(Math.min(Math.max(value, 0), side - 1));
  return [within((x - view.x) / view.zoom, width), within((y - view.y) / view.zoom, height)];
}

// Return the point of the current tool that is within reach of a place on the screen, if any.
function grabbed(at) {
  const of = (points, curve = null) => points.map((point, k) => ({ point, curve, k }));
  const handles = {
    point: () => of(shown.points),
    curve: () => shown.curves.flatMap(of),
    ruler: () => of(shown.ruler?.ends ?? []),
    box: () => of(shown.box ? corners(shown.box) : []),
  }[tool()]();
  const gap = (handle) => (handle.point ? apart(onScreen(handle.point), at) : Infinity);
  return handles.filter((handle) => gap(handle) < GRAB).sort((a, b) => gap(a) - gap(b))[0];
}

function move({ curve, k }, point) {
  if (tool() === "ruler") return void (shown.ruler.ends[k] = point);
  if (curve === null) put(shown, k, point);
  else shown.curves[curve][k] = point;
  selected = { curve, k };
}

// A click places whatever is waiting to be placed, however near to another point. Otherwise it
// selects a point. So a click never moves one, unless that was chosen from the list.
function click(point, handle) {
  if (tool() === "ruler") {
    const ends = shown.ruler?.ends.length === 1 ? shown.ruler.ends : [];
    if (!handle || ends.length) shown.ruler = { ends: [...ends, point] };
  } else if (handle && apart(handle.point, point) * view.zoom < SAME) {
    selected = handle; // as in a double click
  } else if (tool() === "point" && chosen !== null) {
    move({ curve: null, k: chosen }, point);
    chosen = nextMissing(chosen);
  } else if (tool() === "curve" && !(handle?.curve === chosenCurve)) {
    while (shown.curves.length <= chosenCurve) shown.curves.push([]);
    const curve = shown.curves[chosenCurve];
    const gap = curve.indexOf(null);
    move({ curve: chosenCurve, k: gap < 0 ? curve.length : gap }, point);
  } else selected = handle ?? null;
}

canvas.onpointerdown = (event) => {
  const at = where(event);
  const main = event.button === 0;
  document.activeElement.blur();
  canvas.setPointerCapture(event.pointerId);
  press = { at, view, main, before: statesOf(measured()), handle: main && grabbed(at) };
  if (main && tool() === "box") {
    press.anchor = press.handle ? corners(shown.box)[(press.handle.k + 2) % 4] : pixel(at);
  }
};

canvas.onpointermove = (event) => {
  if (!press) return;
  const at = where(event);
  const [dx, dy] = [at[0] - press.at[0], at[1] - press.at[1]];
  press.moved ||= apart(at, press.at) >= CLICK;
  if (!press.moved) return;
  if (press.anchor) {
    const [[x0, y0], [x1, y1]] = [press.anchor, pixel(at)];
    shown.box = [Math.min(x0, x1), Math.min(y0, y1), Math.max(x0, x1), Math.max(y0, y1)];
  } else if (press.handle) {
    const [x, y] = onScreen(press.handle.point);
    move(press.handle, pixel([x + dx, y + dy]));
  } else {
    view = { zoom: press.view.zoom, x: press.view.x + dx, y: press.view.y + dy };
  }
  draw();
};

canvas.onpointerup = canvas.onpointercancel = (event) => {
  if (!press) return;
  const { at, before, handle, moved } = press;
  const clicked = press.main && !moved && !press.anchor && event.type === "pointerup";
  const onImage = apart(onScreen(pixel(at)), at) < GRAB + view.zoom;
  if (clicked && onImage) click(pixel(at), handle || null);
  if (tool() === "ruler" && (clicked || handle)) measure();
  const { box } = shown;
  if (press.anchor && box && Math.min(box[2] - box[0], box[3] - box[1]) < data.leastBox) {
    before.forEach(([s, state]) => restore(s, state));
  }
  commit(before);
  press = null;
  update();
  if (clicked && tool() === "ruler" && shown.ruler?.ends[1] && !shown.scale) $("length").focus();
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

function remove() {
  const { curve, k } = selected ?? {};
  if (tool() === "box") return edit([shown], (s) => (s.box = null));
  if (tool() === "ruler") return edit(measured(), (s) => (s.ruler = s.scale = null));
  if (!selected) return say("Click a point to select it, or choose it in the list.");
  if (curve === null) {
    edit([shown], (s) => put(s, k, null));
    [chosen, selected] = [k, null];
  } else {
    edit([shown], (s) => s.curves[curve].splice(k, 1));
    selected = k ? { curve, k: k - 1 } : null;
  }
}

function skip() {
  if (tool() === "curve") [chosenCurve, selected] = [chosenCurve + 1, null];
  else if (chosen !== null) chosen = nextMissing(chosen + 1);
}

function turnBack(from, to) {
  const changed = travel(from, to);
  if (changed.length === 1 && changed[0] !== shown) return show(changed[0]);
  [chosen, selected] = [nextMissing(0), null];
}

function another() {
  const { scale, ruler } = shown;
  const s = addTo(shown.image);
  restore(s, stateOf({ ...s, scale, ruler }));
  list();
  show(s);
}

function afresh() {
  const dropped = statesOf(specimens).filter(([s, state]) => state !== s.start);
  edit(specimens, (s) => restore(s, s.start));
  // It is kept as work on no data, which a reload offers to bring back.
  for (const [s, state] of dropped) {
    stored((storage) => storage.setItem(s.key, JSON.stringify({ from: null, state })));
  }
  show(shown);
  say("The page is as it was written. Undo brings your changes back.");
}

function bringBack() {
  const states = new Map(older.splice(0));
  edit([...states.keys()], (s) => restore(s, states.get(s)));
  show(shown);
  say("The older work is back. Undo takes it away.");
}

const actions = {
  previous: () => show(listed[listed.indexOf(shown) - 1]),
  next: () => show(listed[listed.indexOf(shown) + 1]),
  undo: () => turnBack("undo", "redo"),
  redo: () => turnBack("redo", "undo"),
  closer: () => zoom(1.5),
  further: () => zoom(1 / 1.5),
  whole: () => (view = wholeView(shown, canvas)),
  example: () => $("example").classList.toggle("large"),
  everywhere: scaleEverywhere,
  older: bringBack,
  csv: saveCsv,
  tps: saveTps,
  skip,
  remove,
  another,
  afresh,
};
const act = (name) => (actions[name](), update());
for (const name of Object.keys(actions)) $(name).onclick = () => act(name);
for (const name of Object.keys(HELP)) $(name).onchange = () => ((selected = null), update());
$("length").oninput = () => (edit(measured(), (_, k) => k || measure()), update());

const keys = {
  ArrowLeft: "previous",
  ArrowRight: "next",
  "+": "closer",
  "=": "closer",
  "-": "further",
  0: "whole",
  s: "skip",
  S: "skip",
  Delete: "remove",
  Backspace: "remove",
};
const controlKeys = { z: "undo", Z: "redo", y: "redo", s: "csv" };
addEventListener("keydown", (event) => {
  const control = event.ctrlKey || event.metaKey;
  const ending = event.key === "Enter" && tool() === "curve" && event.target === document.body;
  const action = ending ? "skip" : (control ? controlKeys : keys)[event.key];
  if (event.target === $("length") && event.key === "Enter") event.target.blur();
  if (!action || press || event.altKey || (event.target === $("length") && action !== "csv")) return;
  event.preventDefault();
  act(action);
});

recover();
list();
show(listed[0]);
new ResizeObserver(() => (view.whole ? act("whole") : draw())).observe(canvas);
