"use strict";
// Only one page of rows is ever in the document, and users' text enters it only as text nodes.
const SHOWN_MEMBERS = 4;
const narrow = matchMedia("(max-width: 56rem)").matches;
const tables = JSON.parse(document.getElementById("rows").textContent);
const named = document.getElementById("rows").dataset.named === "1";

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  for (const child of children) made.append(child);
  return made;
}

function browse(id, rows, pageSize, columns, filters, textOf) {
  const find = (selector) => document.getElementById(id).querySelector(selector);
  const texts = new Map(rows.map((row) => [row, textOf(row).join("\n").toLowerCase()]));
  let found = rows, words = [], start = 0;

  function show() {
    const page = found.slice(start, start + pageSize);
    const cell = (row, { key, title, number, draw, bare }) => {
      const made = element("td", number ? "" : "text", ...(draw ? draw(row, words) : [row[key]]));
      if (!bare) made.dataset.title = title; // shown where a row is laid out as a card
      return made;
    };
    find("tbody").replaceChildren(
      ...page.map((row) => element("tr", "", ...columns.map((column) => cell(row, column)))),
    );
    const [first, last, total] = [start + 1, start + page.length, found.length].map((n) => n.toLocaleString());
    find(".status").textContent = page.length ? `${first} to ${last} of ${total}` : "No rows";
    find(".previous").disabled = start === 0;
    find(".next").disabled = start + pageSize >= found.length;
  }

  function search() {
    words = find("input").value.toLowerCase().split(/\s+/).filter(Boolean);
    const kept = filters[find("select").value] ?? (() => true);
    found = rows.filter((row) => kept(row) && words.every((word) => texts.get(row).includes(word)));
    if (kept.order && !find("[aria-sort]")) found.sort(kept.order);
    start = 0;
    show();
  }

  for (const { key, title, number, width } of columns) {
    const heading = element("th", `${number ? "" : "text"} ${key ? "" : "fixed"}`, key ? element("button", "", title) : title);
    heading.style.width = width ?? "auto";
    find("thead tr").append(heading);
    if (!key) continue;
    heading.onclick = () => {
      const sorted = heading.getAttribute("aria-sort");
      const sign = (sorted ? sorted === "ascending" : number) ? -1 : 1;
      for (const other of find("thead tr").children) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      rows.sort((a, b) => sign * ((a[key] > b[key]) - (a[key] < b[key])));
      search();
    };
  }
  find("input").oninput = find("select").onchange = search;
  for (const link of document.querySelectorAll(`a[data-show][href="#${id.replace("-table", "")}"]`)) {
    link.onclick = () => { find("select").value = link.dataset.show; search(); };
  }
  find(".previous").onclick = () => { start -= pageSize; show(); };
  find(".next").onclick = () => { start += pageSize; show(); };
  search();
}

// A concept goes by its name, and a cluster by its own with some members after it.
function target(identifier, label) {
  const [first, second] = named && label ? [label, identifier] : [identifier, label];
  return [first, element("div", "muted", second)];
}

function code(row) {
  const details = [row.description && row.code, row.unit].filter(Boolean).join(" · ");
  return [element("b", "", row.description || row.code), element("div", "muted", details)];
}

function proposal(row) {
  const shown = target(row.proposal || "None", row.proposal_label);
  return row.accepted ? [element("span", "badge", "accepted"), ...shown] : shown;
}

function runnersUp(row) {
  return [2, 3].filter((place) => row[`proposal_${place}`]).map((place) => {
    const [identifier, label] = [row[`proposal_${place}`], row[`proposal_${place}_label`]];
    const text = !label ? identifier : named ? `${label} [${identifier}]` : `${identifier}: ${label}`;
    return element("div", "muted runner", element("b", "", row[`probability_${place}`].toFixed(2)), ` ${text}`);
  });
}

// The members that match the search come first, and the rest are drawn once they are asked for.
function members(row, words) {
  const matches = ([code, text]) => words.some((word) => `${code}\n${text}`.toLowerCase().includes(word));
  const ordered = [...row.members.filter(matches), ...row.members.filter((member) => !matches(member))];
  const line = ([code, text, chance]) =>
    element("div", "", `${code}  ${text}  `, element("span", "muted", chance?.toFixed(2) ?? "anchor"));
  const lines = ordered.slice(0, SHOWN_MEMBERS).map(line), rest = ordered.slice(SHOWN_MEMBERS);
  if (!rest.length) return lines;
  const more = element("details", "", element("summary", "", `${rest.length.toLocaleString()} more`));
  more.addEventListener("toggle", () => rest.forEach((member) => more.append(line(member))), { once: true });
  return [...lines, more];
}

const probability = (key, title, width) => ({ key, title, width, number: true, draw: (row) => [row[key].toFixed(3)] });
const uses = {
  key: "count", title: "Count", width: "5rem", number: true,
  draw: (row) => (row.count < 0 ? [] : [row.count.toLocaleString()]),
};

browse(
  "review-table", tables.review, narrow ? 5 : 12,
  [
    { key: "code", title: "Code", bare: true, draw: code },
    ...(tables.review.some((row) => row.count >= 0) ? [uses] : []),
    { key: "proposal", title: "Proposal", width: "25%", draw: proposal },
    probability("probability", "Probability", "6rem"),
    probability("probability_new", "None", "3.5rem"),
    { title: "Runners-up", width: "28%", draw: runnersUp },
  ],
  {
    open: (row) => !row.accepted,
    accepted: (row) => row.accepted,
    sure: (row) => row.probability >= 0.9,
    likely: (row) => row.probability >= 0.5 && row.probability < 0.9,
    doubtful: Object.assign((row) => !row.accepted, { order: (a, b) => b.gain - a.gain }),
    new: (row) => row.probability_new > 0.5,
  },
  (row) => [
    row.code, row.description,
    ...["proposal", "proposal_2", "proposal_3"].flatMap((name) => [row[name], named ? row[`${name}_label`] : ""]),
  ],
);
browse(
  "clusters-table", tables.clusters, narrow ? 4 : 8,
  [
    { key: "cluster", title: "Cluster", width: "26%", bare: true, draw: (row) => target(row.cluster, row.name) },
    { key: "kind", title: "Kind", width: "5rem" },
    { key: "codes", title: "Codes", width: "4.5rem", number: true },
    { key: "anchors", title: "Anchors", width: "5.5rem", number: true },
    { title: "Members, with their probabilities", draw: members },
  ],
  { found: (row) => row.kind === "found", anchored: (row) => row.kind === "anchored" },
  (row) => [row.cluster, row.name, ...row.members.map(([code, text]) => `${code}\n${text}`)],
);
