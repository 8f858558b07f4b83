"""Boosted trees: a whole forecast, made another way than by the other submodels.

    forecast = smoothed level * exposure * the offer's lift * weekday * trees(features)

They learn from forecasts at past origins how far a level lasts, and where effects bend or go
together. LightGBM fits them to a bounded sample, and they are saved as its text.

They have only seen rows whose prices and drivers were known. So a row that lacks one is forecast at
its series' typical value, such as no deal. The drivers then add the usual effect of deals:

    forecast = the forecast if typical * drivers as usual / drivers if typical
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from propcache import cached_property

from dtrs_model.auto.boosting.features import FeatureMaker, OriginFeatures
from dtrs_model.auto.parts.baseline import OFFER
from dtrs_model.auto.parts.drivers import Driver, Events, Slopes
from dtrs_model.auto.parts.effects import Effect
from dtrs_model.auto.parts.holiday_windows import HolidayWindows
from dtrs_model.auto.parts.part import Fit, Part, parts_of_type, product_of
from dtrs_model.auto.parts.rivals import Rivals
from dtrs_model.auto.parts.yearly_effects import YearlyEffects
from dtrs_model.auto.settings.submodels import TreeSettings
from dtrs_model.common.arrays import Floats, Ints, numbered
from dtrs_model.features.covariates import RIVAL_TERMS, fully_planned, plannable
from dtrs_model.features.prices import CUT_BEFORE, LEVEL, REGULAR
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored

# A weekday's ratio is shrunk toward 1, so that a day without sales leaves something to multiply.
WEEKDAY_FLOOR, WEEKDAY_SHARE = 0.2, 0.8
RELATIVE_PRICE = "regular price over its level"
# With these the trees would take a general rise for each item's own, and tell past weeks apart by
# their rivals' deals. They see the relative price instead.
HIDDEN = (REGULAR, LEVEL, *RIVAL_TERMS)


@stored(
    "trees",
    *("text", "ids", "covariates", "cycles", "series", "origin", "typical", "drivers"),
    offers="lifts",
    known="at_origin",
)
@dataclass(frozen=True)
class Trees(Part):
    """A whole forecast, or NaN for a new series, or a row past the horizon.

    Attributes:
        text: LightGBM's model.
        lifts: The parts whose product is the lift of a row's offer.
        ids: The codes that the trees may split on.
        covariates: The names of those that they see, in the order of their features.
        cycles: The short cycles in which they see a row's position.
        at_origin: Each of `series` at `origin`, with a step for each period of the horizon.
        typical: The (series,) values that stand in for each covariate which a plan may leave out. A
            row that lacks any other gets NaN.
        drivers: The model's parts for the covariates, which know their usual effects.
    """

    text: str
    lifts: tuple[Part, ...]
    ids: tuple[str, ...]
    covariates: tuple[str, ...]
    cycles: tuple[str, ...]
    series: Grouping
    at_origin: OriginFeatures
    origin: int
    typical: dict[str, np.ndarray]
    drivers: tuple[Part, ...]

    name = "boosted trees"
    shown_as = "recent patterns"
    needs_history = True
    stands_alone = True

    def ratio(self, rows: Rows) -> Floats:
        series = self.series.find(rows.codes)
        completed = self._completed(rows, series)
        forecast = self._planned_forecast(completed, series)
        has_blanks = np.zeros(len(rows), bool)
        for name in self.typical:
            has_blanks |= ~rows.planned(name)
        has_blanks &= ~np.isnan(forecast)
        if has_blanks.any():
            as_usual = product_of(self.drivers, rows[has_blanks])
            if_typical = product_of(self.drivers, completed[has_blanks])
            forecast[has_blanks] *= as_usual / if_typical
        return forecast

    def _completed(self, rows: Rows, series: Ints) -> Rows:
        """Fill the blanks of `rows` with the `typical` values of their `series`."""
        covariates = dict(rows.covariates)
        for name, by_series in self.typical.items():
            covariates[name] = np.where(rows.planned(name), covariates[name], by_series[series])
        return replace(rows, covariates=covariates)

    def _planned_forecast(self, rows: Rows, series: Ints) -> Floats:
        step = rows.period - self.origin - 1
        in_horizon = (step >= 0) & (step < self.at_origin.ahead.shape[1])
        covered = fully_planned(rows) & (series != UNSEEN) & in_horizon
        forecast = np.full(len(rows), np.nan)
        if covered.any():
            at_origin = self.at_origin.at(series[covered], step[covered])
            offset, features = self.inputs(rows[covered], step[covered], at_origin)
            forecast[covered] = offset * self._booster.predict(features, num_threads=1)
        return forecast

    def inputs(self, rows: Rows, step: Ints, at_origin: OriginFeatures) -> tuple[Floats, Floats]:
        """Return the forecast that the trees multiply, and the (rows, features), `ids` first."""
        calendar = rows.calendar
        periods, period = numbered(rows.period)
        of_shelf = [part for part in self.lifts if _is_of_the_shelf(part)]
        log_lifts = [np.log(part.ratio(rows)) for part in self.lifts if not _is_of_the_shelf(part)]
        log_lift = sum(log_lifts, np.zeros(len(rows)))
        weekday = np.nan_to_num(at_origin.ahead[:, 0, 0].astype(float), nan=1)
        weekday = WEEKDAY_FLOOR + WEEKDAY_SHARE * weekday
        offset = at_origin.level * rows.exposure * np.exp(log_lift) * weekday

        available = _with_relative_price(rows)
        covariates = [available[name] for name in self.covariates]
        numbers = [log_lift, *(values for values in covariates if values.dtype.kind == "f")]
        cycles = calendar.short_cycles(periods)
        columns = [
            *(rows.codes[name] for name in self.ids),
            *covariates,
            *log_lifts,
            log_lift,
            at_origin.recent[:, 0],
            np.log(offset),
            step,
            calendar.in_months(periods)[period] % YEAR,
            *(cycles[name].position[period] for name in self.cycles),
            # How each number differs from its usual and its latest value.
            *(values[:, None] - at_origin.recent[:, n] for n, values in enumerate(numbers)),
            at_origin.past,
            at_origin.ahead[:, 0],
        ]
        features = np.column_stack([column.astype(np.float32) for column in columns])
        return offset * product_of(of_shelf, rows), features

    @cached_property
    def _booster(self) -> Any:
        from lightgbm import Booster

        return Booster(model_str=self.text)


def fit_trees(fit: Fit) -> Fit:
    """Add the trees. Each training row is a past row, forecast from a random distance before it."""
    import lightgbm  # Slow to import, and monthly sales without prices have no use for it.

    assert fit.tree_horizon is not None
    settings = fit.settings.trees
    history = fit.history.last(settings.fitted_months)
    horizon = min(fit.tree_horizon, history.calendar.year_before)
    lifts = _lifts(fit)
    seen = {n: x for n, x in _with_relative_price(history).items() if n not in HIDDEN}
    lift = history.map_chunks(partial(product_of, lifts))
    maker = FeatureMaker(replace(history, covariates=seen), lift)
    trees = _untrained(fit, maker, lifts, horizon)

    random = np.random.default_rng(fit.seed)
    count = min(settings.sample_rows, settings.most_origins * len(history))
    volume_odds = maker.base**settings.sampling_power
    odds = history.recency(settings.half_life_months) * volume_odds
    drawn = _stratified_sample(odds, count, random)
    rows = history[drawn]
    ahead = random.integers(1, horizon + 1, count)
    at_origin = maker.features(maker.series_of_row[drawn], rows.period - ahead, ahead[:, None])
    offset, features = trees.inputs(rows, ahead - 1, at_origin)

    had_begun = ~np.isnan(offset)
    if not rows.units[had_begun].any():
        # There is nothing to learn from. With no steps, the trees cover no row.
        no_steps = replace(trees.at_origin, ahead=trees.at_origin.ahead[:, :0])
        return fit.with_parts(replace(trees, at_origin=no_steps))
    weight = (offset**settings.volume_power / volume_odds[drawn])[had_begun]
    sample = lightgbm.Dataset(
        features[had_begun],
        (rows.units / offset)[had_begun],
        weight=weight / weight.mean(),
        categorical_feature=list(range(len(trees.ids))),
    )
    booster = lightgbm.train(_lightgbm_options(settings, fit.seed), sample, settings.rounds)
    return fit.with_parts(replace(trees, text=booster.model_to_string()))


def _is_of_the_shelf(lift: Part) -> bool:
    """Whether a `lift` only multiplies the trees, and is no feature: see `HIDDEN`."""
    return isinstance(lift, Rivals) or (isinstance(lift, Slopes) and lift.covariate == LEVEL)


def _with_relative_price(rows: Rows) -> dict[str, np.ndarray]:
    """Return the covariates, and the regular price over its shelf's level if there are prices."""
    if REGULAR not in rows.covariates:
        return rows.covariates
    return rows.covariates | {RELATIVE_PRICE: rows.covariates[REGULAR] - rows.covariates[LEVEL]}


