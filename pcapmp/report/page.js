// Draws the charts of each section when it is opened, and searches a long table. Labels enter only as textContent.
const stored = JSON.parse(document.getElementById("stored").textContent);
const drawings = new Map();

async function draw(holder) {
  const room = holder.clientWidth;
  const earlier = drawings.get(holder);
  if (!holder.closest("details").open || earlier?.room === room) return;
  const spec = structuredClone(stored.charts[holder.dataset.chart]);
  for (const view of spec.vconcat ?? [spec]) view.width = Math.max(room - stored.margin, 120);
  // With ast, Vega interprets its expressions, so the page's policy can forbid eval.
  const options = { actions: false, ast: true, renderer: "svg", mode: "vega-lite" };
  const done = (async () => {
    (await earlier?.done)?.finalize();
    return vegaEmbed(holder, spec, options);
  })();
  drawings.set(holder, { room, done });
  await done;
  holder.dataset.drawn = "";
}

function drawAll() {
  document.querySelectorAll(".chart").forEach(draw);
}

function search(event) {
  const terms = event.target.value.toLowerCase().split(/\s+/);
  const found = stored.rows.filter((row) => {
    const text = row.join(" ").toLowerCase();
    return terms.every((term) => text.includes(term));
  });
  const table = document.querySelector("#findings table");
  table.tBodies[0].replaceChildren();
  for (const row of found.slice(0, stored.shown)) {
    const line = table.tBodies[0].insertRow();
    row.forEach((text, column) => {
      const cell = line.insertCell();
      cell.textContent = text;
      cell.style.textAlign = table.rows[0].cells[column].style.textAlign;
    });
  }
  const count = found.length.toLocaleString("en");
  document.getElementById("count").textContent =
    found.length > stored.shown ? `The ${stored.shown} busiest of ${count} matches.` : `Matches: ${count}.`;
}

let resizing;
window.addEventListener("resize", () => {
  clearTimeout(resizing);
  resizing = setTimeout(drawAll, 200);
});
document.addEventListener("toggle", drawAll, true);
document.getElementById("search")?.addEventListener("input", search);
drawAll();
