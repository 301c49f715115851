"""What a settlement or a month's statements point out, in a treasurer's terms."""

import numpy as np

from fairfeeder.core.messages import listed
from fairfeeder.flows.billing.day import Settlement
from fairfeeder.flows.billing.review import Findings
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import Market
from fairfeeder.forecasts.conditions import Conditions

FINDINGS = {
    "never_read": ("Never had a reading, and so not billed", "", "Check its `meter` and `from`."),
    "marked_estimated": (
        "Readings that the meter file marks as estimates",
        " ({0:,.0f})",
        "They are billed, and marked `estimated`.",
    ),
    "stuck_at_zero": (
        "Meters that read 0 all day",
        "",
        "They are billed as read, but may be dead.",
    ),
    "dark_roof": ("PV meters that read 0 all day", "", "They are billed as read, but may be dead."),
    "paid_consumer": (
        "Net consumers who are paid, before the tariff",
        " (took {0:,.1f} kWh, receives {1:,.2f})",
        "Negative prices or a large rebate can do that.",
    ),
    "unusual_bill": (
        "Bills far from the home's usual",
        " ({0:,.2f}, usually {1:,.2f})",
        "Check their readings and prices.",
    ),
    "no_member": (
        "Energy on meters that belong to no member",
        " ({0:,.1f} kWh)",
        "It is not billed. If it should be, add the meter to the households file.",
    ),
}
"""For each kind of finding: what it is, how one case's figures are shown, and what follows."""


def billing_warnings(
    market: Market, readings: Conditions, settlement: Settlement, findings: Findings
) -> list[str]:
    period, failed, warnings = settlement.period, settlement.not_optimal, []
    if failed.any():
        warnings.append(
            f"{failed.sum()} of {len(period)} intervals, first "
            f"{period.label(int(failed.argmax()))}, have a plan that is not optimal. The wholesale "
            "price is billed in place of its prices, and they are marked `not_optimal`."
        )
    if lacking := findings.get("missing"):
        names = market.roster.households
        missing = settlement.missing & [name in lacking for name in names]
        interval, household = np.unravel_index(missing.argmax(), missing.shape)
        warnings.append(
            f"{missing.sum():,} of {missing.size:,} readings are missing, first "
            f"{names[household]} at {period.label(int(interval))}. They are estimated from each "
            f"home's own plan or past, and marked `reading_missing`, for {listed(lacking)}. "
            "Settle again when they arrive."
        )
    for kind, (what, figures, advice) in FINDINGS.items():
        if cases := findings.get(kind):
            shown = (name + figures.format(*values) for name, values in cases.items())
            warnings.append(f"{what}: {listed(shown)}. {advice}")
    if market.site.settings.measurements.price and (count := np.isnan(readings.price).sum()):
        warnings.append(
            f"The measured wholesale price is missing in {count} of {len(period)} intervals, "
            "where the day-ahead price is used."
        )
    return warnings


def billing_note(site: Site) -> tuple[list[tuple[str, str]], list[str]]:
    """For `check`: the facts and the warnings about how a site with meters is billed."""
    settings, billing = site.settings, site.settings.billing
    if not settings.measurements.has_meters:
        return [], []
    facts = [("Billing", str(billing))]
    if "rule" not in billing.model_fields_set:
        facts.append(
            (
                "Billing",
                "The site names no billing.rule, so the forecast is each home's position, and two "
                'homes with the same readings can pay different sums. With rule = "metered" and '
                'rebate = "energy" under [billing], they pay the same.',
            )
        )
    warnings = []
    retail, tariff = settings.market.retail_price, settings.market.tariff
    if billing.price_cap is not None and billing.price_cap < retail - tariff:
        warnings.append(
            f"billing.price_cap ({billing.price_cap:g}) is below the usual price before the tariff "
            f"({retail - tariff:g}), so prices cannot ask homes to use less."
        )
    if billing.price_floor is not None and billing.price_floor >= 0 and settings.forecasts.pv:
        warnings.append(
            f"billing.price_floor ({billing.price_floor:g}) is not below 0, so prices cannot ask "
            "PV to back off."
        )
    return facts, warnings