def _untrained(fit: Fit, maker: FeatureMaker, lifts: tuple[Part, ...], horizon: int) -> Trees:
    """Return the part with all but its `text`: every series' features at the last period."""
    origin = maker.history.origin
    count = len(maker.series)
    steps = np.arange(1, horizon + 1)[None]
    at_origin = maker.features(np.arange(count), np.full(count, origin), steps)
    ids = tuple(name for name in (*fit.layout.ids, "category") if name in maker.history.codes)
    cycles = tuple(maker.history.calendar.short_cycles(np.array([origin])))
    covariates = tuple(maker.history.covariates)
    typical = _typical(fit, maker.series)
    drivers = tuple(part for part in fit.parts if isinstance(part, Driver))
    return Trees(
        "", lifts, ids, covariates, cycles, maker.series, at_origin, origin, typical, drivers
    )


def _typical(fit: Fit, series: Grouping) -> dict[str, np.ndarray]:
    """Return for each covariate that a plan may leave out its median in each of `series`.

    A median over all series would forecast an item that is always on deal as if it had none.
    """
    rows = fit.history.last(YEAR)
    # Where rows name their promotion, that of a deal would be at odds with a typical price.
    names = plannable(rows) if fit.layout.ids == list(SERIES) else []
    if CUT_BEFORE in rows.covariates:
        names.append(CUT_BEFORE)
    typical = {}
    for name in names:
        given = rows[rows.planned(name)]
        if len(given):
            typical[name] = _medians(given.covariates[name], series.find(given.codes), len(series))
    return typical


