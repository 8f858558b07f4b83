"use strict";
// Draws the charts that charts.py describes, with plotly.js. Users' text only ever enters the page
// as text nodes, or escaped for plotly.js, which reads some tags.
const DATA = JSON.parse(document.getElementById("data").textContent);
// In pixels: what fits between the margins of A4 and of Letter.
const PRINTED_WIDTH = 690;
// A line with no more points than this shows each of them.
const FEW_POINTS = 14;
const DATE_FORMATS = {month: "%b %Y", week: "%-d %b %Y", day: "%a %-d %b %Y"};
const descriptions = new WeakMap();
let isPrinting = false;

function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children.filter(child => child !== null));
  return made;
}

// As `figure` in page.py: whole units from 100 on, tenths from 1 on, and hundredths below.
function figure(value, signed = false) {
  if (value === null || value === undefined) return "\u2013";
  const maximumFractionDigits = Math.abs(value) >= 100 ? 0 : Math.abs(value) >= 1 ? 1 : 2;
  const signDisplay = signed ? "exceptZero" : "negative";
  return value.toLocaleString("en", {maximumFractionDigits, signDisplay}).replace("-", "\u2212");
}

function percent(share, signed = false, decimals = 0) {
  if (share === null || !Number.isFinite(share)) return "\u2013";
  const options = {style: "percent", minimumFractionDigits: decimals, maximumFractionDigits: decimals, signDisplay: signed ? "exceptZero" : "negative"};
  return share.toLocaleString("en", options).replace("-", "\u2212");
}

function escaped(text) {
  if (typeof text !== "string") return text;
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function traces(series, unit) {
  const color = getComputedStyle(document.documentElement).getPropertyValue(`--${series.colour}`).trim();
  const written = value => unit === "share" ? percent(value, false, 1) : figure(value);
  const x = series.x.map(escaped);
  const labelled = texts => ({x, text: texts.map(text => `${escaped(series.name)}: <b>${text}</b>`), hovertemplate: "%{text}<extra></extra>"});
  if (series.kind === "band") {
    const range = labelled(series.lower.map((lower, at) => `${written(lower)} to ${written(series.upper[at])}`));
    const edge = {mode: "lines", line: {width: 0, color}};
    // A single period has no area to fill.
    const arrayminus = [series.upper[0] - series.lower[0]];
    const error_y = x.length > 1 ? {} : {array: [0], arrayminus, symmetric: false, color: `${color}55`, thickness: 10, width: 0};
    return [
      {...edge, x, y: series.lower, hoverinfo: "skip"},
      {...edge, ...range, y: series.upper, fill: "tonexty", fillcolor: `${color}30`, error_y},
    ];
  }
  const shown = {...labelled(series.y.map(written)), y: series.y};
  if (series.kind === "bars") return [{...shown, type: "bar", textposition: "none", marker: {color}}];
  if (series.kind === "points") return [{...shown, mode: "markers", marker: {color, size: 8, symbol: "diamond"}}];
  const line = {color, width: series.colour === "main" ? 2.5 : 1.6, dash: series.dashed ? "dot" : "solid"};
  const hasPoints = x.length <= (series.dashed ? 1 : FEW_POINTS);
  return [{...shown, mode: hasPoints ? "lines+markers" : "lines", line, marker: {size: 5}}];
}

function layout({series, unit, period, xTitle}, plot) {
  const places = [...new Set(series.flatMap(each => each.x))];
  const width = isPrinting ? PRINTED_WIDTH : plot.clientWidth;
  const axis = {fixedrange: true, automargin: true};
  const xaxis = {...axis, showgrid: false, zeroline: false, title: {text: escaped(xTitle)}, showspikes: true,
    spikethickness: -1, spikecolor: "#9aa7b6", spikedash: "solid", spikemode: "across"};
  if (period) Object.assign(xaxis, {type: "date", hoverformat: DATE_FORMATS[period], ticks: "outside", tickangle: 0, nticks: Math.floor(width / 85)});
  else if (typeof places[0] === "string") xaxis.type = "category";
  // Ticks between a few periods would name times that the data do not have.
  if (xaxis.type !== "category" && places.length <= FEW_POINTS) {
    const step = Math.ceil(places.length / Math.floor(width / (period ? 95 : 45)));
    xaxis.tickvals = (period ? places.sort() : places).filter((_, at) => at % step === 0);
    xaxis.tickformat = DATE_FORMATS[period];
  }
  return {
    width,
    height: isPrinting ? 230 : plot.clientHeight,
    margin: {l: 8, r: 28, t: 8, b: 8},
    font: {family: getComputedStyle(plot).fontFamily, size: 12},
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    showlegend: false,
    dragmode: false,
    hovermode: "x unified",
    hoverdistance: 1,
    xaxis,
    yaxis: {...axis, rangemode: "tozero", nticks: 6, ticksuffix: " ", tickformat: unit === "share" ? ",~%" : ",~r"},
  };
}

function redraw(place) {
  const description = descriptions.get(place);
  const plot = place.querySelector(".plot");
  if (!isPrinting && !plot.clientWidth) return;
  const data = description.series.flatMap(series => traces(series, description.unit));
  Plotly.react(plot, data, layout(description, plot), {displayModeBar: false});
}

// The arrow keys show what the pointer would.
function stepThrough(plot, description) {
  const places = [...new Set(description.series.flatMap(series => series.x))];
  if (description.period) places.sort();
  let at = places.length;
  plot.addEventListener("keydown", event => {
    const step = {ArrowLeft: -1, ArrowRight: 1}[event.key];
    if (!step) return;
    at = Math.min(Math.max(at + step, 0), places.length - 1);
    const xval = description.period ? Date.parse(places[at]) : typeof places[at] === "string" ? at : places[at];
    Plotly.Fx.hover(plot, {xval}, "xy");
    event.preventDefault();
  });
  plot.addEventListener("blur", () => Plotly.Fx.unhover(plot));
}

// A chart is drawn when it comes near the view, and again when its width changes.
const resized = new ResizeObserver(entries => entries.forEach(({target}) => isPrinting || redraw(target)));
const sighted = new IntersectionObserver(entries => {
  for (const {target, isIntersecting} of entries) if (isIntersecting) resized.observe(target);
}, {rootMargin: "2500px"});

function showChart(place, description) {
  const key = series => element("span", {},
    element("i", {class: series.dashed ? "dashed" : series.kind, style: `color: var(--${series.colour})`}), series.name);
  const label = `${description.title}. The arrow keys step through its values.`;
  const plot = element("div", {class: "plot", role: "img", tabindex: 0, "aria-label": label});
  stepThrough(plot, description);
  descriptions.set(place, description);
  place.replaceChildren(element("div", {class: "keys"}, ...description.series.map(key)), plot);
  sighted.observe(place);
}

// On a phone, shell.css writes these titles above the cells.
function titleCells(table) {
  const titles = [...table.tHead.rows[0].cells].map(cell => cell.textContent);
  for (const row of table.tBodies[0].rows) [...row.cells].forEach((cell, at) => cell.dataset.title = titles[at]);
}

function redrawForPrint(isStarting) {
  isPrinting = isStarting;
  document.querySelectorAll(".chart").forEach(redraw);
}

document.querySelectorAll("[data-chart]").forEach(place => showChart(place, JSON.parse(place.dataset.chart)));
document.querySelectorAll("table:has(thead)").forEach(titleCells);
addEventListener("beforeprint", () => redrawForPrint(true));
addEventListener("afterprint", () => redrawForPrint(false));
