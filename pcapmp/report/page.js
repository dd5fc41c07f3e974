// Sorts and searches the tables. Labels enter only as textContent.
const stored = JSON.parse(document.getElementById("stored").textContent);

// Makes one table sort by the heading that is clicked, and follow its search box. Both act on all the stored lines.
function enliven(holder, { lines, figures, shown }) {
  const table = holder.querySelector("table");
  const headings = [...table.tHead.rows[0].cells];
  const box = holder.querySelector("input");
  const byText = new Intl.Collator("en", { numeric: true }).compare;
  let order = lines.map((_, line) => line);

  function show() {
    const terms = (box?.value ?? "").toLowerCase().split(/\s+/);
    const found = order.filter((line) => {
      const text = lines[line].join(" ").toLowerCase();
      return terms.every((term) => text.includes(term));
    });
    table.tBodies[0].replaceChildren();
    for (const line of found.slice(0, shown)) {
      const row = table.tBodies[0].insertRow();
      lines[line].forEach((text, column) => {
        const cell = row.insertCell();
        cell.textContent = text;
        cell.style.textAlign = headings[column].style.textAlign;
      });
    }
    const count = found.length.toLocaleString("en");
    if (box) holder.querySelector(".count").textContent =
      found.length > shown ? `The first ${shown} of ${count}. ` : `Matches: ${count}. `;
  }

  // Figures begin with the largest, and text with A. A second click reverses that. Missing figures always come last.
  function sort(column) {
    const values = figures[column];
    const before = headings[column].getAttribute("aria-sort");
    const descending = before ? before === "ascending" : Boolean(values);
    const sign = descending ? -1 : 1;
    order = lines.map((_, line) => line).sort((one, other) => {
      if (!values) return sign * byText(lines[one][column], lines[other][column]);
      return (values[one] === null) - (values[other] === null) || sign * (values[one] - values[other]);
    });
    headings.forEach((heading) => heading.removeAttribute("aria-sort"));
    headings[column].setAttribute("aria-sort", descending ? "descending" : "ascending");
    show();
  }

  headings.forEach((heading, column) => {
    const button = document.createElement("button");
    button.textContent = heading.textContent;
    button.addEventListener("click", () => sort(column));
    heading.replaceChildren(button);
  });
  box?.addEventListener("input", show);
}

for (const [name, listing] of Object.entries(stored.listings)) enliven(document.getElementById(name), listing);