def _medians(values: np.ndarray, group: Ints, groups: int) -> np.ndarray:
    """Return each group's median, or else that of all. Labels need it to be one of the `values`."""
    ordered = values[np.lexsort((values, group))]
    counts = np.bincount(group, minlength=groups)
    middle = counts.cumsum() - counts + (counts - 1) // 2
    return np.where(counts > 0, ordered[middle], np.quantile(values, 0.5, method="lower"))


def _stratified_sample(odds: Floats, count: int, random: np.random.Generator) -> Ints:
    """Draw `count` rows in proportion to their `odds`: one from each equal slice of the total."""
    running = np.cumsum(odds, dtype=float)
    marks = (np.arange(count) + random.random(count)) * running[-1] / count
    return running[:-1].searchsorted(marks)


def _lightgbm_options(settings: TreeSettings, seed: int) -> dict[str, Any]:
    return {
        "objective": "tweedie",
        "tweedie_variance_power": 2 - settings.volume_power,
        "learning_rate": settings.learning_rate,
        "num_leaves": settings.num_leaves,
        "min_data_in_leaf": settings.min_data_in_leaf,
        "feature_fraction": settings.feature_fraction,
        "lambda_l2": settings.lambda_l2,
        "cat_smooth": settings.cat_smooth,
        "max_bin": settings.max_bin,
        "bin_construct_sample_cnt": settings.bin_rows,
        # They are fitted beside the other submodels. More threads would stall on a busy machine.
        "num_threads": 1,
        "force_row_wise": True,
        "verbose": -1,
        "seed": seed % 2**31,
    }


def _lifts(fit: Fit) -> tuple[Part, ...]:
    """Return the parts that give an offer's lift.

    Slopes and events lose their effects by series, which have fitted the very rows that the trees
    learn from.
    """
    lifts: list[Part] = []
    for slopes in parts_of_type(Slopes, fit.parts):
        tiers = tuple(tier for tier in slopes.tiers if tier.grouping.names != SERIES)
        lifts.append(replace(slopes, usual=(), tiers=tiers))
    by_key = {slopes.key: slopes for slopes in parts_of_type(Slopes, lifts)}
    for rivals in parts_of_type(Rivals, fit.parts):
        deals = tuple(by_key[deal.key] for deal in rivals.deals)
        lifts.append(replace(rivals, usual=(), deals=deals))
    if fit.layout.ids != list(SERIES):
        lifts += [part for part in fit.parts if part.key == OFFER]
    # By week, a holiday's effect is small beside the noise that it has taken in.
    if fit.history.calendar.period == "day":
        for events in parts_of_type(Events, fit.parts):
            shared = {name: _not_by_series(effects) for name, effects in events.effects.items()}
            lifts.append(replace(events, usual=(), effects=shared))
    lifts += parts_of_type(HolidayWindows, fit.parts)
    for yearly in parts_of_type(YearlyEffects, fit.parts):
        lifts.append(yearly.larger_than(fit.settings.yearly.peaks.least_for_trees))
    return tuple(lifts)


def _not_by_series(effects: tuple[Effect, ...]) -> tuple[Effect, ...]:
    return tuple(effect for effect in effects if not set(SERIES) <= set(effect.grouping.names))
