"use strict";
// Users' text only ever enters the page as text nodes.
const data = JSON.parse(document.getElementById("items").textContent);
const [search, matches, shown] = ["search", "matches", "item"].map(id => document.getElementById(id));
const MOST_MATCHES = 8;
const texts = data.items.map(item => `${item.product} ${item.description ?? ""} in store ${item.store}`.toLowerCase());

function element(tag, attributes, ...children) {
  const drawn = ["svg", "polygon", "polyline", "text", "line", "circle"].includes(tag);
  const made = drawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

const units = value => (value ?? 0).toLocaleString("en", {maximumFractionDigits: Math.abs(value) < 100 ? 1 : 0});
const title = item => `${item.product}${item.description ? ", " + item.description : ""}, in store ${item.store}`;

function chart(item) {
  const width = Math.min(shown.clientWidth, 760), height = 190, left = 46, count = data.past.length + data.ahead.length;
  const most = Math.max(...item.sold, ...item.upper_95, 1e-9);
  const x = at => left + (width - left - 6) * at / (count - 1), y = value => 8 + 160 * (1 - Math.max(value, 0) / most);
  const points = (values, from) => values.flatMap((value, at) => value === null ? [] : [`${x(from + at)},${y(value)}`]);
  const first = data.past.length, label = (at, height, anchor, text) =>
    element("text", {x: at, y: height, "text-anchor": anchor, "font-size": 11, fill: "#59636e"}, text);
  return element("svg", {width, height, role: "img", "aria-label": "Units sold, and the forecast with its range"},
    element("line", {x1: left, x2: width, y1: y(0), y2: y(0), stroke: "#d8dee4"}),
    element("polygon", {points: [...points(item.upper_95, first), ...points(item.lower_95, first).reverse()].join(" "), fill: "#dde7f3", stroke: "#dde7f3"}),
    element("polyline", {points: points(item.sold, 0).join(" "), fill: "none", stroke: "#30363d", "stroke-width": 1.5}),
    element("polyline", {points: points(item.forecast, first).join(" "), fill: "none", stroke: "#1f66b3", "stroke-width": 2}),
    element("circle", {cx: x(first), cy: y(item.forecast[0]), r: 3, fill: "#1f66b3"}),
    label(left - 5, 14, "end", units(most)), label(left - 5, y(0), "end", "0"),
    label(left, 185, "start", data.past[0]), label(width, 185, "end", data.ahead.at(-1)));
}

function table(item) {
  const row = (name, cells, tag = "td") => element("tr", {}, ...[name, ...cells].map(cell => element(tag, {}, cell)));
  const factors = item.factors.map(([part, values]) =>
    row(data.parts[part], values.map(value => value === null ? "" : part ? `\u00d7 ${value.toFixed(2)}` : units(value))));
  return element("div", {class: "scroll"}, element("table", {},
    row("", data.ahead, "th"), ...factors, row("Forecast", item.forecast.map(units), "th"),
    row("95% range", item.lower_95.map((low, at) => `${units(low)} to ${units(item.upper_95[at])}`))));
}

function show(item) {
  const lead = `${units(item.forecast[0])} units are expected in ${data.ahead[0]}, and 19 times in 20 ` +
    `from ${units(item.lower_95[0])} to ${units(item.upper_95[0])}.`;
  shown.replaceChildren(element("h3", {}, title(item)), element("p", {}, lead), chart(item), table(item));
}

function find() {
  const query = search.value.trim().toLowerCase(), words = query.split(/\s+/);
  // A word that is a whole code counts for more than one that is part of something.
  const exact = item => [item.product, item.store].filter(id => words.includes(id.toLowerCase())).length;
  const found = data.items.filter((_, at) => words.every(word => texts[at].includes(word))).sort((a, b) => exact(b) - exact(a));
  const buttons = found.slice(0, query ? MOST_MATCHES : 0).map(item => {
    const button = element("button", {type: "button"}, title(item));
    button.addEventListener("click", () => show(item));
    return button;
  });
  const more = found.length - buttons.length;
  const note = !found.length ? "No item here matches." : query && more ? `${more} more. Add a store to narrow it down.` : "";
  matches.replaceChildren(...(found.length > 1 ? buttons : []), element("p", {class: "soft"}, note));
  if (found.length) show(found[0]);
  else shown.replaceChildren();
}

search.addEventListener("input", find);
find();
