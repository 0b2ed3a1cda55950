"use strict";
// Searching and sorting the table of species. It only moves and hides rows, and writes no markup.
const table = document.getElementById("species");
const body = table.tBodies[0];
const [search, term, count] = ["search", "term", "count"].map((id) => document.getElementById(id));
const rows = Array.from(body.rows, (row) => ({
  row,
  words: `${row.cells[0].textContent} ${row.cells[1].textContent} ${row.dataset.lineage}`.toLowerCase(),
}));

function filter() {
  const wanted = search.value.toLowerCase().split(/\s+/);
  let shown = 0;
  for (const { row, words } of rows) {
    const inTerm = !term.value || row.cells[2].textContent === term.value;
    row.hidden = !(inTerm && wanted.every((word) => words.includes(word)));
    shown += !row.hidden;
  }
  count.textContent = `${shown.toLocaleString("en")} of ${rows.length.toLocaleString("en")} rows`;
}

function sortBy(header) {
  const rising = header.getAttribute("aria-sort") !== "ascending";
  const isNumber = header.classList.contains("number");
  const keyed = Array.from(body.rows, (row) => {
    const text = row.cells[header.cellIndex].textContent;
    const key = isNumber ? parseFloat(text.replaceAll("−", "-").replaceAll(",", "")) : text;
    return { row, key, blank: isNumber ? Number.isNaN(key) : !key };
  });
  const compare = isNumber ? (a, b) => a - b : new Intl.Collator("en", { numeric: true }).compare;
  keyed.sort((a, b) => a.blank - b.blank || (a.blank ? 0 : compare(a.key, b.key) * (rising ? 1 : -1)));
  body.replaceChildren(...keyed.map(({ row }) => row));
  for (const other of table.tHead.rows[0].cells) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", rising ? "ascending" : "descending");
}

for (const header of table.tHead.rows[0].cells) {
  const button = document.createElement("button");
  button.append(...header.childNodes);
  header.append(button);
  header.addEventListener("click", () => sortBy(header));
}
search.addEventListener("input", filter);
term.addEventListener("change", filter);
document.getElementById("controls").hidden = false;
filter();
