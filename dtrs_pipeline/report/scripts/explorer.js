// The view that drills down. A node is a row of the overview, as explorer.py lays it out.
const NAMES = ["market", "store", "category", "product"];
// For each grouping: the ids that tell its nodes apart, and the groupings that it splits into.
const GROUPINGS = {
  "all": {ids: [], parts: ["market", "category", "store", "product"]},
  "market": {ids: ["market"], parts: ["store", "market and category"]},
  "store": {ids: ["store"], parts: ["store and category", "item"]},
  "category": {ids: ["category"], parts: ["market and category", "store and category", "product"]},
  "product": {ids: ["product"], parts: ["item"]},
  "market and category": {ids: ["market", "category"], parts: ["store and category"]},
  "store and category": {ids: ["store", "category"], parts: ["item"]},
  "item": {ids: ["store", "product"], parts: []},
};
// The rest of a longer table is summed in one row.
const MOST_ROWS = 200;
const PERIOD = DATA.period;
const described = new Map(DATA.descriptions);
const capitalised = text => text[0].toUpperCase() + text.slice(1);
const sum = values => values.reduce((total, value) => total + value, 0);
const size = node => node.total.forecast;

const nodes = DATA.nodes.map(node => ({
  ...node,
  ids: Object.fromEntries(NAMES.map((name, at) => [name, DATA.members[name][node.ids[at]]])),
  total: Object.fromEntries(DATA.totals.map((name, at) => [name, node.total[at]])),
}));
const [root] = nodes;
const byAddress = new Map(nodes.map(node => [address(ownIds(node)), node]));

function ownIds(node) {
  return Object.fromEntries(GROUPINGS[node.grouping].ids.map(name => [name, node.ids[name]]));
}

function address(ids) {
  const query = new URLSearchParams(NAMES.filter(name => ids[name] !== undefined).map(name => [name, ids[name]]));
  return query.size ? `#explore?${query}` : "#explore";
}

function memberName(name, id) {
  return name === "product" ? described.get(id) ?? id : name === "store" ? `Store ${id}` : id;
}

function nodeName(node) {
  const names = GROUPINGS[node.grouping].ids.map(name => memberName(name, node.ids[name]));
  return names.reverse().join(" \u00b7 ") || "All sales";
}

// The code behind a description, and the labels that the name leaves out.
function nodeRemark(node, except = {}) {
  const {product} = node.ids;
  const labels = ["category", "market"].filter(name => !GROUPINGS[node.grouping].ids.includes(name) && !except[name]);
  return [described.has(product) && !except.product && product, ...labels.map(name => node.ids[name])].filter(Boolean).join(" \u00b7 ");
}

function partsOf(node, grouping) {
  const own = Object.entries(ownIds(node));
  return nodes.filter(other => other.grouping === grouping && own.every(([name, id]) => other.ids[name] === id));
}

// A group of a single item has that item's own ranges and factors.
function inDetail(node) {
  const items = partsOf(node, "item");
  const isSame = name => Math.abs(items[0].total[name] - node.total[name]) < 1e-3;
  return items.length === 1 && isSame("forecast") && isSame("base_units") ? items[0] : node;
}

// A figure that is zero throughout is left out of the data.
function byPeriod(node, name) {
  const values = node.periods[name] ?? (name === "sold" ? DATA.past : DATA.ahead).map(() => 0);
  return name === "last_year" ? values.slice(0, DATA.periodsWithLastYear) : values;
}

