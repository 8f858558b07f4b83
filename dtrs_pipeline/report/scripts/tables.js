// A table with more rows than this shows only its first ones, until a button is pressed.
const LONG_TABLE = 14;
const FIRST_ROWS = 10;

// `columns` each have a `title`, and a `cell` that writes a row's figure. The first names the row.
function table(label, columns, rows) {
  const titles = columns.map(({title, words}) => element("th", {scope: "col", class: words ? "words" : ""}, title));
  const cell = (row, column, at) => element(at ? "td" : "th", at ? {class: column.words ? "words" : ""} : {scope: "row"}, ...[column.cell(row)].flat());
  const lines = rows.map(row => element("tr", {}, ...columns.map((column, at) => cell(row, column, at))));
  const made = element("table", {}, element("thead", {}, element("tr", {}, ...titles)), element("tbody", {}, ...lines));
  titleCells(made);
  return element("div", {class: "scroll", tabindex: 0, role: "group", "aria-label": label}, made);
}

// Rows that sum others up stay in view.
function fold(frame, shown = FIRST_ROWS) {
  if (frame.nextElementSibling?.matches("button")) frame.nextElementSibling.remove();
  const all = [...frame.querySelectorAll("tbody tr")];
  all.forEach(row => row.classList.remove("folded"));
  const rows = all.filter(row => !row.hidden && !row.matches(".sum, .rest"));
  if (rows.length <= Math.max(LONG_TABLE, shown)) return;
  const button = element("button", {type: "button"});
  const show = isWhole => {
    rows.slice(shown).forEach(row => row.classList.toggle("folded", !isWhole));
    button.textContent = isWhole ? "Show fewer" : `Show ${figure(rows.length - shown)} more`;
    button.ariaExpanded = isWhole;
  };
  button.addEventListener("click", () => show(button.ariaExpanded === "false"));
  show(false);
  frame.after(button);
}

function gain(value, text = figure(value, true)) {
  return element("span", {class: value > 0 ? "good" : value < 0 ? "bad" : ""}, text);
}

function card(title, ...contents) {
  return element("div", {class: "card"}, element("h3", {}, title), ...contents);
}
