// The day's report: the charts of the whole day, and the order of drawing.

function drawPower(onPick) {
  const { demand_forecast_kw, consumption_kw, pv_forecast_kw, curtailed_kw } = data.power;
  const output = pv_forecast_kw.map((pv, i) => pv - curtailed_kw[i]);
  const isCurtailed = highest(curtailed_kw) > 0.01;
  const [sunlit, lost] = ["rgba(230,159,0,0.16)", "rgba(204,121,167,0.65)"];
  drawTimeline("power", "Power (kW)", kilowatts, [
    { label: "Consumption", values: consumption_kw, colour: COLOUR.blue },
    { label: "Forecast demand", values: demand_forecast_kw, colour: COLOUR.blue, dash: "dot" },
    { label: "PV", values: output, colour: COLOUR.orange },
    data.devices && { label: "Devices", values: data.deviceKw, colour: COLOUR.green },
    { label: "Import", values: data.importKw, colour: COLOUR.ink },
    { label: "Curtailed PV", values: curtailed_kw },
  ].filter(Boolean), {
    under: [...band(output.map(() => 0), output, sunlit), ...band(output, pv_forecast_kw, lost)],
    keys: [isCurtailed && ["Curtailed PV", lost, "area"]], onPick,
  });
}

function drawPrices(onPick) {
  const [cheapest, dearest] = [data.dlmp.map(lowest), data.dlmp.map(highest)];
  const [fair, efficient] = ["rgba(0,114,178,0.32)", "rgba(230,159,0,0.35)"];
  const differs = data.fairness.gap[0].some((gap, i) => price(gap) !== price(data.fairness.gap[1][i]));
  drawTimeline("prices", `Price (${perKwh()})`, priced, [
    { label: "Mean", values: data.meanPrice, colour: COLOUR.blue },
    { label: "Wholesale", values: data.wholesale, colour: COLOUR.ink, dash: "dot" },
    { label: "Dearest", values: dearest },
    { label: "Cheapest", values: cheapest },
  ], {
    // Only what lies outside the published range is shaded, so that the two colours never mix.
    under: [
      ...band(data.efficientDlmp.map((row, i) => Math.min(lowest(row), cheapest[i])), cheapest, efficient),
      ...band(dearest, data.efficientDlmp.map((row, i) => Math.max(highest(row), dearest[i])), efficient),
      ...band(cheapest, dearest, fair),
    ],
    keys: [["Cheapest to dearest", fair, "area"], differs && ["Without fairness", efficient, "area"]],
    onPick,
  });
}

function drawFairness() {
  const { gap, index, target } = data.fairness;
  const pair = ([without, withIt]) => [
    { label: "With fairness", values: withIt, colour: COLOUR.blue },
    { label: "Without", values: without, colour: COLOUR.red, dash: "dot" },
  ];
  drawTimeline("gap", `Gap (${perKwh()})`, priced, pair(gap), { height: 220, yaxis: { rangemode: "tozero" } });
  if (!index.flat().some(isKnown)) {
    byId("index-caption").textContent = "The index is undefined all day.";
    return;
  }
  const depth = Math.max(1 - lowest([...index.flat(), target]), 0.005);
  drawTimeline("index", "Jain's index (1 is even)", (value) => figure(value, 4), pair(index), {
    height: 220, yaxis: { range: [1 - 1.1 * depth, 1 + 0.06 * depth] },
    under: [steps(intervals().map(() => target), { color: COLOUR.grey, width: 1 })],
    keys: [[`Target, ${target}`, COLOUR.grey, "line"]],
  });
}

function drawAmendments() {
  const { planned, meteredImportKw } = data;
  const options = {
    shapes: planned.decidedAt.map((x) => ({
      type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, layer: "below", line: { color: COLOUR.purple, width: 1 },
    })),
    keys: [planned.decidedAt.length && ["Amendment", COLOUR.purple, "line"]],
  };
  const pair = (name) => [
    { label: "In force", values: data[name], colour: COLOUR.blue },
    { label: "Day-ahead plan", values: planned[name], colour: COLOUR.ink, dash: "dot" },
  ];
  const metered = meteredImportKw ? [{ label: "From the meters", values: meteredImportKw, colour: COLOUR.orange }] : [];
  drawTimeline("amended-import", "Import (kW)", kilowatts, [...pair("importKw"), ...metered], options);
  drawTimeline("amended-price", `Price (${perKwh()})`, priced, pair("meanPrice"), options);
}

start(() => {
  Object.assign(timeline, {
    edges: data.edges, tight: data.tight, failed: data.status.map((status) => status !== "optimal"),
  });
  const chooseInterval = (interval) => choose({ interval });
  drawPower(chooseInterval);
  drawPrices(chooseInterval);
  showInterval();
  if (data.devices) drawDevices(chooseInterval);
  if (data.safety) drawSafety(chooseInterval);
  drawFairness();
  if (data.planned) drawAmendments();
  if (data.households) findHouseholds(data.households.names, showHousehold);
});
