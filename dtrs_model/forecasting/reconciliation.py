"""Reconcile business as usual with a forecast of its total.

Items' forecasts share errors, which do not cancel in a sum. A total is far steadier, since what one
item loses another mostly gains. So the total of the known products is also forecast from the top
down:

    T = what sold a year before * (growth^damping - the share of launches)

Its standard error s_T grows with how far the total has lately strayed from the year before. After a
large change, T is not used. Demand D moves toward T in two steps.

1. The chances that items sell. With D(x) the demand once their log odds have moved by x, the x is
   chosen that minimises

       (log(D(x) / T) / s_T)^2 + (log(D(x) / D(0)) / s_D)^2 + (x / s_x)^2.

   That weighs each figure by its precision. Items that are sure to sell stay so. This is done for
   each category, and then for all together.

2. The level. Every forecast is multiplied by (T / D)^w, where

       w = most weight * (k * noise)^2 / ((k * noise)^2 + s_T^2).

   The noise is that of the total from month to month. It blurs the model's level, but averages out
   of a year's sum. So a smooth total keeps the growth that the model found. The settings
   `noise_multiple` and `most_top_down_weight` are k and the most weight.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from dtrs_model.auto.parts.reconciliation import Reconciliation
from dtrs_model.auto.settings.offers import OfferSettings
from dtrs_model.auto.shrinkage import credibility
from dtrs_model.common.arrays import Bools, Floats, Ints, sum_by
from dtrs_model.features.activity import SaleRecords
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.offer_records import CLASSES
from dtrs_model.forecasting.offers import ahead_band, with_odds_times
from dtrs_model.forecasting.presets.auto import Auto
from dtrs_model.panel.calendar import MONTHS, YEAR
from dtrs_model.panel.history import History

# The total is compared with the year before over each of these last months. One month alone is
# too noisy.
COMPARED_MONTHS = (2, 3, 6, YEAR)
# Over a shorter horizon, the items' own records say more than last year does. Set by judgement.
LEAST_MONTHS_AHEAD = 3
# For normal noise, the median step from one month to the next is this many standard deviations:
# sqrt(2) for a difference of two months, times 0.6745, the upper quartile of a standard normal.
MEDIAN_STEP = 0.954


class TopDown(NamedTuple):
    """The top-down forecast T of a total, and its standard error s_T."""

    units: float
    error: float

    @property
    def is_usable(self) -> bool:
        return self.units > 0 and self.error < np.inf


def reconciled(
    fitted: FittedForecaster, history: History, settings: OfferSettings, threads: int
) -> FittedForecaster:
    """Return `fitted` with its chances and its level moved toward the totals' own forecasts."""
    model = fitted.model
    # The paper's forecasts are left as published.
    if not isinstance(model, Auto) or not _suits_reconciliation(fitted, history, settings):
        return fitted

    horizon = fitted.settings.horizon
    history = history.last(2 * YEAR)
    category = np.zeros(len(fitted.mode("product").members), np.int32)
    category[history.codes["product"]] = history.codes.get("category", 0)
    sold = _past_units(history, category)
    year_before = _year_before(sold, np.arange(1, horizon + 1))
    assert fitted.launch_shares is not None
    launches = year_before * fitted.launch_shares.shares(horizon)[: len(sold)]
    # A period in which nothing sold a year before may not have been reported.
    is_compared = year_before.sum(axis=0) > 0

    # Each category gets its own copy of the classes.
    offers = fitted.offers
    record = category[offers.offers.codes()["product"]] * CLASSES + offers.record
    offers = replace(offers, record=record, chance=np.tile(offers.chance, (len(sold), 1)))
    units = _units_by_class(replace(fitted, offers=offers), is_compared, threads)
    chance = offers.chance.reshape(len(sold), CLASSES, -1).copy()
    if_sold = units.reshape(chance.shape) / np.maximum(chance, 1e-30)

    def top_down(categories: slice) -> TopDown:
        growth, error = _growth(sold[categories].sum(axis=0), settings)
        return TopDown((growth * year_before[categories] - launches[categories]).sum(), error)

    each_category = [slice(n, n + 1) for n in range(len(sold))] if len(sold) > 1 else []
    every_category = slice(None)
    for some in [*each_category, every_category]:
        odds_factor = _odds_factor(chance[some], if_sold[some], top_down(some), settings)
        chance[some] = with_odds_times(chance[some], odds_factor)

    bottom_up = (chance * if_sold).sum()
    factor = _level_factor(sold.sum(axis=0), bottom_up, top_down(every_category), settings)
    return replace(
        fitted,
        offers=replace(offers, chance=chance.reshape(units.shape)),
        model=model.times(Reconciliation(factor)),
    )


