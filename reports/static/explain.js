// One price, split into its components and put into sentences.

const COMPONENTS = {
  energy: ["Energy", COLOUR.grey], loss: ["Losses", COLOUR.sky], voltage: ["Voltage", COLOUR.red],
  congestion: ["Congestion", COLOUR.orange], budget: ["Budget", COLOUR.purple],
  fairness: ["Fairness", COLOUR.green],
};

function limitCauses(interval, phrases) {
  const causes = Object.entries(phrases).flatMap(([kind, phrase]) => {
    const elements = data.limits[interval].shown.filter((limit) => limit.kind === kind).map((limit) => limit.element);
    return elements.length ? [phrase(listed(elements), elements.length > 1)] : [];
  });
  return causes.join(", and ") || "a limit of the feeder binds";
}

function cause(name, parts, interval) {
  const voltageAt = (side) => (buses, several) =>
    `the voltage at ${busName(buses, several ? "buses" : "bus")} is at its ${side} limit`;
  if (name === "voltage") {
    return limitCauses(interval, { min_voltage: voltageAt("lower"), max_voltage: voltageAt("upper") });
  }
  if (name === "congestion") {
    return limitCauses(interval, {
      current: (branches) => `the current in ${branches} is at its rating`,
      import: () => "the substation is at its import limit",
      export: () => "the substation is at its export limit",
    });
  }
  if (name === "loss") {
    const effect = parts.loss * parts.energy > 0 ? "adds to" : "lessens";
    return `more use here ${effect} the losses in the lines${parts.energy < 0 ? ", and energy has a negative price" : ""}`;
  }
  if (name === "budget") return "households' payments must cover the operator's cost";
  return `this aggregator gets ${parts.fairness < 0 ? "less" : "more"} for its money than others, and fairness evens that out`;
}

function energySentence(parts, interval) {
  if (data.supplyMode === "market") return `Energy costs ${price(parts.energy)} on the wholesale market.`;
  const supply = data.supplyMode === "islanded" ? "the island's own PV" : "the contracted supply";
  return `Energy costs ${price(parts.energy)}, the price at which demand matches ${supply}. `
    + `The wholesale price is ${price(data.wholesale[interval])}.`;
}

// Each reason is [sentence, colour].
function reasons(parts, interval, aggregator) {
  const [dlmp, efficient] = [data.dlmp, data.efficientDlmp].map((prices) => prices[interval][aggregator]);
  const found = [];
  if (!isKnown(dlmp)) return [["This aggregator is not in the plan that rules this time."]];
  if (isKnown(parts.energy)) {
    found.push([energySentence(parts, interval), COMPONENTS.energy[1]]);
    for (const [name, part] of Object.entries(parts).slice(1)) {
      if (price(part) === price(0)) continue;
      const change = `${part > 0 ? "Dearer" : "Cheaper"} by ${price(Math.abs(part))}`;
      found.push([`${change} because ${cause(name, parts, interval)}.`, COMPONENTS[name][1]]);
    }
    const held = data.limits[interval].shown.find((limit) => limit.margin && !limit.broken);
    if (held && price(parts.voltage + parts.congestion) !== price(0)) {
      found.push([`The price is ${parts.voltage + parts.congestion > 0 ? "higher" : "lower"} because of a margin: `
        + `${held.margin} is kept free of that limit, in case the forecast is wrong.`, COLOUR.blue]);
    }
    if (Math.abs(parts.fairness) > 10 * Math.max(Math.abs(dlmp), 1000 * 0.1 ** data.priceDigits)) {
      found.push(["These parts are huge and nearly cancel, because the policy weighs fairness far above welfare at this time."]);
    }
  } else {
    const why = data.status[interval] === "infeasible"
      ? "No prices can keep the feeder within its limits at this time. This one comes from the allocation that breaks them least"
      : "The solver reached no answer for this time. This price comes from the best allocation that it found";
    found.push([`${why}, and cannot be split into components.`, COLOUR.red]);
  }
  const closing = [
    price(dlmp) !== price(efficient) && `Cleared without fairness, the price would be ${price(efficient)}.`,
    data.tariff && `With the tariff, a household pays ${priced(dlmp + data.tariff)}.`,
  ].filter(Boolean);
  return closing.length ? [...found, [closing.join(" "), COLOUR.ink]] : found;
}

function drawComponents(parts, dlmp) {
  const bars = [];
  let reached = 0;
  for (const [name, part] of Object.entries(parts)) {
    bars.push({ label: COMPONENTS[name][0], colour: COMPONENTS[name][1], base: reached, size: part, text: price(part, name !== "energy") });
    reached += part;
  }
  bars.push({ label: "Price", colour: COLOUR.ink, base: 0, size: dlmp, text: price(dlmp) });
  const of = (key) => bars.map((bar) => bar[key]);
  const ends = bars.flatMap((bar) => [bar.base, bar.base + bar.size]);
  const span = highest(ends) - lowest(ends) || 1;
  draw("components", [
    { type: "bar", orientation: "h", y: of("label"), x: of("size"), base: of("base"), marker: { color: of("colour") }, hoverinfo: "skip" },
    {
      y: of("label"), x: bars.map((bar) => Math.max(bar.base, bar.base + bar.size)), mode: "text",
      text: of("text").map((text) => ` ${text}`), textposition: "middle right", hoverinfo: "skip",
      textfont: { color: COLOUR.ink }, cliponaxis: false,
    },
  ], {
    height: 60 + 25 * bars.length, bargap: 0.3, margin: { l: 72, r: 50 },
    xaxis: axis(`Price (${perKwh()})`, { range: [lowest(ends) - 0.02 * span, highest(ends) + 0.02 * span] }),
    yaxis: axis("", { range: [bars.length - 0.5, -0.5], showgrid: false, tickfont: { color: COLOUR.ink } }),
  });
}

function placeOf(aggregator) {
  const { busNames, phase, distance, households } = data.aggregators;
  return `${counted(households[aggregator], "household")} at ${busName(busNames[aggregator])}`
    + (phase[aggregator] ? `, phase ${phase[aggregator]}` : "")
    + (isKnown(distance[aggregator]) ? `, ${Number(distance[aggregator].toPrecision(3))} Ω from the substation` : "");
}

function explainPrice({ interval, aggregator }) {
  const dlmp = data.dlmp[interval][aggregator];
  const parts = Object.fromEntries(Object.keys(COMPONENTS).map(
    (name) => [name, data.components[name][interval][aggregator]]));
  byId("price-title").textContent =
    `Why the price for ${data.aggregators.names[aggregator]} is ${priced(dlmp)} at ${data.edges[interval]}`;
  byId("price-place").textContent = placeOf(aggregator);
  byId("components").hidden = !isKnown(parts.energy);
  if (isKnown(parts.energy)) drawComponents(parts, dlmp);
  const shown = sum(Object.values(parts).map((part) => Number(part?.toFixed(data.priceDigits))));
  byId("price-rounding").hidden = !isKnown(parts.energy) || price(shown) === price(dlmp);
  byId("price-reasons").replaceChildren(...reasons(parts, interval, aggregator).map(
    ([sentence, colour]) => coloured(element("li", {}, sentence), colour)));
}
