// One price, split into its components and put into sentences.

const COMPONENTS = {
  energy: ["Energy", COLOUR.grey], loss: ["Losses", COLOUR.sky], voltage: ["Voltage", COLOUR.red],
  congestion: ["Congestion", COLOUR.orange], budget: ["Budget", COLOUR.purple],
  fairness: ["Fairness", COLOUR.green],
};

function limitCauses(interval, phrases) {
  const causes = Object.entries(phrases).flatMap(([kind, phrase]) => {
    const limits = data.limits[interval].shown.filter((limit) => limit.kind === kind);
    const elements = limits.map((limit) => limit.element);
    const where = limits.some((limit) => limit.broken) ? "past" : "at";
    return elements.length ? [phrase(listed(elements), where, elements.length > 1)] : [];
  });
  return causes.join(", and ") || "a limit of the feeder binds";
}

function cause(name, parts, interval) {
  const voltageAt = (side) => (buses, where, several) =>
    `the voltage at ${busName(buses, several ? "buses" : "bus")} is ${where} its ${side} limit`;
  if (name === "voltage") {
    return limitCauses(interval, { min_voltage: voltageAt("lower"), max_voltage: voltageAt("upper") });
  }
  if (name === "congestion") {
    return limitCauses(interval, {
      current: (branches, where) => `the current in ${branches} is ${where} its rating`,
      import: (_, where) => `the substation is ${where} its import limit`,
      export: (_, where) => `the substation is ${where} its export limit`,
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

const billedPrice = (interval, aggregator) => (data.billed ?? data.dlmp)[interval][aggregator];

// Why what is billed is not the plan's own price, if it is not.
function billingReasons(interval, dlmp, billed) {
  const [found, wholesale] = [[], data.wholesale[interval]];
  const isPriced = data.status[interval] === "optimal" && !data.unpublished[interval];
  if (!isPriced && billed === dlmp && dlmp !== wholesale) return found;
  if (!isPriced) {
    const why = data.unpublished[interval] ? "This time began before the day was planned, so nobody saw that price. " : "";
    found.push(`${why}The wholesale price of ${price(wholesale)} takes its place.`);
  }
  const uncapped = isPriced ? dlmp : wholesale;
  if (billed !== uncapped) {
    found.push(`That makes ${price(uncapped)}, but the price ${billed < uncapped ? "cap" : "floor"} holds what is billed at ${price(billed)}.`);
  }
  return found;
}

function inverterSentence(interval, aggregator) {
  const kvar = data.inverterKvar?.[interval][aggregator];
  if (!(Math.abs(kvar) >= 0.05)) return null;
  return `Inverters here ${kvar > 0 ? "give" : "take"} ${figure(Math.abs(kvar), 1)} kvar, which ${kvar > 0 ? "raises" : "lowers"} `
    + "the voltage. The price already counts on that, and reactive power is not billed.";
}

// Each reason is [sentence, colour].
function reasons(parts, interval, aggregator) {
  const [dlmp, efficient] = [data.dlmp, data.efficientDlmp].map((prices) => prices[interval][aggregator]);
  const [found, billed] = [[], billedPrice(interval, aggregator)];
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
      ? "No prices can keep the feeder within its limits at this time. The plan's figure comes from the allocation that breaks them least"
      : "The solver reached no answer for this time. The plan's figure comes from the best allocation that it found";
    found.push([`${why}. It is ${price(dlmp)}, and cannot be split into components.`, COLOUR.red]);
  }
  if (data.unrelievedKw[interval]) {
    found.push([`The price may rise no further above the wholesale price, and that is not enough: `
      + `${kilowatts(data.unrelievedKw[interval])} more would have to go to hold the feeder's limits.`, COLOUR.red]);
  }
  found.push(...billingReasons(interval, dlmp, billed).map((sentence) => [sentence, COLOUR.blue]));
  if (inverterSentence(interval, aggregator)) found.push([inverterSentence(interval, aggregator), COLOUR.grey]);
  const closing = [
    billed === dlmp && price(dlmp) !== price(efficient) && `Cleared without fairness, the price would be ${price(efficient)}.`,
    data.tariff && `With the tariff, a household pays ${priced(billed + data.tariff)}.`,
    data.isLocal && `The community bills ${price(billed - data.wholesale[interval])} of that, and the home's supplier the rest.`,
  ].filter(Boolean);
  return closing.length ? [...found, [closing.join(" "), COLOUR.ink]] : found;
}

function drawComponents(parts, dlmp, billed) {
  const bars = [];
  let reached = 0;
  for (const [name, part] of Object.entries(parts)) {
    bars.push({ label: COMPONENTS[name][0], colour: COMPONENTS[name][1], base: reached, size: part, text: price(part, name !== "energy") });
    reached += part;
  }
  if (billed !== dlmp) {
    bars.push({ label: "Adjusted", colour: COLOUR.blue, base: dlmp, size: billed - dlmp, text: price(billed - dlmp, true) });
  }
  bars.push({ label: "Price", colour: COLOUR.ink, base: 0, size: billed, text: price(billed) });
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
  const [dlmp, billed] = [data.dlmp[interval][aggregator], billedPrice(interval, aggregator)];
  const parts = Object.fromEntries(Object.keys(COMPONENTS).map(
    (name) => [name, data.components[name][interval][aggregator]]));
  byId("price-title").textContent =
    `Why the price for ${data.aggregators.names[aggregator]} is ${priced(billed)} at ${data.edges[interval]}`;
  byId("price-place").textContent = placeOf(aggregator);
  byId("components").hidden = !isKnown(parts.energy);
  if (isKnown(parts.energy)) drawComponents(parts, dlmp, billed);
  const shown = sum(Object.values(parts).map((part) => Number(part?.toFixed(data.priceDigits))));
  byId("price-rounding").hidden = !isKnown(parts.energy) || price(shown) === price(dlmp);
  byId("price-reasons").replaceChildren(...reasons(parts, interval, aggregator).map(
    ([sentence, colour]) => coloured(element("li", {}, sentence), colour)));
}
