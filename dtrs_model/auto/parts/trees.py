"""Boosted trees on what is left by a series' smoothed level and its offer's lift.

They learn from forecasts at past origins how far a level lasts, and where effects bend or go
together. LightGBM fits them to a bounded sample, and they are saved as its text.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dtrs_model.auto.boosting.features import Known, Past
from dtrs_model.auto.parts.baseline import OFFER
from dtrs_model.auto.parts.drivers import Events, Slopes
from dtrs_model.auto.parts.effects import Effect
from dtrs_model.auto.parts.own_seasons import OwnSeasons
from dtrs_model.auto.parts.part import Fit, Part, only, product_of
from dtrs_model.common.arrays import Floats, numbered
from dtrs_model.features.covariates import fully_planned
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored

# On average, a row of the history is drawn with at most this many origins.
MOST_ORIGINS = 8
FITTED_MONTHS, HALF_LIFE_MONTHS = 4 * YEAR, YEAR
# A row counts by its expected units to this power, of which the sample's draw gives a part.
VOLUME_POWER, DRAW_POWER = 0.7, 0.4
ROUNDS = 130
OPTIONS = {
    "objective": "tweedie",
    "tweedie_variance_power": 2 - VOLUME_POWER,
    "learning_rate": 0.06,
    "num_leaves": 31,
    "min_data_in_leaf": 100,
    "feature_fraction": 0.3,
    "lambda_l2": 10.0,
    "cat_smooth": 50,
    "max_bin": 63,
    # They are fitted beside the other submodels. More threads would also stall on a busy machine.
    "num_threads": 1,
    "force_col_wise": True,
    "verbose": -1,
}


@stored("trees", "text", "offers", "ids", "series", "known", "origin")
@dataclass(frozen=True)
class Trees(Part):
    """A whole forecast, or NaN for a new series, a row past the horizon or one not fully planned.

    Attributes:
        offers: The parts that give a row's lift.
        ids: The codes that the trees may split on.
        known: Each of `series` at `origin`, with a step for each period of the horizon.
    """

    text: str
    offers: tuple[Part, ...]
    ids: tuple[str, ...]
    series: Grouping
    known: Known
    origin: int
    name, needs_history, stands_alone = "boosted trees", True, True
    shown_as = "recent patterns"

    def ratio(self, rows: Rows) -> Floats:
        series, step = self.series.find(rows.codes), rows.period - self.origin - 1
        seen = fully_planned(rows) & (series != UNSEEN)
        seen &= (step >= 0) & (step < self.known.ahead.shape[1])
        forecast = np.full(len(rows), np.nan)
        if seen.any():
            known = self.known.at(series[seen], step[seen])
            offset, features = self.features(rows[seen], step[seen], known)
            forecast[seen] = offset * self._booster.predict(features, num_threads=1)
        return forecast

    def features(self, rows: Rows, step: np.ndarray, known: Known) -> tuple[Floats, Floats]:
        """Return the forecast that the trees multiply, and the features, the `ids` first."""
        calendar, (periods, period) = rows.calendar, numbered(rows.period)
        lifts = [np.log(part.ratio(rows)) for part in self.offers]
        lift = sum(lifts, np.zeros(len(rows)))
        weekday = 0.2 + 0.8 * np.nan_to_num(known.ahead[:, 0, 0].astype(float), nan=1)
        offset = known.level * rows.exposure * np.exp(lift) * weekday
        numbers = [lift, *(each for each in rows.covariates.values() if each.dtype.kind == "f")]
        cycles = (cycle for cycle in calendar.cycles(periods).values() if cycle.size < 50)
        columns = [
            *(rows.codes[name] for name in self.ids),
            *(*rows.covariates.values(), *lifts, lift, known.recent[:, 0], np.log(offset), step),
            calendar.in_months(periods)[period] % YEAR,
            *(cycle.position[period] for cycle in cycles),
            *(each[:, None] - known.recent[:, n] for n, each in enumerate(numbers)),
            *(known.state, known.ahead[:, 0]),
        ]
        return offset, np.column_stack([each.astype(np.float32) for each in columns])

    @cached_property
    def _booster(self) -> Any:
        from lightgbm import Booster

        return Booster(model_str=self.text)


def fit_trees(fit: Fit) -> Fit:
    import lightgbm  # Slow to import, and monthly sales without prices have no use for it.

    assert fit.trees is not None
    history, random = fit.history.last(FITTED_MONTHS), np.random.default_rng(fit.effort.seed)
    offers, horizon = _offers(fit), min(fit.trees.horizon, history.calendar.year_before)
    past = Past(history, history.each(partial(product_of, offers)))
    every, steps = np.arange(len(past.series)), np.arange(1, horizon + 1)[None]
    present = past.known(every, np.full(len(every), history.origin), steps)
    for seasons in only(OwnSeasons, fit.parts):
        present.level[seasons.series.find(past.series.codes()) != UNSEEN] = np.nan
    ids = tuple(name for name in (*fit.layout.ids, "category") if name in history.codes)
    trees = Trees("", offers, ids, past.series, present, history.origin)

    count, favour = min(fit.trees.rows, MOST_ORIGINS * len(history)), past.plain**DRAW_POWER
    chances = np.cumsum(history.recency(HALF_LIFE_MONTHS) * favour, dtype=float)
    drawn = chances[:-1].searchsorted(
        (np.arange(count) + random.random(count)) * chances[-1] / count
    )
    rows, ahead = history[drawn], random.integers(1, horizon + 1, count)
    known = past.known(past.place[drawn], rows.period - ahead, ahead[:, None])
    offset, features = trees.features(rows, ahead - 1, known)
    seen = ~np.isnan(offset)
    if not rows.units[seen].any():
        return fit.with_parts(
            fit.expected, replace(trees, known=replace(present, ahead=present.ahead[:, :0]))
        )
    weight = (offset**VOLUME_POWER / favour[drawn])[seen]
    sample = lightgbm.Dataset(
        features[seen],
        (rows.units / offset)[seen],
        weight=weight / weight.mean(),
        categorical_feature=list(range(len(ids))),
    )
    booster = lightgbm.train(OPTIONS | {"seed": fit.effort.seed % 2**31}, sample, ROUNDS)
    return fit.with_parts(fit.expected, replace(trees, text=booster.model_to_string()))


def _offers(fit: Fit) -> tuple[Part, ...]:
    """A series' own effects would tell the trees too much about the rows that they learn from."""
    slopes = [
        replace(part, usual=(), tiers=tuple(t for t in part.tiers if t.grouping.names != SERIES))
        for part in only(Slopes, fit.parts)
    ]
    named = [part for part in fit.parts if part.name == OFFER and fit.layout.ids != list(SERIES)]
    # By week, a holiday's effect is small beside the noise that it has taken in.
    events = [
        replace(part, usual=(), effects={n: _shared(each) for n, each in part.effects.items()})
        for part in only(Events, fit.parts)
        if fit.history.calendar.period == "day"
    ]
    return (*slopes, *named, *events)


def _shared(effects: tuple[Effect, ...]) -> tuple[Effect, ...]:
    return tuple(each for each in effects if not set(SERIES) <= set(each.grouping.names))
