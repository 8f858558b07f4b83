// Shows the view that the address names, such as #explore?store=12, so that it can be shared.
const views = [...document.querySelectorAll("main > section")];
const TITLE = document.title;

function markCurrent(links, isCurrent) {
  for (const link of links) link.ariaCurrent = isCurrent(link) ? "page" : null;
}

function showExceptions(view, reason) {
  for (const row of view.querySelectorAll("tbody tr")) row.hidden = reason !== null && row.dataset.reason !== reason;
  markCurrent(view.querySelectorAll(".chips a"), link => new URLSearchParams(link.hash.split("?")[1]).get("reason") === reason);
  fold(view.querySelector(".scroll"), 25);
}

function route() {
  const [, id, query] = location.hash.match(/^#?([^?]*)\??(.*)$/);
  const asked = new URLSearchParams(query);
  const view = views.find(each => each.id === id) ?? views[0];
  for (const each of views) each.hidden = each !== view;
  markCurrent(document.querySelectorAll("header nav a"), link => link.hash === `#${view.id}`);
  if (view.id === "explore") showNode(document.getElementById("node"), Object.fromEntries(asked));
  if (view.id === "exceptions") showExceptions(view, asked.get("reason"));
  const name = view.id === "explore" ? view.querySelector("h2").textContent : view.ariaLabel;
  document.title = view === views[0] ? TITLE : `${name} \u2013 ${TITLE}`;
  const target = document.getElementById(asked.get("at") ?? "");
  if (target) target.scrollIntoView();
  else scrollTo(0, 0);
  return view;
}

document.querySelectorAll(".scroll").forEach(frame => fold(frame));
showChart(document.getElementById("outlook"), outlook(inDetail(root)));
document.getElementById("summaries").append(...["category", "store"].map(grouping => partTable(root, grouping)).filter(Boolean));
enableSearch(document.getElementById("search"));
addEventListener("hashchange", () => route().focus({preventScroll: true}));
// The browser would otherwise scroll to the view, past the header.
addEventListener("load", () => location.hash.includes("at=") || scrollTo(0, 0));
route();
