// The charts that follow the chosen interval and aggregator.

const choice = { interval: 0, aggregator: 0 };

// Differences too small to matter must not fill a whole colour scale or axis.
function paddedRange(values) {
  const [low, high] = [lowest(values), highest(values)];
  const extra = Math.max(0, 20 * 0.1 ** data.priceDigits - (high - low));
  return [low, high + extra];
}

function furthestFromWholesale(aggregators, interval) {
  const away = (aggregator) => Math.abs(data.dlmp[interval][aggregator] - data.wholesale[interval]);
  return aggregators.reduce((a, b) => (away(b) > away(a) ? b : a));
}

function aggregatorsByBus() {
  const phase = byId("phase-choice").value;
  const groups = new Map();
  data.aggregators.bus.forEach((bus, aggregator) => {
    if (bus < 0 || (phase && data.aggregators.phase[aggregator] !== phase)) return;
    groups.set(bus, [...(groups.get(bus) ?? []), aggregator]);
  });
  return groups;
}

function priceMarkers(groups) {
  const prices = data.dlmp[choice.interval];
  const [cmin, cmax] = paddedRange(prices);
  const members = [...groups.values()];
  return {
    buses: [...groups.keys()],
    lines: members.map((group) => group.slice(0, 8).map((each) => `${data.aggregators.names[each]}: ${priced(prices[each])}`)),
    marker: {
      color: members.map((group) => prices[furthestFromWholesale(group, choice.interval)]),
      cmin, cmax, colorscale: RISING, size: 18 * feederScale(), colorbar: colourBar(`Price (${perKwh()})`),
    },
    caption: members.some((group) => group.length > 1)
      && "A bus with several prices shows the one furthest from wholesale; choose it again for the next.",
  };
}

function voltageMarkers() {
  const voltages = data.voltage[choice.interval];
  const buses = voltages.flatMap((voltage, bus) => (isKnown(voltage) ? [bus] : []));
  const [cmin, cmax] = data.voltageBand;
  const tickvals = [cmin, (cmin + cmax) / 2, cmax];
  return {
    buses,
    lines: buses.map((bus) => [`${figure(voltages[bus], 4)} pu`]),
    marker: {
      color: buses.map((bus) => voltages[bus]), cmin, cmax, colorscale: DIVERGING, size: 14 * feederScale(),
      colorbar: colourBar("Voltage (pu), limit to limit", { tickvals, ticktext: tickvals.map((value) => figure(value, 3)) }),
    },
    caption: buses.length
      ? data.aggregators.phase.some(Boolean) && "Each bus shows the phase that is nearest a limit."
      : "The feeder has no steady state at this time, so there are no voltages.",
  };
}

function drawChosenFeeder() {
  const groups = aggregatorsByBus();
  const byPrice = checked("colouring") === "price";
  const { buses, lines, marker, caption } = byPrice ? priceMarkers(groups) : voltageMarkers();
  const limits = data.limits[choice.interval];
  const chosenBus = data.aggregators.bus[choice.aggregator];
  const areBroken = limits.shown.some((limit) => limit.broken && limit.kind !== "budget");
  drawFeeder([
    colouredBuses(buses, marker, buses.map((bus, i) => tooltip(busName(data.feeder.buses[bus], "Bus"), ...lines[i]))),
    busMarkers(chosenBus < 0 ? [] : [chosenBus], { symbol: "circle-open", size: 10 + 14 * feederScale(), color: COLOUR.ink, line: { width: 2 } }),
  ], { ...limits, areBroken }, areBroken ? "past its limit" : "at its limit", [["Chosen aggregator", COLOUR.ink, "ring"]], (point) => {
    const group = aggregatorsByBus().get(point.customdata);
    if (group) choose({ aggregator: group[(group.indexOf(choice.aggregator) + 1) % group.length] });
  });
  byId("phase-choice").disabled = !byPrice;
  byId("feeder-caption").textContent = [data.feeder.isSchematic && "A diagram, not to scale.", caption].filter(Boolean).join(" ");
  const facts = limits.shown.map((limit) => coloured(element("li", {}, limit.text), limit.broken ? COLOUR.red : COLOUR.blue));
  if (limits.more) facts.push(element("li", {}, limits.more));
  if (!facts.length && data.status[choice.interval] === "optimal") facts.push(element("li", {}, "No limit binds."));
  byId("interval-limits").replaceChildren(...facts);
}

const comparisonHeight = () => Math.min(480, Math.max(260, 70 + 17 * data.aggregators.names.length));

// With more aggregators than the heat map has pixels, neighbours share a row.
const aggregatorsPerRow = () => Math.ceil(data.aggregators.names.length / 200);

function chosenCell() {
  const row = Math.floor(choice.aggregator / aggregatorsPerRow());
  const reach = Math.max(0.5, data.aggregators.names.length / aggregatorsPerRow() / 80);
  return [["#fff", 4], [COLOUR.ink, 2]].map(([color, width]) => (
    { type: "rect", x0: choice.interval, x1: choice.interval + 1, y0: row - reach, y1: row + reach, line: { color, width } }));
}

