// The day's devices, one home's day with its own, and the margins and envelopes that keep it safe.

const DEVICE_KINDS = {
  battery: ["Batteries", COLOUR.green], ev: ["Cars", COLOUR.purple], heat: ["Heat", COLOUR.red],
};

function showHome(home) {
  const ofDevices = (column) => home.devices.map((device) => (
    { label: device.name, values: device[column], colour: DEVICE_KINDS[device.kind][1] }));
  const shaded = (values, colour) => band(values.map(() => 0), values, colour);
  const [used, sunlit] = ["rgba(0,114,178,0.14)", "rgba(230,159,0,0.18)"];
  const hasPv = highest(home.pv) > 0;
  drawTimeline("home-power", "Power (kW)", kilowatts, [
    ...ofDevices("power"),
    home.limit.some(isKnown) && { label: "Its devices' limit", values: home.limit, colour: COLOUR.ink, dash: "dot" },
    { label: "Own use", values: home.use },
    hasPv && { label: "PV", values: home.pv },
  ].filter(Boolean), {
    height: 220, under: [...shaded(home.use, used), ...shaded(home.pv.map((pv) => -pv), sunlit)],
    keys: [["Own use", used, "area"], hasPv && ["PV", sunlit, "area"]],
  });
  const small = { height: 160, explainWashes: false };
  drawTimeline("home-level", "Stored (kWh)", (value) => `${figure(value, 1)} kWh`, ofDevices("level"),
    { ...small, yaxis: { rangemode: "tozero" } });
  drawTimeline("home-price", perKwh(), priced,
    [{ label: "Its price", values: data.dlmp.map((row) => row[home.aggregator]), colour: COLOUR.blue }], small);
}

function drawDevices(onPick) {
  const { kinds, homes } = data.devices;
  drawTimeline("device-power", "Power (kW)", kilowatts, Object.entries(kinds).map(
    ([kind, values]) => ({ label: DEVICE_KINDS[kind][0], values, colour: DEVICE_KINDS[kind][1] })), { onPick });
  byId("device-power-caption").textContent = "Above 0 they draw power, and below it batteries give power back.";
  if (!homes) return;
  const choice = byId("home-choice");
  const byName = homes.map((home, i) => [home.name, i]).sort(([a], [b]) => a.localeCompare(b, "en", { numeric: true }));
  choice.replaceChildren(...byName.map(([name, value]) => element("option", { value, selected: value === 0 }, name)));
  choice.addEventListener("change", () => showHome(homes[choice.value]));
  showHome(homes[0]);
}

function drawSafety(onPick) {
  const { limits, margin } = data.safety;
  const options = { height: 220, yaxis: { rangemode: "tozero" }, onPick };
  if (limits) {
    drawTimeline("envelopes", "Limit (kW)", kilowatts, [
      { label: "On devices' draw", values: limits.device_limit_kw, colour: COLOUR.purple },
      { label: "On export", values: limits.export_limit_kw, colour: COLOUR.orange },
    ].filter((each) => each.values.some(isKnown)), options);
    byId("envelopes-caption").textContent = "No home's limit is below its own plan. Where there is no line, nothing is limited.";
  }
  if (margin) {
    drawTimeline("margins", `Margin (${margin.unit})`, (value) => `${figure(value, margin.digits)} ${margin.unit}`,
      [{ label: "Largest margin", values: margin.values, colour: COLOUR.blue }], options);
    byId("margins-caption").textContent = "Of the limits that the plan comes near.";
  }
}
