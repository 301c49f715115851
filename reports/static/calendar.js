// A backtest's calendars, and the day and interval chosen from them.

const STATES = [
  ["Room to spare", "#e9edf0"], ["Held at a limit", COLOUR.sky],
  ["Slightly past a limit", COLOUR.orange], ["Well past a limit", "#7a1f00"],
];
const choice = { policy: 1, day: 0, interval: 0 };

const dateOf = (day) => new Date(`${data.days[day].date}T00:00Z`);
const dateFormat = (options) => new Intl.DateTimeFormat("en-GB", { timeZone: "UTC", ...options });
const FULL_DATE = dateFormat({ weekday: "short", day: "numeric", month: "short", year: "numeric" });
const slotOf = (label) => (Number(label.slice(0, 2)) + label.slice(3, 5) / 60) / data.intervalHours;
const comparedPolicies = () => [data.policies[0], data.policies[choice.policy]];

function onDay(values, day = choice.day) {
  const { first, edges } = data.days[day];
  return values.slice(first, first + Math.max(edges.length - 1, 0));
}

function dayAxis(most) {
  const byMonth = data.days.length > 100;
  const candidates = data.days.flatMap(({ date }, day) => (!byMonth || date.endsWith("-01") ? [day] : []));
  const tickvals = candidates.filter((_, i) => i % Math.ceil(candidates.length / most) === 0);
  const format = dateFormat(byMonth ? { month: "short", year: "numeric" } : { day: "numeric", month: "short" });
  return axis("Day", {
    tickvals, ticktext: tickvals.map((day) => format.format(dateOf(day))), tickangle: 0,
    showgrid: false, zeroline: false, ticks: "outside", tickcolor: COLOUR.grey,
  });
}

// The hour that comes twice shares a cell, which shows the greater of its values.
function calendarCells(values, describe) {
  const empty = () => data.days.map(() => new Array(24 / data.intervalHours).fill(null));
  const [z, text] = [empty(), empty()];
  data.days.forEach(({ edges }, day) => {
    const date = FULL_DATE.format(dateOf(day));
    onDay(values, day).forEach((value, i) => {
      const slot = slotOf(edges[i]);
      if (isKnown(z[day][slot]) && z[day][slot] >= value) return;
      z[day][slot] = value;
      text[day][slot] = tooltip(`${date}, ${edges[i]}`, describe(value));
    });
  });
  return { z, text };
}

function drawCalendars() {
  const name = checked("calendar");
  const isState = name === "state";
  const all = comparedPolicies().flatMap((policy) => policy.series[name]);
  const colours = isState
    ? {
      colorscale: STATES.flatMap(([, colour], i) => [[i / 4, colour], [(i + 1) / 4, colour]]),
      zmin: -0.5, zmax: 3.5, showscale: false,
    }
    : {
      colorscale: RISING, zmin: lowest(all), zmax: Math.max(highest(all), lowest(all) + 0.1 ** data.priceDigits),
      colorbar: colourBar(perKwh()),
    };
  legend("baseline-calendar", isState ? STATES.map(([label, colour]) => [label, colour, "area"]) : []);
  // A phone is too narrow for a column a day, so there a long calendar runs down the page.
  const downwards = isNarrow() && data.days.length > 100;
  const hours = [0, 6, 12, 18, 24];
  const time = axis("Local time", {
    tickvals: hours, ticktext: hours.map((hour) => `${String(hour).padStart(2, "0")}:00`),
    range: downwards ? [0, 24] : [24, 0], showgrid: false, zeroline: false, tickangle: 0,
  });
  const days = dayAxis(downwards || !isNarrow() ? 12 : 4);
  const turned = (rows) => (downwards ? rows : rows[0].map((_, slot) => rows.map((row) => row[slot])));
  const [across, down] = downwards ? ["y", "x"] : ["x", "y"];
  ["baseline-calendar", "policy-calendar"].forEach((id, i) => {
    const { z, text } = calendarCells(comparedPolicies()[i].series[name], isState ? (state) => STATES[state][0] : priced);
    const gap = data.days.length <= 62 && data.intervalHours === 1 ? 1 : 0;
    draw(id, [{
      type: "heatmap", z: turned(z), text: turned(text), hoverinfo: "text", hoverongaps: false, ...colours,
      [across]: data.days.map((_, day) => day), [`${down}0`]: data.intervalHours / 2, [`d${down}`]: data.intervalHours,
      xgap: gap, ygap: gap,
    }], {
      height: downwards ? 60 + Math.min(Math.max(data.days.length, 300), 1100) : 230,
      [`${across}axis`]: downwards ? { ...days, range: [data.days.length - 0.5, -0.5] } : days, [`${down}axis`]: time,
    }, {
      onPick: (point) => {
        const slot = Math.floor(point[down] / data.intervalHours);
        const day = point[across];
        chooseMoment({ day, interval: Math.max(data.days[day].edges.map(slotOf).indexOf(slot), 0) });
      },
    });
  });
}

