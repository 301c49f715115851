"""The keys of the site file. Feeders and sources bring their own."""

import math
import re
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, field_validator, model_validator

from fairfeeder.core.market.terms import (
    Basis,
    Fairness,
    Mechanism,
    Policy,
    Rules,
    Supply,
    SupplyMode,
    TariffBase,
    UtilityForm,
)
from fairfeeder.feeders.settings import FeederSettings
from fairfeeder.flows.site.billing import BillingSettings
from fairfeeder.flows.site.guard import GuardSettings
from fairfeeder.flows.site.inverters import InverterSettings
from fairfeeder.flows.site.schedule import ScheduleSettings
from fairfeeder.flows.site.sources import (
    ForecastSources,
    MeasurementSources,
    with_history_by_default,
)
from fairfeeder.flows.site.statements import StatementSettings
from fairfeeder.flows.site.study import StudySettings, WhatIfSettings
from fairfeeder.forecasts.contacts import Language
from fairfeeder.readers.sections import AnyCase, Count, Number, Section, Text
from fairfeeder.readers.zones import parse_zone


class SupplySettings(Section):
    mode: Annotated[SupplyMode, AnyCase] = "market"
    contracted_kw: Number | None = None
    max_import_kw: Number | None = Field(default=None, ge=0)
    max_export_kw: Number | None = Field(default=None, ge=0)

    @model_validator(mode="after")
    def _contract_fits(self) -> Self:
        if self.mode != "contracted":
            return self
        if self.contracted_kw is None:
            raise ValueError("mode 'contracted' needs `contracted_kw`")
        if not -_limit(self.max_export_kw) <= self.contracted_kw <= _limit(self.max_import_kw):
            raise ValueError("`contracted_kw` lies outside `max_import_kw` or `max_export_kw`")
        return self

    def terms(self) -> Supply:
        limits = _limit(self.max_import_kw), _limit(self.max_export_kw)
        return Supply(self.mode, self.contracted_kw or 0.0, *limits)


def _limit(kw: float | None) -> float:
    return math.inf if kw is None else kw


class MarketSettings(Section):
    retail_price: Number = Field(gt=0)
    tariff: Number = Field(default=0.0, ge=0)
    elasticity: Number = Field(default=0.2, gt=0, le=10)
    power_factor: Number = Field(default=0.95, gt=0, le=1)
    utility: Annotated[UtilityForm, AnyCase] = "quadratic"
    clearing: Annotated[Mechanism, AnyCase] = "direct"
    tariff_on: Annotated[TariffBase, AnyCase] = "consumption"
    max_premium: Number | None = None

    @field_validator("max_premium")
    @classmethod
    def _leaves_room_for_a_price(cls, value: float | None) -> float | None:
        if value is not None and value <= 0:
            raise ValueError(
                f"it must be above 0, not {value:g}. Give the most that a price may stand above "
                "the wholesale price, per kWh, such as the retail price. "
                "Or leave it out, for no bound"
            )
        return value

    @model_validator(mode="after")
    def _tariff_is_part_of_the_retail_price(self) -> Self:
        if self.tariff > self.retail_price:
            raise ValueError(
                "`tariff` is part of `retail_price` and cannot exceed it. Give both per kWh, "
                "in the site's currency and not in cents"
            )
        return self


class FairnessSettings(Section):
    basis: Annotated[Basis, AnyCase] = Fairness.basis
    policy: Annotated[Policy, AnyCase] = Fairness.policy
    target: Number = Field(default=Fairness.target, gt=0, le=1)
    weight: Number = Field(default=Fairness.weight, ge=0)
    max_welfare_loss: Number = Field(default=Fairness.max_welfare_loss, ge=0, le=1)


class RealTimeSettings(Section):
    threshold: Number = Field(default=0.1, ge=0)
    floor_kw: Number = Field(default=0.5, ge=0)
    voltage_margin_pu: Number = Field(default=0.002, ge=0)
    loading_margin: Number = Field(default=0.03, ge=0)
    responding: bool | Annotated[Literal["pv"], AnyCase] = False
    trigger: Annotated[Literal["threshold", "unusual"], AnyCase] = "threshold"
    level_tolerance: Number = Field(default=0.1, ge=0, le=1)
    fade_hours: Number = Field(default=4.0, gt=0)
    min_coverage: Number = Field(default=0.9, gt=0, le=1)
    reading_delay_minutes: Number = Field(default=0, ge=0, le=1440)