def _suits_reconciliation(
    fitted: FittedForecaster, history: History, settings: OfferSettings
) -> bool:
    months = history.origin - history.period.min() + 1
    return (
        # By week it made totals no better, and orders a little worse.
        fitted.calendar == MONTHS
        and fitted.settings.horizon >= LEAST_MONTHS_AHEAD
        and months >= settings.growth_months
        # Where shelves were empty, past sales fall short of demand.
        and not fitted.layout.has_stock
        and len(fitted.offers) > 0
    )


def _year_before(sold: Floats, ahead: Ints) -> Floats:
    """Return what `sold` (..., periods back) a year before the periods that lie so far `ahead`.

    For later years it is the last one again. Before the history, it is an average period.
    """
    back = np.where(ahead > 0, -ahead % YEAR, YEAR - ahead)
    periods = sold.shape[-1]
    average = sold.mean(axis=-1, keepdims=True)
    return np.where(back < periods, sold[..., np.minimum(back, periods - 1)], average)


def _growth(sold: Floats, settings: OfferSettings) -> tuple[float, float]:
    """Return the damped growth of (periods back,) sales, and s_T, which may be infinite."""
    year_before = _year_before(sold, -np.arange(len(sold)))

    def log_growth(months: int) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(sold[:months].sum() / year_before[:months].sum())

    strayed = np.abs([log_growth(months) for months in COMPARED_MONTHS]).max()
    if np.isnan(strayed) or strayed > settings.largest_change:
        return 1.0, np.inf
    growth = np.exp(settings.growth_damping * log_growth(settings.growth_months))
    return growth, np.hypot(settings.least_top_down_error, strayed)


def _odds_factor(
    chance: Floats, if_sold: Floats, top_down: TopDown, settings: OfferSettings
) -> float:
    """Return exp(x), from some classes' chances and their units if those were 1."""
    bottom_up = (chance * if_sold).sum()
    if bottom_up <= 0 or not top_down.is_usable:
        return 1.0

    def loss(x: float) -> float:
        total = (with_odds_times(chance, np.exp(x)) * if_sold).sum()
        return (
            (np.log(total / top_down.units) / top_down.error) ** 2
            + (np.log(total / bottom_up) / settings.bottom_up_error) ** 2
            + (x / settings.log_odds_error) ** 2
        )

    most = np.log(settings.largest_odds_factor)
    return np.exp(minimize_scalar(loss, bounds=(-most, most)).x)


def _level_factor(
    sold: Floats, bottom_up: float, top_down: TopDown, settings: OfferSettings
) -> float:
    """Return (T / D)^w, from what `sold` (periods back,) in all."""
    # With less than a year, T is only an average month, and gained nothing on validation.
    if len(sold) < YEAR or bottom_up <= 0 or not top_down.is_usable:
        return 1.0
    year_before = _year_before(sold, -np.arange(YEAR))
    # The median of the steps is blind to a trend, a shift in level and a lone spike.
    steps = np.diff(sold[:YEAR] - year_before) / sold[:YEAR].mean()
    noise = np.median(np.abs(steps)) / MEDIAN_STEP
    top_down_share = credibility((settings.noise_multiple * noise) ** 2, top_down.error**2)
    weight = settings.most_top_down_weight * top_down_share
    return float((top_down.units / bottom_up) ** weight)


def _past_units(history: History, category: Ints) -> Floats:
    """Return (categories, periods back) what sold, by the `category` of each product.

    A store counts with the chance that it is still open.
    """
    back = (history.origin - history.period).astype(np.int64)
    periods = int(back.max()) + 1
    store = history.codes["store"]
    had_rows = np.zeros((periods, int(store.max()) + 1), bool)
    had_rows[back, store] = True
    units = np.maximum(history.units, 0)
    size = sum_by(store, units) / np.maximum(had_rows.sum(axis=0), 1)
    is_open = SaleRecords.of(had_rows, size).chance_active(per_month=1)

    cell = category[history.codes["product"]].astype(np.int64) * periods + back
    categories = int(category.max()) + 1
    return sum_by(cell, units * is_open[store], categories * periods).reshape(categories, periods)


def _units_by_class(fitted: FittedForecaster, is_counted: Bools, threads: int) -> Floats:
    """Return (classes, bands ahead) the demand of the periods ahead that are counted."""
    offers = fitted.offers
    units = np.zeros(offers.chance.shape)
    for ahead in (np.flatnonzero(is_counted) + 1).tolist():
        rows = fitted.usual_rows(ahead, coded=True)
        if len(rows):
            demand = rows["weight"] * fitted.predict(rows, [], threads)["forecast"]
            offer = offers.offers.find({mode.name: mode.encode(rows)[0] for mode in fitted.modes})
            band = ahead_band(ahead, fitted.calendar)
            units[:, band] += sum_by(offers.record[offer], demand.to_numpy(), len(units))
    return units