function drawChosenDay() {
  const [baseline, policy] = comparedPolicies();
  const pair = (name, suffix = "") => [
    { label: policy.name + suffix, values: onDay(policy.series[name]), colour: COLOUR.blue },
    { label: baseline.name + suffix, values: onDay(baseline.series[name]), colour: COLOUR.ink, dash: "dot" },
  ];
  const options = {
    height: 220, onPick: (interval) => chooseMoment({ interval }),
    shapes: [{
      type: "rect", x0: choice.interval, x1: choice.interval + 1, yref: "paper", y0: 0, y1: 1,
      line: { color: COLOUR.muted, width: 1 },
    }],
  };
  drawTimeline("day-import", "Import (kW)", kilowatts, pair("import_kw"), options);
  drawTimeline("day-price", `Price (${perKwh()})`, priced, pair("mean_price"), options);
  drawTimeline("day-voltage", "Voltage (pu)", (value) => `${figure(value, 4)} pu`,
    [...pair("max_voltage_pu", ", highest"), ...pair("min_voltage_pu", ", lowest")], {
      ...options, under: data.voltageBand.map((limit) => steps(intervals().map(() => limit), { color: COLOUR.red, width: 1 })),
    });
  legend("day-voltage", [[policy.name, COLOUR.blue, "line"], [baseline.name, COLOUR.ink, "dotted"], ["Limits", COLOUR.red, "line"]]);
}

function showMoment() {
  const row = (label, name, format) =>
    [label, ...comparedPolicies().map((policy) => format(onDay(policy.series[name])[choice.interval]))];
  const to = (digits) => (value) => figure(value, digits);
  byId("moment-title").textContent = `${FULL_DATE.format(dateOf(choice.day))}, ${timeSpan(choice.interval)}`;
  byId("moment").replaceChildren(tableOf(["", ...comparedPolicies().map((policy) => policy.name)], [
    row("Feeder", "state", (state) => STATES[state][0].replace(" a limit", state === 1 ? " limit" : "")),
    row("Lowest voltage (pu)", "min_voltage_pu", to(4)),
    row("Highest voltage (pu)", "max_voltage_pu", to(4)),
    row("Highest loading (%)", "max_loading_pct", to(1)),
    row("PV curtailed (kW)", "curtailed_kw", to(1)),
    row("Demand shed (kW)", "shed_kw", to(1)),
    row(`Mean price (${perKwh()})`, "mean_price", (value) => price(value)),
    row(`Price spread (${perKwh()})`, "price_spread", (value) => price(value)),
  ], "compact"));
}

function chooseMoment(change) {
  Object.assign(choice, change);
  const states = onDay(data.policies[choice.policy].series.state);
  choice.interval = Math.min(choice.interval, states.length - 1);
  Object.assign(timeline, {
    edges: data.days[choice.day].edges, tight: onDay(data.policies[0].series.state).map((state) => state > 1),
    failed: states.map((state) => state === 3), failedLabel: STATES[3][0], tightLabel: "Stressed",
  });
  byId("day-missing").hidden = true;
  if ("day" in change) byId("day-choice").value = data.days[choice.day].date;
  showStep(choice.interval);
  drawChosenDay();
  showMoment();
}

// The page opens on the day that is worst with no market.
function worstMoment() {
  const states = data.days.map((_, day) => onDay(data.policies[0].series.state, day));
  const badness = states.map((each) => (each.length ? sum(each) : -1));
  const day = badness.indexOf(highest(badness));
  const gaps = onDay(data.policies[choice.policy].series.price_spread, day);
  return { day, interval: gaps.indexOf(highest(gaps)) };
}

function followCalendarControls() {
  onToggle("calendar", drawCalendars);
  onStep((interval) => chooseMoment({ interval }));
  byId("day-choice").addEventListener("change", (event) => {
    const day = data.days.findIndex(({ date }) => date === event.target.value);
    if (data.days[day]?.edges.length) chooseMoment({ day });
    else byId("day-missing").hidden = false;
  });
}