function outlook(node) {
  const x = DATA.ahead;
  const [forecast, lastYear, planned] = ["forecast", "last_year", "planned"].map(name => byPeriod(node, name));
  const series = [{kind: "line", name: "Sold", colour: "sales", x: DATA.past, y: byPeriod(node, "sold")}];
  if (lastYear.length) series.push({kind: "line", name: "Last year", colour: "orange", dashed: true, x: x.slice(0, lastYear.length), y: lastYear});
  series.push({kind: "band", name: "95% range", colour: "main", x, lower: byPeriod(node, "lower_95"), upper: byPeriod(node, "upper_95")});
  if (node.periods.adjustments) series.push({kind: "line", name: "Before adjustments", colour: "purple", dashed: true, x, y: byPeriod(node, "model")});
  series.push({kind: "line", name: "Forecast", colour: "main", x, y: forecast});
  const isPlanned = (_, at) => planned[at] > 0;
  if (node.periods.planned) series.push({kind: "points", name: "Planned", colour: "green", x: x.filter(isPlanned), y: forecast.filter(isPlanned)});
  return {title: `${nodeName(node)}: units sold and forecast by ${PERIOD}`, series, unit: "number", period: PERIOD};
}

function tiles(node) {
  const {total} = node;
  const tile = (title, value, ...remarks) => element("div", {class: "tile"}, element("span", {}, title), element("b", {}, value),
    ...remarks.filter(Boolean).map(remark => element("small", {}, remark)));
  const growth = share => percent(share, true, 1);
  const first = name => figure(byPeriod(node, name)[0]);
  const range = total.lower_95 === null
    ? `${DATA.titles[0]}: ${first("forecast")}, with a 95% range of ${first("lower_95")} to ${first("upper_95")}`
    : `95% range ${figure(total.lower_95)} to ${figure(total.upper_95)}`;
  const made = [
    tile("Forecast, in units", figure(total.forecast), range, total.launches >= 0.5 && `${figure(total.launches)} from products not yet known`),
    tile(`Against ${DATA.base.name}`, gain(total.growth, growth(total.growth)), `${figure(total.base_units)} units sold`,
      DATA.base.part && `${figure(total.compared_forecast)} forecast for ${DATA.base.part}`),
  ];
  for (const money of ["revenue", "margin"].filter(name => name in total)) {
    const share = total[`${money}_growth`] ?? null;
    made.push(tile(capitalised(money), figure(total[money]), share !== null && `${growth(share)} on last year`));
  }
  if (node.periods.planned || node.periods.plan_effect) made.push(tile("The plan adds", gain(total.plan_effect)));
  if (node.periods.adjustments) made.push(tile("Adjustments add", gain(total.adjustments)));
  return element("div", {class: "tiles"}, ...made);
}

// The notes of the adjustments that select all of this node, or a part of it.
function notesAt(node, at) {
  if (!byPeriod(node, "adjustments")[at]) return "";
  const concerns = note => Object.entries(note.selection).every(([name, id]) => (node.ids[name] ?? id) === id);
  const notes = DATA.notes.filter(note => note.periods.includes(at) && concerns(note) && overlaps(node, note.selection));
  const texts = [...new Set(notes.map(note => note.text))];
  return texts.slice(0, 3).join("; ") + (texts.length > 3 ? "; \u2026" : "");
}

// A store lies in one market, and a product in one category.
function overlaps(node, selection) {
  const labelOf = (name, label, ids) => ids[label] ?? (ids[name] && byAddress.get(address({[name]: ids[name]}))?.ids[label]);
  return [["store", "market"], ["product", "category"]].every(([name, label]) => {
    const [own, selected] = [node.ids, selection].map(ids => labelOf(name, label, ids));
    return !own || !selected || own === selected;
  });
}

