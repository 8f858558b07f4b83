"""The seasons of series that clearly differ from their category's, as by having none.

Dynamic effects learn what differs a little. They would take a sharp peak for an outlier each year.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.parts.part import SEASON, Part
from dtrs_model.auto.points import Points
from dtrs_model.common.arrays import CHUNK_ROWS, Bools, Floats, spans
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored

YEARS = 5
# A season is a series' own if some month or week is this many standard errors off, on a log scale
# by this much, and by half as much in every year.
CLEAR, LEAST_EFFECT = 5.0, 0.4
LEAST_REPEATS = 8
# Where more series than this differ, dynamic effects expect it, and learn their seasons better.
MOST_SHARE, FEW_SERIES = 0.3, 30


@stored("own_seasons", "series", "effects")
@dataclass(frozen=True)
class OwnSeasons(Part):
    """The (series, months or weeks of the year) log `effects` of a few `series`."""

    series: Grouping
    effects: Floats
    name, needs_history, by_series = "own season", True, True
    shown_as = SEASON

    @classmethod
    def learn(cls, history: History, points: Points, departures: Floats) -> "OwnSeasons | None":
        calendar, year = history.calendar, history.calendar.year_before
        size = int(calendar.places_in_year(np.arange(year)).max()) + 1
        long = np.flatnonzero(points.lengths >= year + LEAST_REPEATS)
        found, effects = [], []
        for block in spans(len(long), 16 * CHUNK_ROWS // (year * YEARS)) if len(long) else ():
            at, series = points.of_groups(long[block])
            back = (history.origin - points.period[at]) // year
            place, shape = calendar.places_in_year(points.period[at]), (YEARS, series[-1] + 1, size)
            cell = np.ravel_multi_index((back, series, place), shape, "clip")
            counts, sums = (
                np.bincount(cell, (back < YEARS) * each, np.prod(shape)).reshape(shape)
                for each in (1.0, departures[at])
            )
            clear, own = _clear_seasons(sums / np.maximum(counts, 1), counts > 0)
            found += long[block][clear].tolist()
            effects.append(own.astype(np.float32))
        if not found or len(found) > max(MOST_SHARE * len(long), FEW_SERIES):
            return None
        first = history[points.first_rows(points.starts[found])]
        return cls(Grouping.of(first.codes, SERIES)[0], np.vstack(effects))

    def ratio(self, rows: Rows) -> Floats:
        series, place = self.series.find(rows.codes), rows.calendar.places_in_year(rows.period)
        return np.where(series == UNSEEN, 1, np.exp(self.effects[series, place]))


def _clear_seasons(values: Floats, seen: Bools) -> tuple[Bools, Floats]:
    """From (years, series, places) `values`, tell the clear series, and give their effects."""
    years = seen.sum(axis=0)
    repeats, mean = np.maximum(years - 1, 0), values.sum(axis=0) / np.maximum(years, 1)
    squares = np.sum(seen * (values - mean) ** 2, axis=0)
    noise = (squares.sum(axis=1) / np.maximum(repeats.sum(axis=1), 1))[:, None] + 1e-4
    error = np.maximum(noise, (squares + noise) / (repeats + 1)) / np.maximum(years, 1)
    centre = np.median(mean, axis=1, keepdims=True)
    mean = (mean - centre) * (years > 0)
    steady = ~np.any(seen & ((values - centre) * mean < mean**2 / 2), axis=0) & (years > 1)
    large = mean**2 > np.maximum(CLEAR**2 * error, LEAST_EFFECT**2)
    clear = np.any(steady & large, axis=1) & (repeats.sum(axis=1) >= LEAST_REPEATS)
    return clear, _shrunken(mean[clear], error[clear])


def _shrunken(mean: Floats, error: Floats) -> Floats:
    """Return posterior means, where some share of a series' places has an effect and the rest none.

    So a lone peak stands whole, and the noise beside it is dropped.
    """
    share, spread = 0.2, np.max(mean**2, axis=1, keepdims=True)
    for _ in range(10):
        trust = spread / (spread + error)
        odds = share / (1 - share) * np.sqrt(1 - trust)
        chance = odds / (odds + np.exp(-trust * mean**2 / error / 2))
        count = chance.sum(axis=1, keepdims=True)
        share = (count + 0.1) / (mean.shape[1] + 1)
        spread = np.sum(chance * trust * (trust * mean**2 + error), axis=1, keepdims=True) / count
    return chance * trust * mean
