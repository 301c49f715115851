// Who pays more or less in a backtest than with no market.

const MOST_DOTS = 3000;
const changeTitle = () => `Change in bill (${data.currency})`;

function householdDots() {
  if (!data.households) return { traces: [], keys: [], caption: "" };
  const { names, distance, hasPv, bills } = data.households;
  const changes = bills[choice.policy].bill_change;
  const every = Math.ceil(names.length / MOST_DOTS);
  const groups = [["With PV", true, COLOUR.orange, "circle"], ["Without PV", false, COLOUR.blue, "circle-open"]];
  const present = groups.filter(([, flag]) => hasPv.includes(flag));
  return {
    traces: present.map(([name, flag, color, symbol]) => {
      const members = names.flatMap((_, i) => (hasPv[i] === flag && i % every === 0 ? [i] : []));
      return {
        name, x: members.map((i) => distance[i]), y: members.map((i) => changes[i]), mode: "markers",
        marker: { color, symbol, size: names.length > 100 ? 5 : 8, opacity: 0.75 }, hoverinfo: "text",
        hovertext: members.map((i) => tooltip(names[i], money(changes[i], true))),
      };
    }),
    keys: present.map(([name, flag, colour]) => [name, colour, flag ? "dot" : "ring"]),
    caption: every > 1 ? `One household in ${every} is drawn.` : "Each dot is a household.",
  };
}

function drawBills() {
  const { changes, mostBinding } = data.policies[choice.policy];
  const { buses, mean, households, distance, counts, edges } = changes;
  const hovertext = buses.map((bus, i) =>
    tooltip(busName(data.feeder.buses[bus], "Bus"), counted(households[i], "household"), `Mean change: ${money(mean[i], true)}`));
  const dots = householdDots();
  const showsMeans = !data.households || (buses.length <= 150 && highest(households) > 1);
  legend("bill-distance", [...dots.keys, showsMeans && ["Mean at a bus", COLOUR.ink, "line"]]);
  byId("bill-distance-caption").textContent = dots.caption;
  draw("bill-distance", [...dots.traces, {
    x: distance, y: mean, mode: "markers", hovertext, hoverinfo: "text", visible: showsMeans,
    marker: { symbol: "line-ew", size: 12, line: { color: COLOUR.ink, width: 2.5 } },
  }], {
    height: 340, xaxis: axis("Distance from the substation (Ω)", { rangemode: "tozero" }),
    yaxis: axis(changeTitle(), { rangemode: "tozero" }),
  });

  const reach = Math.max(highest(mean.map(Math.abs)), 0.1);
  drawFeeder([colouredBuses(buses, {
    color: mean, cmin: -reach, cmax: reach, colorscale: DIVERGING, size: 18 * feederScale(), colorbar: colourBar(changeTitle()),
  }, hovertext)], mostBinding, "binds most", []);
  byId("feeder-caption").textContent = data.feeder.isSchematic ? "A diagram, not to scale." : "";

  const middles = counts.map((_, i) => (edges[i] + edges[i + 1]) / 2);
  legend("bill-spread", [["Pay less", COLOUR.blue, "area"], ["Pay more", COLOUR.red, "area"]]);
  draw("bill-spread", [{
    type: "bar", x: middles, y: counts, hoverinfo: "text", marker: { color: middles.map((x) => (x < 0 ? COLOUR.blue : COLOUR.red)) },
    hovertext: counts.map((n, i) => tooltip(counted(n, "household"), `${figure(edges[i], 2, true)} to ${money(edges[i + 1], true)}`)),
  }], {
    height: 280, bargap: 0.08, xaxis: axis(changeTitle(), { showgrid: false }),
    yaxis: axis("Households", highest(counts) < 6 ? { dtick: 1 } : {}),
  });
}

function showHousehold(household) {
  const { names, aggregator, bus, bills } = data.households;
  const row = (label, name, digits, signed) => [label, ...bills.map((each) => figure(each[name][household], digits, signed))];
  byId("household-facts").replaceChildren(
    element("h3", {}, names[household]),
    element("p", {}, `In aggregator ${aggregator[household]}, at ${busName(bus[household])}. A negative bill is paid to the household.`),
    element("div", { className: "scroll", tabIndex: 0 }, tableOf(["", ...data.policies.map((policy) => policy.name)], [
      row(`Bill, after rebates (${data.currency})`, "total", 2),
      row(changeTitle(), "bill_change", 2, true),
      row(`Rebates (${data.currency})`, "rebate", 2),
      row(`Net gain (${data.currency})`, "benefit_change", 2, true),
      row("Consumption (kWh)", "consumption_kwh", 1),
      row("Demand shed (kWh)", "shed_kwh", 1),
      row("PV curtailed (kWh)", "curtailed_kwh", 1),
    ], "side-by-side")));
}
