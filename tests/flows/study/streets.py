"""Small streets for studies, whose trouble is known beforehand."""

import json
from datetime import date

import fairfeeder
from tests.flows.backtest.streets import Street

PRICES = "\n[study]\nimport_price = 0.32\nexport_price = 0.08\n"
CABLE = (
    "from_bus,to_bus,r_ohm,x_ohm,max_current_a\nstation,near,{r},{x},400\nnear,far,{r},{x},400\n"
)


class SunnyStreet(Street):
    """Cedar, at the far end, has 24 kW of PV, which 0.5 ohms of cable cannot carry at noon."""

    def __init__(self, path, days=1, r=0.25, x=0.01, prices=PRICES):
        # On this evening, each of the first three synthetic cars is plugged in.
        super().__init__(path, days, date(2024, 5, 21), noise=0.0, min_voltage=0.8)
        self.demand, self.pv = 0.25 * self.demand, 3 * self.pv
        self.write("demand.csv", self.demand)
        self.write("pv.csv", self.pv)
        self.meter(self.demand, self.pv)
        (path / "feeder.csv").write_text(CABLE.format(r=r, x=x))
        self.edit("site.toml", "[market]", '[market]\ntariff_on = "import"')
        self.add(f"\n[envelopes]\nkept = true\n{prices}")

    def with_margins(self):
        """Only the last day is studied. Those before give `history` forecasts and their errors."""
        self.forecast_from_history()
        self.add("\n[margins]\nconfidence = 0.8\nlookback_days = 4\n")
        self.day = self.last

    def option(self, name, keys="", **more):
        lines = [f"{key} = {json.dumps(value)}" for key, value in {"name": name, **more}.items()]
        self.add("\n".join(["\n[[study.options]]", *lines, f"set = {{ {keys} }}\n"]))

    def future(self, name, **keys):
        lines = [f"{key} = {json.dumps(value)}" for key, value in {"name": name, **keys}.items()]
        self.add("\n".join(["\n[[study.futures]]", *lines, ""]))

    def study(self, *options, **more):
        return fairfeeder.study(self.path, self.day, self.last, options=options, **more)

    @property
    def study_arguments(self):
        return ["study", self.path, "--from", self.day, "--to", self.last]


def rows_of(result, future="now"):
    return result.table[result.table.future == future].set_index("option")


def said(result):
    return " ".join(result.summary.split())
