"""Synthetic days on an OpenDSS feeder: cleared here, then put back into OpenDSS itself."""

import math

import numpy as np

from fairfeeder.core.grid import Grid
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.terms import Households, Rules
from fairfeeder.example.synthetic import draw_day, draw_homes
from tests.feeders.support import opendss_voltages

RULES = Rules(retail_price=0.3, tariff=0.2)


def homes_on(feeder, band):
    """The places of the file's loads, and the grid with an aggregator at each."""
    places = [feeder.locate(load.bus, load.phase) for load in feeder.loads]
    return places, Grid(feeder.network, [feeder.connect(*place) for place in places], *band)


def cleared_day(feeder, grid, day, size, pv_share=0.6):
    """Each hour's homes and clearing. They peak at `size` times the loads that they replace."""
    count = len(feeder.loads)
    homes = draw_homes(np.full(count, pv_share), seed=1)
    forecast = draw_day(homes, day, 60, seed=1).forecast
    scale = size * np.array([load.kw for load in feeder.loads]) / forecast.demand_kw.max(axis=0)
    start = None
    for demand, pv, price in zip(forecast.demand_kw, forecast.pv_kw, forecast.price, strict=True):
        agents = Households(np.arange(count), demand * scale, pv * scale, homes.elasticity)
        clearing = clear_interval(grid, agents, price / 1000, RULES, start)
        start, grid = clearing.warm_start, grid.at(clearing.positions)
        yield agents, clearing


def add_aggregators(engine, feeder, places):
    engine.Text.Command("batchedit load..* enabled=no")
    for index, (bus, phase) in enumerate(places):
        found = feeder.buses[bus]
        between = "." in phase or found.three_wire
        nodes = phase or ".".join(found.phases)
        phases = 1 if phase else len(found.phases)
        kv = found.nominal_kv / (math.sqrt(3) if phases == 1 and not between else 1)
        engine.Text.Command(
            f"new load.aggregator{index} bus1={bus}.{nodes} phases={phases} "
            f"conn={'delta' if between else 'wye'} kv={kv} kw=1 model=1 "
            "vminpu=0.1 vlowpu=0.1 vmaxpu=9"
        )


def set_positions(engine, settings):
    """`settings` is a tap number, or the steps switched in, by the control's name."""
    for name, setting in settings.items():
        kind, _, own_name = name.partition(".")
        if kind == "regcontrol":
            engine.RegControls.Name(own_name)
            engine.RegControls.TapNumber(round(setting))
        else:
            engine.CapControls.Name(own_name)
            engine.Capacitors.Name(engine.CapControls.Capacitor())
            steps = range(engine.Capacitors.NumSteps())
            engine.Capacitors.States([int(step < setting) for step in steps])
            (engine.CktElement.Close if setting else engine.CktElement.Open)(1, 0)


def positions_in(engine):
    found = {f"regcontrol.{each.Name()}": each.TapNumber() for each in engine.RegControls}
    for name, bank in [(each.Name(), each.Capacitor()) for each in engine.CapControls]:
        engine.Capacitors.Name(bank)
        closed = not engine.CktElement.IsOpen(1, 0)
        found[f"capcontrol.{name}"] = closed * sum(engine.Capacitors.States())
    return found


def named_settings(feeder, positions):
    controls = feeder.network.controls
    names = [control.name for control in controls.members]
    return dict(zip(names, controls.settings_at(positions), strict=True))


def solve_in_opendss(engine, feeder, power_kw, reactive_kvar, acting=False):
    """The limited voltages, with OpenDSS's own controls `acting` or held."""
    for index, (kw, kvar) in enumerate(zip(power_kw, reactive_kvar, strict=True)):
        engine.Text.Command(f"edit load.aggregator{index} kw={kw} kvar={kvar}")
    engine.Text.Commands(
        f"set controlmode={'static' if acting else 'off'} maxcontroliter=200\nsolve"
    )
    assert engine.Solution.Converged()
    return np.array(list(opendss_voltages(engine, feeder.network.voltages.names).values()))


def highest_loading(engine, feeder):
    loadings = [0.0]
    for branch in (branch for branch in feeder.branches if branch.rated):
        engine.Circuit.SetActiveElement(branch.name)
        amperes = engine.CktElement.CurrentsMagAng()[::2][: engine.CktElement.NumPhases()]
        loadings.append(max(amperes) / engine.CktElement.NormalAmps())
    return max(loadings)
