// What every report shares: its data, the formats, the colours and one way to draw a chart.
"use strict";

// Okabe and Ito's colours, which stay apart under each kind of colour blindness.
const COLOUR = {
  blue: "#0072b2", sky: "#56b4e9", green: "#009e73", orange: "#e69f00", red: "#d55e00",
  purple: "#cc79a7", ink: "#17252e", muted: "#55656f", grey: "#9aa9b2", grid: "#e9edf0",
};
const evenly = (colours) => colours.map((colour, i) => [i / (colours.length - 1), colour]);
// Lightness falls steadily along the first scale, and from the middle of the second.
const RISING = evenly(["#fdf3c4", "#fbc07a", "#ee7b5b", "#b5407a", "#662480", "#221150"]);
const DIVERGING = evenly(["#084a85", "#5ba3d0", "#f4f4f0", "#f0a04b", "#993404"]);
const CLEAR = "rgba(0,0,0,0)";

let data;
const pendingCharts = [];

async function start(show) {
  const bytes = Uint8Array.from(atob(byId("data").textContent), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  data = await new Response(stream).json();
  show();
  await Promise.all(pendingCharts);
  byId("loading").remove();
}

const byId = (id) => document.getElementById(id);
const isKnown = (value) => value !== null && value !== undefined;
const sum = (values) => values.reduce((total, value) => total + value, 0);
const lowest = (values) => values.reduce((a, b) => (isKnown(b) && b < a ? b : a), Infinity);
const highest = (values) => values.reduce((a, b) => (isKnown(b) && b > a ? b : a), -Infinity);
const isNarrow = () => innerWidth <= 600;
const checked = (name) => document.querySelector(`input[name="${name}"]:checked`).value;

function onToggle(name, action) {
  for (const input of document.getElementsByName(name)) input.addEventListener("change", action);
}

const formats = {};
function figure(value, digits = 0, signed = false) {
  if (!isKnown(value)) return "n/a";
  formats[[digits, signed]] ??= new Intl.NumberFormat("en", {
    minimumFractionDigits: digits, maximumFractionDigits: digits,
    signDisplay: signed ? "exceptZero" : "negative",
  });
  return formats[[digits, signed]].format(value).replace("-", "−");
}
const price = (value, signed) => figure(value, data.priceDigits, signed);
const perKwh = () => `${data.currency}/kWh`;
const priced = (value) => `${price(value)} ${perKwh()}`;
const money = (value, signed) => `${figure(value, 2, signed)} ${data.currency}`;
const counted = (number, noun) => `${figure(number)} ${noun}${number === 1 ? "" : "s"}`;

// A bus may already be called "Bus 7".
const busName = (name, word = "bus") => (/^bus/i.test(name) ? name : `${word} ${name}`);

function listed(items, most = 3) {
  const shown = items.length > most ? [...items.slice(0, most - 1), `${items.length - most + 1} more`] : items;
  return [shown.slice(0, -1).join(", "), shown.at(-1)].filter(Boolean).join(" and ");
}

// Plotly reads tags, entities and templates in its labels, so every user's word goes through this.
const plain = (text) => text.replace(/[&<>%$]/g, (mark) => `&#${mark.charCodeAt(0)};`);
function shortened(text, most) {
  const letters = [...text];
  if (letters.length <= most) return plain(text);
  const half = Math.floor((most - 1) / 2);
  return plain(`${letters.slice(0, half).join("")}…${letters.slice(-half).join("")}`);
}
const tooltip = (...lines) => lines.filter(Boolean).map((line) => shortened(line, 56)).join("<br>");

// The page itself takes text only as text nodes.
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function coloured(made, colour) {
  if (colour) made.style.setProperty("--colour", colour);
  return made;
}

function tableOf(header, rows, className = "") {
  const line = (cells, tag) => element("tr", {}, ...cells.map(
    (cell, i) => element(i ? tag : "th", { className: i ? "figure" : "" }, cell)));
  return element("table", { className },
    element("thead", {}, line(header, "th")),
    element("tbody", {}, ...rows.map((row) => line(row, "td"))));
}

// Keys are [label, colour, shape]. Outside the chart, a legend wraps on a narrow screen.
function legend(id, keys) {
  byId(`${id}-legend`).replaceChildren(...keys.filter(Boolean).map(([label, colour, className]) =>
    element("span", {}, coloured(element("i", { className }), colour), label)));
}

function axis(title, more = {}) {
  return {
    title: { text: plain(title), standoff: 8 }, fixedrange: true,
    gridcolor: COLOUR.grid, zerolinecolor: COLOUR.grey, exponentformat: "none",
    separatethousands: true, ...more,
  };
}

function colourBar(title, more = {}) {
  return {
    title: { text: plain(title), side: "right" }, thickness: 10, outlinewidth: 0, xpad: 4,
    exponentformat: "none", ...more,
  };
}

// Plotly's automatic margins redraw a chart several times, and do not always settle.
function marginsFor(traces, yaxis) {
  const largest = highest(traces.map(({ y = [] }) => highest(y.map((value) => Math.abs(value) || 0))));
  const letters = yaxis.ticktext
    ? highest(yaxis.ticktext.map((label) => label.replace(/&#\d+;/g, "&").length)) + 1
    : Math.max(5.5, figure(-largest).length);
  const hasColourBar = traces.some((trace) => trace.colorbar || trace.marker?.colorbar);
  return { l: 26 + 6.5 * letters, r: hasColourBar ? 86 : 20, t: 10, b: 46 };
}

// `onPick` is given the point that was clicked.
function draw(id, traces, layout, { onPick, buttons } = {}) {
  const chart = byId(id);
  const full = {
    height: 260, showlegend: false, dragmode: false,
    paper_bgcolor: CLEAR, plot_bgcolor: CLEAR, hovermode: "closest",
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: COLOUR.muted },
    hoverlabel: { bgcolor: "#fff", bordercolor: COLOUR.grey, align: "left", font: { color: COLOUR.ink } },
    ...layout,
    margin: { ...marginsFor(traces, layout.yaxis), ...layout.margin },
  };
  // With its height on the element alone, a chart follows the window's width.
  chart.style.height = `${full.height}px`;
  delete full.height;
  const isNew = !chart.data;
  const drawing = Plotly.react(chart, traces, full, {
    responsive: true, displaylogo: false, showTips: false, displayModeBar: Boolean(buttons),
    modeBarButtons: buttons ? [buttons] : false,
  });
  if (!isNew) return;
  pendingCharts.push(drawing);
  if (onPick) chart.on("plotly_click", (event) => onPick(event.points[0]));
}

// Whatever its case and accents, so that Nguyen finds Nguyễn. Some letters have no base to decompose to.
const PLAIN_LETTERS = { ß: "ss", æ: "ae", œ: "oe", ø: "o", đ: "d", ð: "d", þ: "th", ł: "l", ı: "i", ħ: "h" };
const plainly = (text) => [...text.normalize("NFKD").toLowerCase().replace(/\p{M}/gu, "")]
  .map((letter) => PLAIN_LETTERS[letter] ?? letter).join("");

// Follows the search box, and calls `show` with the index of each household found.
function findHouseholds(names, show) {
  const box = byId("household-name");
  const folded = names.map(plainly);
  function search() {
    const typed = plainly(box.value.trim());
    const matches = names.filter((_, i) => folded[i].includes(typed));
    const alone = folded.indexOf(typed) === folded.lastIndexOf(typed) ? folded.indexOf(typed) : -1;
    const spelt = names.findIndex((name) => name.toLowerCase() === box.value.trim().toLowerCase());
    const found = [names.indexOf(box.value), spelt, alone].find((i) => i >= 0)
      ?? (matches.length === 1 ? names.indexOf(matches[0]) : -1);
    byId("household-matches").replaceChildren(
      ...matches.slice(0, 50).map((value) => element("option", { value, label: plainly(value) === value.toLowerCase() ? "" : plainly(value) })));
    let hint = "";
    if (!typed) hint = `Type to search ${counted(names.length, "household")}. Below is an example.`;
    else if (found < 0 && matches.length) hint = `${matches.length} households match. Type on, or choose one.`;
    else if (found < 0) hint = "No household has such a name.";
    byId("household-hint").textContent = hint;
    byId("household").classList.toggle("unmatched", Boolean(typed) && found < 0);
    if (found >= 0) show(found);
  }
  box.addEventListener("input", search);
  box.value = "";
  search();
  show(0);
}