function periodTable(node) {
  const value = (name, at) => byPeriod(node, name)[at];
  const column = (title, name, write = figure) => ({title, cell: at => write(value(name, at))});
  const planned = count => count ? node.grouping === "item" ? "yes" : `${figure(count)} item${count > 1 ? "s" : ""}` : "";
  const places = [...DATA.ahead.keys()];
  const columns = [
    {title: capitalised(PERIOD), cell: at => DATA.titles[at]},
    column("Forecast", "forecast"),
    {title: "95% range", cell: at => `${figure(value("lower_95", at))} to ${figure(value("upper_95", at))}`},
    DATA.periodsWithLastYear && column("Last year", "last_year"),
    node.periods.launches && column("Not yet known", "launches"),
    node.periods.planned && column("Planned", "planned", planned),
    node.periods.plan_effect && column("The plan adds", "plan_effect", gain),
    node.periods.adjustments && column("Before adjustments", "model"),
    places.some(at => notesAt(node, at)) && {title: "Note", words: true, cell: at => notesAt(node, at)},
  ];
  return card(`${capitalised(PERIOD)} by ${PERIOD}`, table(`Forecast by ${PERIOD}`, columns.filter(Boolean), places));
}

function factorTable(node) {
  const times = value => value === null ? "" : `\u00d7 ${value.toFixed(2)}`;
  const columns = [
    {title: capitalised(PERIOD), cell: at => DATA.titles[at]},
    ...node.factors.map(([part, values]) => ({title: capitalised(DATA.parts[part]), cell: at => (part ? times : figure)(values[at])})),
    {title: "Forecast", cell: at => figure(byPeriod(node, "forecast")[at])},
  ];
  const about = "The baseline is the item's present level in units. Times the factors, that is the forecast. A price or driver that is not planned has its usual effect.";
  return card("What makes the forecast", element("p", {class: "soft"}, about), table("Factors", columns, [...DATA.ahead.keys()]));
}

// The parts of a node in one grouping, with rows that make them add up to it.
function partTable(node, grouping) {
  const parts = partsOf(node, grouping);
  const name = GROUPINGS[grouping].ids.findLast(id => node.ids[id] === undefined);
  if (!nodes.some(each => each.grouping === grouping) || DATA.members[name].length === 1) return null;
  const change = row => row.total.compared_forecast - row.total.base_units;
  const orders = {"Largest": row => -size(row), "Rising most": row => -change(row), "Falling most": change};
  const largest = Math.max(...parts.map(size), 1e-9);
  const bar = row => row.ids ? element("i", {class: "spark", style: `width: ${3 * Math.max(size(row), 0) / largest}rem`}) : null;
  const named = row => row.name ?? [
    element("a", {href: address(ownIds(row))}, memberName(name, row.ids[name])), element("small", {}, nodeRemark(row, node.ids))];
  const columns = [
    {title: capitalised(name), cell: named},
    {title: "Forecast", cell: row => [bar(row), figure(size(row))]},
    DATA.base.part && {title: capitalised(DATA.base.part), cell: row => figure(row.total.compared_forecast)},
    {title: capitalised(DATA.base.name), cell: row => figure(row.total.base_units)},
    {title: "Change", cell: row => gain(row.total.growth, percent(row.total.growth ?? null, true, 1))},
    "revenue" in node.total && {title: "Revenue", cell: row => figure(row.total.revenue)},
  ].filter(Boolean);

  const select = element("select", {}, ...Object.keys(orders).map(order => element("option", {}, order)));
  const heading = element("div", {class: "heading"}, element("h3", {}, `By ${name}`), element("label", {class: "soft"}, "Order ", select));
  const made = element("div", {class: "card", "data-by": name}, heading);
  const fill = () => {
    const order = orders[select.value];
    const listed = parts.toSorted((a, b) => order(a) - order(b)).slice(0, MOST_ROWS);
    const rest = restOf(node, listed);
    const frame = table(`By ${name}`, columns, [...listed, ...rest, {name: "Total", total: node.total}]);
    [...frame.querySelectorAll("tbody tr")].slice(listed.length).forEach((row, at) => row.className = at < rest.length ? "rest" : "sum");
    while (heading.nextSibling) heading.nextSibling.remove();
    made.append(frame);
    fold(frame);
  };
  select.addEventListener("change", fill);
  fill();
  return made;
}

