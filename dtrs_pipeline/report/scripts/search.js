// Finds nodes by any words of their ids, descriptions and labels, whatever their case and accents.
const MOST_MATCHES = 10;
const plain = text => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
const wordsOf = text => plain(text).split(/[\s,;]+/).filter(Boolean);
let searched;

function searchIndex() {
  // With one store or one product, an item only repeats a group.
  const repeats = node => node.grouping === "item" && (DATA.members.store.length === 1 || DATA.members.product.length === 1);
  return nodes.filter(node => node !== root && !repeats(node)).map(node => ({
    node,
    name: plain(nodeName(node)),
    text: plain([nodeName(node), ...Object.values(node.ids)].join(" ")),
    own: Object.values(ownIds(node)).map(plain),
  }));
}

// First come the nodes that the words name in full, then the broadest, and then the largest.
function matching(query) {
  searched ??= searchIndex();
  const words = wordsOf(query);
  const found = searched.filter(({text}) => words.every(word => text.includes(word)));
  const rank = ({node, name, own}) => [
    -own.filter(id => words.includes(id) || id === words.join(" ")).length,
    own.length,
    -words.filter(word => name.includes(word)).length,
    -size(node),
  ];
  const ranked = found.map(entry => ({node: entry.node, rank: rank(entry)}));
  ranked.sort((a, b) => a.rank.map((value, at) => value - b.rank[at]).find(Boolean) ?? 0);
  return ranked.map(({node}) => node);
}

function enableSearch(form) {
  const [input, panel, list, status] = ["input", "#matches", "ul", "p"].map(name => form.querySelector(name));
  const find = () => {
    panel.hidden = !wordsOf(input.value).length;
    const found = panel.hidden ? [] : matching(input.value);
    const remark = node => [capitalised(node.grouping), nodeRemark(node)].filter(Boolean).join(" \u00b7 ");
    list.replaceChildren(...found.slice(0, MOST_MATCHES).map(node =>
      element("li", {}, element("a", {href: address(ownIds(node))}, nodeName(node), element("small", {}, remark(node))))));
    const more = found.length - MOST_MATCHES;
    status.textContent = !found.length ? "Nothing in this page matches." : more > 0 ? `${figure(more)} more. Add a word to narrow it down.` : "";
  };
  input.addEventListener("input", find);
  input.addEventListener("focus", find);
  form.addEventListener("submit", event => {
    event.preventDefault();
    list.querySelector("a")?.click();
  });
  form.addEventListener("keydown", event => {
    const stops = [input, ...list.querySelectorAll("a")];
    const step = {ArrowDown: 1, ArrowUp: -1}[event.key];
    if (step) {
      stops[stops.indexOf(document.activeElement) + step]?.focus();
      event.preventDefault();
    } else if (event.key === "Escape") {
      input.focus();
      panel.hidden = true;
    }
  });
  for (const type of ["click", "focusin"]) {
    document.addEventListener(type, ({target}) => {
      if (!form.contains(target) || (type === "click" && target.closest("a"))) panel.hidden = true;
    });
  }
  form.hidden = false;
}
