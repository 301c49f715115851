// One household's day: its price, its energy and what it pays.

const kilowattHours = (value, signed) => `${figure(value, 2, signed)} kWh`;
const isLocal = () => data.households.rule === "local";

function billOf(total) {
  const deviation = total("kwh") - total("day_ahead_kwh");
  const rebate = total("rebate") < 0 ? "Share of the operator's shortfall" : "Rebate of the operator's surplus";
  const amounts = data.households.rule !== "two-settlement" ? [
    [isLocal() ? "Metered, at the local part of the prices" : "Metered, at the prices in force", kilowattHours(total("kwh")), money(total("day_ahead_amount") + total("real_time_amount"))],
  ] : [
    ["Planned, at day-ahead prices", kilowattHours(total("day_ahead_kwh")), money(total("day_ahead_amount"))],
    ["Deviations, at the prices in force", kilowattHours(deviation, true), money(total("real_time_amount"), true)],
  ];
  return tableOf(["", "Energy", "Amount"], [
    ...amounts,
    ...(total("reserve") ? [["Battery kept on call", "", money(-total("reserve"), true)]] : []),
    [rebate, "", money(-total("rebate"), true)],
    [total("total") < 0 ? "Total, paid to you" : "Total to pay", kilowattHours(total("kwh")), money(total("total"))],
  ], "summed");
}

function expectationOf(total) {
  return tableOf(["If the day goes as planned", ""], [
    [total("kwh") < 0 ? "Net energy fed in" : "Net energy taken", kilowattHours(Math.abs(total("kwh")))],
    [total("total") < 0 ? "Earned, before the rebate" : "Cost, before the rebate", money(Math.abs(total("total")))],
  ], "summed");
}

// Its row of the table of limited homes, if it has one.
function limitsOf(name) {
  const row = [...document.querySelectorAll("#homes tbody tr")].find((each) => each.cells[0].textContent === name);
  const cells = [...(row?.querySelectorAll("td") ?? [])].filter((cell) => !["none", "no"].includes(cell.textContent));
  return row ? element("p", {}, cells.map((cell) => `${cell.dataset.label}: ${cell.textContent}.`).join(" ")) : "";
}

function adviceOn(prices, aggregator) {
  const link = (value) => {
    const interval = prices.indexOf(value);
    const made = element("a", { href: "#interval" }, `${priced(value)} at ${data.edges[interval]}`);
    made.addEventListener("click", () => choose({ interval, aggregator }));
    return made;
  };
  return element("p", {}, "Its cheapest price is ", link(lowest(prices)), " and its dearest ", link(highest(prices)), ". Follow either to see why.");
}

function intervalTable(household, prices, dayAhead) {
  const { series, surplus, totals } = data.households;
  const rebates = surplus?.map((value) => value * totals.share[household]);
  const column = (heading, values, digits) => values && [heading, values.map((value) => figure(value, digits))];
  const columns = [
    column("Planned (kWh)", series?.planned[household], 3),
    column(`Day-ahead price (${perKwh()})`, dayAhead, data.priceDigits + 1),
    column("Metered (kWh)", series?.metered?.[household], 3),
    column(`${dayAhead ? "Price in force" : "Price"} (${perKwh()})`, prices, data.priceDigits + 1),
    column(`Rebate (${data.currency})`, rebates, 4),
    column(`To pay (${data.currency})`, series?.total?.[household], 4),
  ].filter(Boolean);
  return tableOf(["Time", ...columns.map(([heading]) => heading)],
    intervals().map((i) => [timeSpan(i), ...columns.map(([, cells]) => cells[i])]));
}

function showHousehold(household) {
  const { names, totals, series, group, dayAheadPrices } = data.households;
  const aggregator = data.households.aggregator[household];
  const total = (name) => totals[name]?.[household];
  const prices = data.households.prices[group[household]];
  const dayAhead = dayAheadPrices?.[group[household]];
  const notes = [
    isLocal() ? "Amounts are for the price less the wholesale price. The home's supplier bills the rest."
      : "Fees and taxes (the tariff) are not included.",
    "Negative energy is fed into the feeder.",
    dayAhead && "Each line is rounded by itself.",
    total("missing") && `${counted(total("missing"), "reading")} did not arrive; an estimate stands in.`,
    !series && "This site is too large for the page to hold each household's intervals: export them instead.",
  ];
  byId("household-facts").replaceChildren(
    element("h3", {}, names[household]),
    element("p", {}, aggregator < 0 ? "Joined after the plan, and pays the nearest aggregator's price."
      : `Shares the price of aggregator ${data.aggregators.names[aggregator]}: ${placeOf(aggregator)}.`),
    dayAhead ? billOf(total) : expectationOf(total),
    limitsOf(names[household]),
    aggregator < 0 ? "" : adviceOn(prices, aggregator),
    element("p", { className: "note" }, notes.filter(Boolean).join(" ")));
  byId("household-title").textContent = `The day for ${names[household]}`;
  drawTimeline("household-price", perKwh(), priced, [
    { label: dayAhead ? "Price in force" : "Its price", values: prices, colour: COLOUR.blue },
    dayAhead ? { label: "Day-ahead price", values: dayAhead, colour: COLOUR.ink, dash: "dot" }
      : { label: "Wholesale", values: data.wholesale, colour: COLOUR.ink, dash: "dot" },
  ], { height: 185 });
  if (series) {
    const planned = { label: "Planned net energy", values: series.planned[household], colour: COLOUR.ink, dash: dayAhead && "dot" };
    const metered = dayAhead ? [{ label: "Metered", values: series.metered[household], colour: COLOUR.orange }] : [];
    drawTimeline("household-energy", "Energy (kWh)", kilowattHours, [...metered, planned], { height: 185, explainWashes: false });
  }
  byId("household-intervals").replaceChildren(intervalTable(household, prices, dayAhead));
}
