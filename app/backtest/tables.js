// Search, sorting and paging for each table that comes with all of its rows as JSON.
// A cell is a text, a list of text, style, note and colour, or a bar. Names only ever become text.
"use strict";
const PAGE = 15;
const collator = new Intl.Collator("en", { numeric: true });

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function textOf(cell) {
  return typeof cell === "string" ? cell : cell[0];
}

function drawBar([width, left, style]) {
  const fill = element("i", { className: style });
  fill.style.marginLeft = `${100 * left}%`;
  fill.style.width = `${100 * width}%`;
  return element("td", { className: "bar" }, element("div", {}, fill));
}

function drawCell(cell) {
  if (typeof cell[0] === "number") return drawBar(cell);
  const [text, style = "", note = "", colour = ""] = typeof cell === "string" ? [cell] : cell;
  const made = element("td", { className: style }, element("bdi", {}, text));
  if (colour) {
    made.prepend(element("i", { className: "key" }));
    made.firstChild.style.background = colour;
  }
  if (note) made.append(" ", element("small", {}, note));
  return made;
}

function numberIn(text) {
  if (text === "no limit") return Number.MAX_VALUE;
  return text === "-" ? -Number.MAX_VALUE : parseFloat(text.replaceAll(",", ""));
}

// Names and words begin in the order of the alphabet, and numbers with the largest.
function sorted(rows, column, words, reversed) {
  const key = row => (words ? textOf(row[column]) : numberIn(textOf(row[column])));
  const compare = words ? collator.compare : (a, b) => b - a;
  const sign = reversed ? -1 : 1;
  const keyed = rows.map(row => ({ row, key: key(row) }));
  return keyed.sort((a, b) => sign * compare(a.key, b.key)).map(each => each.row);
}

function enliven(data) {
  const section = data.closest("section");
  const headings = [...section.querySelectorAll("th")];
  const search = element("input", { type: "search", placeholder: "Search", ariaLabel: "Search" });
  const previous = element("button", {}, "Previous");
  const next = element("button", {}, "Next");
  const count = element("span");
  let rows = JSON.parse(data.textContent);

  function show(first) {
    const wanted = search.value.toLowerCase();
    const found = rows.filter(row => textOf(row[0]).toLowerCase().includes(wanted));
    const page = found.slice(first, first + PAGE);
    const drawn = page.map(row => element("tr", {}, ...row.map(drawCell)));
    section.querySelector("tbody").replaceChildren(...drawn);
    const [from, to, all] = [first + 1, first + page.length, found.length].map(n => n.toLocaleString("en"));
    count.textContent = found.length ? `${from} to ${to} of ${all}` : "Nothing matches.";
    previous.disabled = first === 0;
    next.disabled = first + PAGE >= found.length;
    previous.onclick = () => show(first - PAGE);
    next.onclick = () => show(first + PAGE);
  }

  function sortBy(heading, column) {
    const words = column === 0 || heading.classList.contains("words");
    const [usual, opposite] = words ? ["ascending", "descending"] : ["descending", "ascending"];
    const reversed = heading.ariaSort === usual;
    headings.forEach(each => each.removeAttribute("aria-sort"));
    heading.ariaSort = reversed ? opposite : usual;
    rows = sorted(rows, column, words, reversed);
    show(0);
  }

  headings.forEach((heading, column) => {
    if (!heading.textContent) return;
    const onclick = () => sortBy(heading, column);
    heading.replaceChildren(element("button", { onclick }, heading.textContent));
  });
  search.oninput = () => show(0);
  if (rows.length > PAGE) {
    section.querySelector("table").before(search);
    section.querySelector(".more").replaceChildren(count, previous, next);
  }
  show(0);
}

document.querySelectorAll("script.rows").forEach(enliven);
