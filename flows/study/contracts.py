"""What homes pay today, and what each would pay in all for a replayed day."""

from dataclasses import dataclass

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.errors import InputError
from fairfeeder.core.messages import listed_in_quotes
from fairfeeder.flows.backtest.inputs import DayInputs
from fairfeeder.flows.backtest.replay import Replay
from fairfeeder.flows.site.market import Market

_MOST_TIMES_RETAIL = 5


@dataclass(frozen=True, eq=False)
class Contracts:
    """By household: flat prices per kWh, with all fees and taxes."""

    import_price: Floats
    export_price: Floats


def present_contracts(market: Market) -> Contracts | None:
    """None where no price of today is given, and the site's own changes by the hour."""
    site, roster, settings = market.site, market.roster, market.site.settings
    buying, selling = settings.study.import_price, settings.study.export_price
    own, flat = (roster.import_price, roster.export_price), settings.forecasts.price.value
    if flat is not None and buying is None and settings.market.tariff_on == "import":
        buying, selling = flat + settings.market.tariff, flat if selling is None else selling
    if buying is None and selling is None and np.isnan(own).all():
        return None
    usual = settings.market.retail_price if buying is None else buying, selling
    buying_price, selling_price = (
        np.where(np.isnan(given), np.nan if price is None else price, given)
        for given, price in zip(own, usual, strict=True)
    )
    if (lacking := np.isnan(selling_price)).any():
        homes = listed_in_quotes(np.array(roster.households)[lacking].tolist())
        message = f"What an exported kWh earns today is not given for {homes}."
        fix = "Add `export_price` under [study], with 0 if it earns nothing."
        raise InputError(site.problem("study.export_price", message, fix))
    for key, prices in (("import_price", buying_price), ("export_price", selling_price)):
        if (highest := np.abs(prices).max()) > _MOST_TIMES_RETAIL * settings.market.retail_price:
            message = f"{highest:g} {settings.currency} per kWh is far above market.retail_price."
            fix = "Give it per kWh and not in cents, here and in the households file."
            raise InputError(site.problem(f"study.{key}", message, fix))
    return Contracts(buying_price, selling_price)


def whole_bills(
    market: Market, inputs: DayInputs, replay: Replay, kept: Contracts | None, is_market: bool
) -> Floats:
    """By household, with the tariff, standing charges and VAT, whoever bills them.

    `kept` are the contracts, if homes stay on them. They then pay a community only if there is one.
    """
    settings, settlement = market.site.settings, replay.settlement
    billing, energy, bills = settings.billing, settlement.energy, settlement.bills
    both_ways_kwh = _both_ways_kwh(inputs, replay)
    imported, exported = (
        (kwh + both_ways_kwh).sum(axis=0) for kwh in (energy.import_kwh, energy.export_kwh)
    )
    is_member = market.roster.members_on(market.site.day_of(settlement.period.start))
    own_charge = market.roster.standing_charge
    standing = (
        np.where(np.isnan(own_charge), settings.study.standing_charge, own_charge) * is_member
    )
    is_on_import = settings.market.tariff_on == "import"
    tariff = settings.market.tariff * (imported if is_on_import else energy.consumption_kwh.sum(0))

    community, supplier = bills.total.sum(axis=0), standing
    if kept:
        supplier = supplier + imported * kept.import_price - exported * kept.export_price
        if not is_market:
            return supplier
    elif billing.is_local:
        supplier = supplier + bills.supplier_amount.sum(axis=0) + tariff
    else:
        community = community + tariff
    if is_market and billing.standing_charge is not None:
        community = community + billing.standing_charge * is_member
        # A community that is the supplier charges its own in place of today's.
        supplier = supplier if billing.is_local else 0 * supplier
    return supplier + community * (1 + (billing.vat_pct or 0) / 100)


def _both_ways_kwh(inputs: DayInputs, replay: Replay) -> Floats | float:
    """A grid meter counts what a home both takes and gives within one interval, and a supplier
    bills it. A replay has only the net power, so this is added back, as far as the PV still ran."""
    read, done = inputs.baseline, replay.behaviour
    if read is None or read.import_kw is None or read.export_kw is None:
        return 0.0
    both_kw = np.nan_to_num(np.minimum(read.import_kw, read.export_kw))
    return np.minimum(both_kw, np.minimum(done.pv_kw, done.consumption_kw)) * read.period.hours