function drawHeatmap() {
  const { names } = data.aggregators;
  const perRow = aggregatorsPerRow();
  const everyone = names.map((_, k) => k);
  const rows = everyone.filter((k) => k % perRow === 0).map((first) => everyone.slice(first, first + perRow));
  const shown = rows.map((row) => intervals().map((i) => furthestFromWholesale(row, i)));
  const cells = (content) => shown.map((row) => row.map((k, i) => content(k, i, data.dlmp[i][k])));
  const isDifference = checked("heat") === "difference";
  const z = cells((_, i, dlmp) => (isDifference && isKnown(dlmp) ? dlmp - data.wholesale[i] : dlmp));
  const [low, high] = paddedRange(z.flat());
  const reach = Math.max(-low, high);
  const tickvals = rows.flatMap((_, row) => (row % Math.ceil(rows.length / 28) ? [] : [row]));
  byId("heatmap-caption").textContent = "The nearest to the substation is at the top. Choose a cell to see why."
    + (perRow > 1 ? ` Each row holds ${perRow} aggregators, and shows the price furthest from wholesale.` : "");
  draw("heatmap", [{
    type: "heatmap", z, x0: 0.5, dx: 1, y0: 0, dy: 1, hoverinfo: "text", hoverongaps: false,
    text: cells((k, i, dlmp) => tooltip(names[k], timeSpan(i), priced(dlmp))),
    ...(isDifference ? { colorscale: DIVERGING, zmin: -reach, zmax: reach } : { colorscale: RISING, zmin: low, zmax: high }),
    colorbar: colourBar(`${isDifference ? "Price less wholesale" : "Price"} (${perKwh()})`),
  }], {
    height: comparisonHeight() + 20, xaxis: timeAxis("heatmap"), shapes: chosenCell(),
    yaxis: axis(tickvals.length < names.length ? `Aggregator (${figure(names.length)}, some named)` : "Aggregator", {
      range: [rows.length - 0.5, -0.5], tickvals, ticktext: tickvals.map((row) => shortened(names[row * perRow], 13)),
      showgrid: false, zeroline: false, tickfont: { size: 11 },
    }),
  }, { onPick: ({ x, y }) => choose({ interval: Math.floor(x), aggregator: shown[y][Math.floor(x)] }) });
}

function drawDistance() {
  const { names, distance } = data.aggregators;
  const [fair, efficient] = [data.dlmp[choice.interval], data.efficientDlmp[choice.interval]];
  const size = names.length > 150 ? 4 : 9;
  const hovertext = names.map((name, k) => tooltip(name, `With fairness: ${priced(fair[k])}`, `Without: ${priced(efficient[k])}`));
  const points = (name, y, marker) => ({ name, x: distance, y, mode: "markers", marker, hovertext, hoverinfo: "text", cliponaxis: false });
  const linked = names.length > 150 ? [] : names.map((_, k) => k);
  const [low, high] = paddedRange([...fair, ...efficient]);
  legend("distance", [["With fairness", COLOUR.blue, "dot"], ["Without", COLOUR.red, "ring"]]);
  draw("distance", [
    {
      x: linked.flatMap((k) => [distance[k], distance[k], null]), y: linked.flatMap((k) => [fair[k], efficient[k], null]),
      mode: "lines", line: { color: "#c9d2d7", width: 1 }, hoverinfo: "skip",
    },
    points("without", efficient, { symbol: "circle-open", size: size + 2, color: COLOUR.red, line: { width: size / 5 } }),
    points("with", fair, { size, color: COLOUR.blue }),
    {
      x: [distance[choice.aggregator]], y: [fair[choice.aggregator]], mode: "markers", hoverinfo: "skip", cliponaxis: false,
      marker: { symbol: "circle-open", size: 19, color: COLOUR.ink, line: { width: 2 } },
    },
  ], {
    height: comparisonHeight(), xaxis: axis("Distance from the substation (Ω)", { rangemode: "tozero" }),
    yaxis: axis(`Price (${perKwh()})`, { range: [low - 0.08 * (high - low), high + 0.08 * (high - low)] }),
  }, { onPick: (point) => choose({ aggregator: point.pointIndex }) });
  const [without, withIt] = data.fairness.gap.map((gaps) => gaps[choice.interval]);
  byId("distance-caption").textContent = price(without) === price(withIt)
    ? `The gap between the dearest and the cheapest is ${priced(withIt)}, with or without fairness.`
    : `Fairness takes the gap between the dearest and the cheapest from ${price(without)} to ${priced(withIt)}.`;
}

function choose(change) {
  Object.assign(choice, change);
  const { interval, aggregator } = choice;
  showStep(interval);
  byId("aggregator-choice").value = aggregator;
  drawChosenFeeder();
  explainPrice(choice);
  drawDistance();
  Plotly.relayout("heatmap", { shapes: chosenCell() });
}

function showInterval() {
  const { names, phase } = data.aggregators;
  const collator = new Intl.Collator("en", { numeric: true });
  const options = names.map((name, k) => new Option(name, k));
  byId("aggregator-choice").append(...options.sort((a, b) => collator.compare(a.text, b.text)));
  const phases = [...new Set(phase)].filter(Boolean).sort();
  byId("phase-choice").append(new Option("All phases", ""), ...phases.map((each) => new Option(`Phase ${each}`, each)));
  byId("phase-choice").hidden = phases.length < 2;
  byId("aggregator-choice").addEventListener("change", (event) => choose({ aggregator: Number(event.target.value) }));
  byId("phase-choice").addEventListener("change", drawChosenFeeder);
  onStep((interval) => choose({ interval }));
  onToggle("colouring", drawChosenFeeder);
  onToggle("heat", drawHeatmap);
  drawHeatmap();
  choose(data.firstChoice);
}
