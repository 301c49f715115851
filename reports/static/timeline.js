// Charts along the day. The axis counts intervals, so a day of 23 or 25 hours has no gap or overlap.

const TIGHT_WASH = "rgba(85,101,111,0.12)";
const FAILED_WASH = "rgba(213,94,0,0.2)";

// The day on show: its clock times, and the intervals to shade.
const timeline = { edges: [], tight: [], failed: [], tightLabel: "Tight", failedLabel: "Not cleared" };

const intervals = () => timeline.tight.map((_, interval) => interval);
const timeSpan = (interval) => `${timeline.edges[interval]}–${timeline.edges[interval + 1]}`;

function timeAxis(id) {
  const every = byId(id).clientWidth < 480 ? 6 : 3;
  const ticks = timeline.edges.flatMap((label, edge) =>
    (/^\d\d:00$/.test(label) && label.slice(0, 2) % every === 0 ? [edge] : []));
  return axis("Local time", {
    range: [0, timeline.tight.length], tickvals: ticks, ticktext: ticks.map((edge) => timeline.edges[edge]),
    showgrid: false, zeroline: false, ticks: "outside", tickcolor: COLOUR.grey, tickangle: 0,
  });
}

// A value holds for its whole interval.
function steps(values, line, more = {}) {
  return {
    x: values.flatMap((_, i) => [i, i + 1]), y: values.flatMap((value) => [value, value]),
    mode: "lines", line, hoverinfo: "skip", ...more,
  };
}

const band = (low, high, fillcolor) =>
  [steps(low, { width: 0 }), steps(high, { width: 0 }, { fill: "tonexty", fillcolor })];

// The buttons and the slider that choose an interval.
function onStep(chooseInterval) {
  const slider = byId("interval-choice");
  for (const [id, event, step] of [["earlier", "click", -1], ["later", "click", 1], ["interval-choice", "input", 0]]) {
    byId(id).addEventListener(event, () => chooseInterval(Number(slider.value) + step));
  }
}

function showStep(interval) {
  const last = timeline.tight.length - 1;
  Object.assign(byId("interval-choice"), { max: last, value: interval, ariaValueText: timeSpan(interval) });
  byId("interval-label").textContent = timeSpan(interval);
  byId("earlier").disabled = interval === 0;
  byId("later").disabled = interval === last;
  for (const label of document.querySelectorAll(".chosen-time")) label.textContent = timeline.edges[interval];
}

function washes() {
  const shapes = [];
  for (const i of intervals()) {
    const fillcolor = timeline.failed[i] ? FAILED_WASH : timeline.tight[i] && TIGHT_WASH;
    if (!fillcolor) continue;
    if (shapes.at(-1)?.x1 === i && shapes.at(-1).fillcolor === fillcolor) shapes.at(-1).x1 += 1;
    else shapes.push({ type: "rect", x0: i, x1: i + 1, yref: "paper", y0: 0, y1: 1, fillcolor, line: { width: 0 }, layer: "below" });
  }
  return shapes;
}

// A series is { label, values, colour, dash }; with no colour it is in the tooltip alone.
function drawTimeline(id, title, format, series, options = {}) {
  const { under = [], keys = [], shapes = [], height = 250, yaxis = {}, onPick, explainWashes = true } = options;
  const lines = series.filter((each) => each.colour);
  legend(id, [
    ...lines.map((each) => [each.label, each.colour, each.dash ? "dotted" : "line"]),
    ...keys,
    explainWashes && timeline.tight.includes(true) && [timeline.tightLabel, TIGHT_WASH, "area"],
    explainWashes && timeline.failed.includes(true) && [timeline.failedLabel, FAILED_WASH, "area"],
  ]);
  const anyValue = lines.flatMap((each) => each.values).find(isKnown) ?? 0;
  const tooltips = {
    x: intervals().map((i) => i + 0.5), y: intervals().map((i) => lines[0].values[i] ?? anyValue),
    mode: "markers", marker: { color: CLEAR }, hoverinfo: "text",
    hovertext: intervals().map((i) => tooltip(
      timeSpan(i), ...series.map((each) => `${each.label}: ${isKnown(each.values[i]) ? format(each.values[i]) : "n/a"}`))),
  };
  draw(id, [
    ...under,
    // The first series is drawn last, on top.
    ...[...lines].reverse().map((each) => steps(each.values, { color: each.colour, width: 2, dash: each.dash }, { name: each.label })),
    tooltips,
  ], {
    height, hovermode: "x", xaxis: timeAxis(id), yaxis: axis(title, yaxis), shapes: [...washes(), ...shapes],
  }, { onPick: onPick && ((point) => onPick(point.pointIndex)) });
}

const kilowatts = (value) => `${figure(value, Math.abs(value) < 100 ? 1 : 0)} kW`;
