// The feeder's drawing. Callers add their own markers to it.

const MOST_LABELLED_BUSES = 60;

// Marker sizes shrink as the feeder grows.
const feederScale = () =>
  Math.max(0.3, Math.min(1, Math.sqrt(70 / data.feeder.buses.length)) * (isNarrow() ? 0.8 : 1));

function closesLoop([from, to]) {
  return data.feeder.parents[from] !== to && data.feeder.parents[to] !== from;
}

function branchLines(ends, line) {
  const { x, y, parents, isSchematic } = data.feeder;
  const trace = { x: [], y: [], mode: "lines", line, hoverinfo: "skip" };
  for (const pair of ends) {
    const [near, far] = parents[pair[0]] === pair[1] ? [pair[1], pair[0]] : pair;
    const corner = isSchematic && !closesLoop(pair) ? [x[near], y[far]] : [x[near], y[near]];
    trace.x.push(x[near], corner[0], x[far], null);
    trace.y.push(y[near], corner[1], y[far], null);
  }
  return trace;
}

function busMarkers(buses, marker, more = {}) {
  const { x, y } = data.feeder;
  return {
    x: buses.map((bus) => x[bus]), y: buses.map((bus) => y[bus]), mode: "markers", marker,
    hoverinfo: more.hovertext ? "text" : "skip", ...more,
  };
}

function colouredBuses(buses, marker, hovertext) {
  const line = { color: COLOUR.muted, width: feederScale() > 0.5 ? 0.8 : 0.2 };
  return busMarkers(buses, { ...marker, opacity: 1, line }, { name: "buses", customdata: buses, hovertext });
}

function busLabels(marked, coloured) {
  const { buses, isSchematic, x, y } = data.feeder;
  const room = (byId("feeder").clientWidth - 70) / (highest(x) + 1);
  const longest = highest(buses.map((name) => name.length));
  const allFit = buses.length <= (isSchematic ? MOST_LABELLED_BUSES : 20)
    && (!isSchematic || room > 8 + 6.5 * Math.min(longest, 11));
  const areClose = (a, b) => Math.abs(x[a] - x[b]) <= highest(x) / 4 && Math.abs(y[a] - y[b]) <= highest(y) / 12;
  const apart = marked.slice(0, 4).filter((bus, i) => !marked.slice(0, i).some((other) => areClose(bus, other)));
  const labelled = allFit ? buses.map((_, bus) => bus) : apart;
  const clearance = (bus) => (marked.includes(bus) ? 26 : coloured.includes(bus) ? 14 : 4) * (allFit ? 0.8 : 1.3);
  return busMarkers(labelled, { size: labelled.map(clearance), color: CLEAR, line: { width: 0 } }, {
    mode: "markers+text", text: labelled.map((bus) => shortened(buses[bus], allFit ? 11 : 18)),
    textposition: allFit ? "top right" : "top center", cliponaxis: false,
    textfont: { size: allFit ? 10 : 12, color: allFit ? COLOUR.muted : COLOUR.ink },
  });
}

// The first of `markers` is from colouredBuses. `limits` names the `buses` and `branches` to mark.
function drawFeeder(markers, limits, limitLabel, keys, onPick) {
  const { buses, branches, ends, sources, isSchematic } = data.feeder;
  const scale = feederScale();
  const [tightBuses, tightBranches] = [new Set(limits.buses), new Set(limits.branches)];
  const marked = buses.flatMap((name, bus) => (tightBuses.has(name) ? [bus] : []));
  const markedEnds = ends.filter((_, branch) => tightBranches.has(branches[branch]));
  const loops = ends.filter((pair) => isSchematic && closesLoop(pair));
  const wire = { color: COLOUR.grey, width: 0.6 + 1.2 * scale };
  const hidden = { visible: false, fixedrange: false };
  const spareRows = isSchematic ? Math.max(0, 5 - highest(data.feeder.y)) / 2 : 0;
  const markColour = limits.areBroken ? COLOUR.red : COLOUR.blue;
  const isLarge = buses.length > MOST_LABELLED_BUSES;
  legend("feeder", [
    ["Substation", COLOUR.ink, "square"],
    ...keys,
    marked.length && [`Voltage ${limitLabel}`, markColour, "diamond"],
    markedEnds.length && [`Current ${limitLabel}`, markColour, "area"],
    loops.length && ["Closes a loop", COLOUR.grey, "dotted"],
  ]);
  // A short branch would vanish under its buses, so its middle is marked as well.
  const middles = (along) => markedEnds.map(([from, to]) => (along[from] + along[to]) / 2);
  draw("feeder", [
    branchLines(ends.filter((pair) => !(isSchematic && closesLoop(pair))), wire),
    branchLines(loops, { ...wire, dash: "dot" }),
    { ...branchLines(markedEnds, { color: markColour, width: 7 }), name: "tight branches" },
    busMarkers(isLarge ? [] : buses.map((_, bus) => bus), { size: 5, color: COLOUR.grey }),
    busMarkers(sources, { symbol: "square", size: 15, color: COLOUR.ink, opacity: 1 }),
    ...markers,
    {
      x: isSchematic && !isLarge ? [] : middles(data.feeder.x), y: middles(data.feeder.y),
      mode: "markers", hoverinfo: "skip", marker: { symbol: "square-open", size: 20, color: markColour, line: { width: 3 } },
    },
    busMarkers(marked, {
      symbol: "diamond-open", size: marked.length > 12 ? 20 * scale : 12 + 16 * scale,
      color: markColour, line: { width: marked.length > 12 ? 1 : 2.5 },
    }, { name: "tight buses" }),
    busLabels(marked, [...sources, ...markers[0].customdata]),
    // Empty rows keep a small diagram from being stretched, and the last column's labels get room.
    { x: [0, highest(data.feeder.x) + (isSchematic ? 0.5 : 0)], y: [-spareRows, highest(data.feeder.y) + spareRows], mode: "none", hoverinfo: "skip" },
  ], {
    height: isLarge ? 420 : 340, margin: { l: 4, t: isLarge ? 34 : 14, b: 4 }, uirevision: "kept",
    xaxis: hidden, yaxis: isSchematic ? hidden : { ...hidden, scaleanchor: "x" },
    // On a touch screen a drag must scroll the page, until a button asks for something else.
    dragmode: isLarge && matchMedia("(pointer: fine)").matches ? "zoom" : false,
    modebar: { bgcolor: "#fffc", color: COLOUR.grey, activecolor: COLOUR.ink },
  }, { onPick, buttons: isLarge && ["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d"] });
}