function restOf(node, listed) {
  const names = ["forecast", "compared_forecast", "base_units", "launches", "revenue"].filter(name => name in node.total);
  const total = Object.fromEntries(names.map(name => [name, node.total[name] - sum(listed.map(row => row.total[name]))]));
  const hasOthers = Math.abs(total.forecast - total.launches) + Math.abs(total.base_units) >= 0.05;
  const hasLaunches = total.launches >= 0.05;
  const name = [hasOthers && "all others", hasLaunches && "products not yet known"].filter(Boolean).join(", and ");
  return name ? [{name: capitalised(name), total}] : [];
}

function listTable(node) {
  const rows = DATA.lists.filter(([store]) => node.grouping === "store" && store === node.ids.store);
  const columns = [
    {title: "Product", cell: ([, product]) => [
      element("a", {href: address({product})}, memberName("product", product)), element("small", {}, described.has(product) ? product : "")]},
    {title: "Chance in three months", cell: ([, , adoption]) => percent(adoption)},
    {title: "Units in three months", cell: ([, , , units]) => figure(units)},
  ];
  return rows.length ? card("What to list here", table("What to list", columns, rows)) : null;
}

function exceptionsOf(node) {
  const idsIn = link => Object.fromEntries(new URLSearchParams(link.hash.split("?")[1]));
  const rows = [...document.querySelectorAll("#exceptions tbody tr")].filter(row => address(idsIn(row.querySelector("a"))) === address(ownIds(node)));
  return rows.map(row => element("p", {class: "warning"},
    element("strong", {}, `${capitalised(row.dataset.reason)}. `), `${row.querySelector(".words small").textContent}.`));
}

function breadcrumbs(node) {
  const {market, store, category, product} = node.ids;
  const steps = [{}, {market}, {store}, store ? {store, category} : {market, category}, {product}];
  const above = new Set(steps.map(ids => byAddress.get(address(ids))).filter(each => each && each !== node));
  const last = each => GROUPINGS[each.grouping].ids.at(-1);
  const title = each => each === root ? nodeName(root) : each.grouping === "product" ? "This product in all stores" : memberName(last(each), each.ids[last(each)]);
  const links = [...above].flatMap(each => [element("a", {href: address(ownIds(each))}, title(each)), " \u203a "]);
  return links.length ? element("nav", {"aria-label": "Levels above"}, ...links.slice(0, -1)) : null;
}

function showNode(place, ids) {
  const node = byAddress.get(address(ids));
  if (!node) {
    const names = NAMES.filter(name => ids[name] !== undefined);
    const near = names.filter(name => byAddress.has(address({[name]: ids[name]})));
    const links = [element("a", {href: address({})}, "All sales"),
      ...near.flatMap(name => [", ", element("a", {href: address({[name]: ids[name]})}, memberName(name, ids[name]))])];
    place.replaceChildren(element("h2", {}, names.map(name => memberName(name, ids[name])).reverse().join(" \u00b7 ")),
      element("p", {}, "This page has no view of that. See ", ...links, "."));
    return;
  }
  const detail = inDetail(node);
  const chart = element("div", {class: "chart"});
  const parts = GROUPINGS[node.grouping].parts.map(grouping => partTable(node, grouping));
  const periods = [periodTable(detail), detail.factors?.length ? factorTable(detail) : null].filter(Boolean);
  place.replaceChildren(...[
    breadcrumbs(node),
    element("h2", {}, nodeName(node)),
    element("p", {class: "soft"}, nodeRemark(node)),
    ...exceptionsOf(detail),
    tiles(node),
    element("div", {class: "card"}, element("figure", {}, element("figcaption", {}, `Units by ${PERIOD}`), chart)),
    element("div", {class: "pair"}, ...parts, listTable(node)),
    ...periods,
  ].filter(Boolean));
  periods.forEach(each => fold(each.querySelector(".scroll"), LONG_TABLE));
  showChart(chart, outlook(detail));
}
