// Saving the specimens as a long CSV table, or as a TPS file.

function download(name, lines, remarks = []) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([lines.join("\n") + "\n"]));
  link.download = name;
  link.click();
  say([`Saved ${name} with your downloads.`, ...remarks.filter(Boolean)].join(" "));
}

const named = (some) =>
  some.slice(0, 5).map((s) => s.name).join(", ") + (some[5] ? ` and ${some.length - 5} more` : "");
const range = (n) => Array.from({ length: n }, (_, k) => k);
const withoutScale = (some) => (some.some((s) => s.scale) ? some.filter((s) => !s.scale) : []);

function saveCsv() {
  const quoted = (cell) => `"${cell.replaceAll('"', '""')}"`;
  const own = specimens.some((s) => s.scale) ? 2 : 1;
  const heading = ["specimen", "image", ...data.columns, ...data.ownColumns.slice(0, own)];
  const lines = [[...heading, "landmark", "x", "y"].map(quoted).join()];
  const curves = range(curveCount());
  const landmarks = range(count() || (curves.length ? 0 : 1));
  for (const s of specimens.filter((s) => !s.added || isMarked(s) || s.box)) {
    const cells = [s.cell, pictures.get(s.image).cell, ...s.cells, s.box?.join(" ") ?? ""];
    const start = [...cells.map(quoted), s.scale ?? "NA"].slice(0, heading.length);
    const row = (name, point) => lines.push([...start, quoted(name), ...(point ?? ["NA", "NA"])].join());
    for (const k of landmarks) row(data.labelCells[k] ?? label(k), s.points[k]);
    for (const c of curves) {
      const curve = s.curves[c]?.length ? s.curves[c] : [null];
      curve.forEach((point, k) => row(`curve${c + 1}_pt${k + 1}`, point));
    }
  }
  const lacking = withoutScale(specimens.filter(isMarked));
  download(`${data.file}.csv`, lines, [lacking.length && `There is no scale for ${named(lacking)}.`]);
}

// Return n points at even steps along a curve. One with a gap has no length, and so no points.
function resampled(curve, n) {
  if (curve.length < 2 || !curve.every(Boolean)) return range(n).map(() => null);
  const along = [0];
  curve.slice(1).forEach((point, k) => along.push(along[k] + apart(point, curve[k])));
  return range(n).map((j) => {
    const at = (along.at(-1) * j) / (n - 1);
    const k = Math.min(along.findLastIndex((start) => start <= at), curve.length - 2);
    const t = (at - along[k]) / (along[k + 1] - along[k] || 1);
    return [0, 1].map((axis) => rounded(curve[k][axis] * (1 - t) + curve[k + 1][axis] * t));
  });
}

// geomorph needs as many points in every specimen, and a scale for all or for none.
function saveTps() {
  const marked = specimens.filter(isMarked);
  if (!marked.length) return say("There are no landmarks to save yet.");
  const lacking = withoutScale(marked);
  const lengths = range(curveCount()).map((c) => most((s) => s.curves[c]?.length ?? 0));
  const landmarks = range(count());
  const lines = [];
  for (const s of marked) {
    const height = pictures.get(s.image).shape[0];
    const block = (keyword, points) => {
      lines.push(`${keyword}=${points.length}`);
      for (const p of points) lines.push(p ? `${p[0]} ${rounded(height - 1 - p[1])}` : "-1 -1");
    };
    block("LM", landmarks.map((k) => s.points[k]));
    if (lengths.length) lines.push(`CURVES=${lengths.length}`);
    lengths.forEach((n, c) => {
      const curve = s.curves[c] ?? [];
      block("POINTS", curve.length === n ? curve : resampled(curve, n));
    });
    lines.push(...[`ID=${s.name}`, `IMAGE=${s.image}`].map((line) => line.replace(/[\r\n]+/g, " ")));
    if (s.scale && !lacking.length) lines.push(`SCALE=${s.scale}`);
  }
  const blank = specimens.filter((s) => !isMarked(s) && !s.added);
  const others = [...data.columns, ...(specimens.some((s) => s.box) ? ["the boxes"] : [])];
  download(`${data.file}.tps`, lines, [
    lacking.length && `It has no scales, as there is none for ${named(lacking)}.`,
    blank.length && `Left out, with no points: ${named(blank)}.`,
    others.length && `Only the CSV file holds ${others.join(", ")}.`,
  ]);
}
