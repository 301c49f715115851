"""The rules of billing and the kinds of limit, as every page of a member's explains them."""

from collections.abc import Mapping
from typing import Any

from fairfeeder.reports.language import Words, phrase
from fairfeeder.reports.wording import Units

LIMIT_LABELS = {
    "device_limit_kw": phrase("Device limit"),
    "export_limit_kw": phrase("Feed-in limit"),
}
LIMIT_MEANINGS = {
    "device_limit_kw": phrase(
        "A device limit is the most that your battery, car charger and heat pump should draw "
        "together. Lights, cooking and all else are never limited."
    ),
    "export_limit_kw": phrase(
        "A feed-in limit is the most that your home should send into the grid. Solar power that "
        "you use or store yourself does not count."
    ),
}
_RULES = {
    "metered": phrase("The energy of each interval is billed at your price for that interval."),
    "two-settlement": phrase(
        "The energy that was planned for you is billed at the day-ahead price, and any difference "
        "at the last price published for that interval."
    ),
    "local": phrase(
        "Your supplier bills your electricity, with its fees and taxes. The community settles only "
        "the local part of the price: your price for each interval, less the wholesale price."
    ),
}
_SHARES = {"equal": phrase("equally"), "energy": phrase("by the energy taken plus fed in")}


def terms_in_words(terms: Mapping[str, Any], units: Units, words: Words) -> list[str]:
    """`terms` holds the `billing` keys and the `tariff`."""
    say, sentences = words.say, [words.of(_RULES[terms["rule"]])]

    def per_kwh(price: float) -> str:
        return f"{words.number(price, units.price_digits)} {units.per_kwh}"

    if terms["price_floor"] is not None:
        sentences.append(say("No price is below {price}.", price=per_kwh(terms["price_floor"])))
    if terms["price_cap"] is not None:
        sentences.append(say("No price is above {price}.", price=per_kwh(terms["price_cap"])))
    shared = _SHARES[terms["rebate"]]
    if terms["rule"] == "local":
        text = say(
            "All of that is shared out again {shared}, day by day, as the rebate.", shared=shared
        )
        return [*sentences, text]
    tariff = f"{words.plain(terms['tariff'])} {units.per_kwh}"
    return [
        *sentences,
        say("The tariff of {tariff} is for fees and taxes.", tariff=tariff),
        say(
            "Whatever members pay above or below the community's cost is shared {shared}, day by "
            "day, as the rebate.",
            shared=shared,
        ),
    ]