class MarginSettings(Section):
    confidence: Number | None = Field(default=None, ge=0.5, le=0.995)
    lookback_days: Count = Field(default=28, ge=3, le=366)


class EnvelopeSettings(Section):
    min_device_kw: Number = Field(default=0.0, ge=0)
    kept: bool | None = None


class BacktestSettings(WhatIfSettings):
    devices: Annotated[Literal["own-controller", "schedule"], AnyCase] = "own-controller"
    people: Annotated[Literal["respond", "ignore"], AnyCase] = "respond"
    envelopes: bool | None = None
    chunk_days: Count | None = Field(default=None, ge=1)


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, str) and value.strip().isdecimal() else value


class SiteSettings(Section):
    name: Text
    timezone: Text
    currency: Text
    language: Annotated[Language, AnyCase] = "en"
    interval_minutes: Annotated[Literal[15, 30, 60], BeforeValidator(_whole)] = 60
    households: Text
    households_encoding: Text | None = None
    households_decimal: Literal[".", ","] | None = None
    devices: Text | None = None
    devices_encoding: Text | None = None
    devices_decimal: Literal[".", ","] | None = None
    store: Text = "store"
    feeder: FeederSettings
    supply: SupplySettings = SupplySettings()
    market: MarketSettings
    fairness: FairnessSettings = FairnessSettings()
    forecasts: ForecastSources
    measurements: MeasurementSources = MeasurementSources()
    billing: BillingSettings = BillingSettings()
    statements: StatementSettings = StatementSettings()
    real_time: RealTimeSettings = RealTimeSettings()
    margins: MarginSettings = MarginSettings()
    envelopes: EnvelopeSettings = EnvelopeSettings()
    inverters: InverterSettings = InverterSettings()
    guard: GuardSettings = GuardSettings()
    backtest: BacktestSettings = BacktestSettings()
    study: StudySettings = StudySettings()
    schedule: ScheduleSettings = ScheduleSettings()

    @model_validator(mode="before")
    @classmethod
    def _history_by_default(cls, keys: Any) -> Any:
        return with_history_by_default(keys)

    @field_validator("timezone")
    @classmethod
    def _named_zone(cls, value: str) -> str:
        zone = parse_zone(value)
        if not isinstance(zone, ZoneInfo):
            raise ValueError(f"{value!r} is not a zone's name, such as Europe/Berlin or UTC")
        return zone.key

    @field_validator("currency")
    @classmethod
    def _currency_code(cls, value: str) -> str:
        if not re.fullmatch("[A-Za-z]{3}", value):
            raise ValueError(f"{value!r} is not a three-letter code, such as EUR or USD")
        return value.upper()

    @property
    def is_monitored(self) -> bool:
        """Whether a real-time check has anything to look at."""
        return self.measurements.has_meters or self.devices is not None or self.guard.enabled

    @property
    def homes_keep_to_envelopes(self) -> bool:
        if self.envelopes.kept is not None:
            return self.envelopes.kept
        return bool(self.devices or self.margins.confidence or self.guard.enabled)

    def simulated(self) -> Self:
        """As a backtest runs the site. This is the only way in which `[backtest]` changes a plan.

        Simulated meters read the response to prices, whatever the site's real ones do.
        """
        ignore, kept = self.backtest.people == "ignore", self.backtest.envelopes
        if kept is None:
            kept = self.homes_keep_to_envelopes or (ignore and self.envelopes.kept is None)
        changes = {
            "envelopes": self.envelopes.model_copy(update={"kept": kept}),
            "real_time": self.real_time.model_copy(update={"responding": "pv" if ignore else True}),
        }
        return self.model_copy(update=changes)

    def rules(self) -> Rules:
        return Rules(
            **self.market.model_dump(exclude={"elasticity"}),
            supply=self.supply.terms(),
            fairness=Fairness(**self.fairness.model_dump()),
        )

    def redacted(self) -> dict[str, Any]:
        """Every setting, fit to be stored: without secrets, or the issuer's address and account."""
        keys = self.model_dump(mode="json", exclude={"forecasts", "measurements", "statements"})
        for name in ("forecasts", "measurements"):
            sources = dict(getattr(self, name))
            keys[name] = {key: source.redacted() for key, source in sources.items() if source}
        return keys
