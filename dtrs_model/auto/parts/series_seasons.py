"""The seasons of series that clearly differ from their category's, as by having none.

Dynamic effects learn what differs a little. They would take a sharp peak for an outlier each year.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.parts.part import SEASON, Part
from dtrs_model.auto.points import SalesPoints
from dtrs_model.auto.settings.effects import SeriesSeasonSettings
from dtrs_model.auto.shrinkage import credibility
from dtrs_model.common.arrays import CHUNK_ROWS, Bools, Floats, Ints, spans
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored

# Series are judged in blocks of about this many points, to bound memory.
_BLOCK_POINTS = 16 * CHUNK_ROWS


@stored("own_seasons", "series", "effects")
@dataclass(frozen=True)
class SeriesSeasons(Part):
    """The (series, places) log `effects` of a few `series`, by month or week of the year."""

    series: Grouping
    effects: Floats

    name = "series season"
    needs_history = True
    by_series = True
    shown_as = SEASON

    @classmethod
    def learn(
        cls,
        history: History,
        points: SalesPoints,
        residuals: Floats,
        settings: SeriesSeasonSettings,
    ) -> "SeriesSeasons | None":
        """Find the series whose log `residuals` from their category recur year after year."""
        year = history.calendar.year_before
        candidates = np.flatnonzero(points.lengths >= year + settings.least_repeats)
        if not len(candidates):
            return None
        chosen = []
        effects = []
        for block in spans(len(candidates), _BLOCK_POINTS // (year * settings.years)):
            values, seen = _by_year(history, points, residuals, candidates[block], settings.years)
            is_clear, clear_effects = _clear_seasons(values, seen, settings)
            chosen += candidates[block][is_clear].tolist()
            effects.append(clear_effects.astype(np.float32))
        too_many = len(chosen) > max(settings.most_share * len(candidates), settings.few_series)
        if not chosen or too_many:
            return None
        first_rows = history[points.first_rows(points.starts[chosen])]
        series, _ = Grouping.of(first_rows.codes, SERIES)
        return cls(series, np.vstack(effects))

    def ratio(self, rows: Rows) -> Floats:
        series = self.series.find(rows.codes)
        place = rows.calendar.places_in_year(rows.period)
        return np.where(series == UNSEEN, 1, np.exp(self.effects[series, place]))


def _by_year(
    history: History, points: SalesPoints, residuals: Floats, series: Ints, years: int
) -> tuple[Floats, Bools]:
    """Return the (years, series, places) mean `residuals` of some `series`, and which have any."""
    calendar = history.calendar
    places = int(calendar.places_in_year(np.arange(calendar.year_before)).max()) + 1
    shape = (years, len(series), places)
    point, position = points.in_groups(series)
    years_back = (history.origin - points.period[point]) // calendar.year_before
    place = calendar.places_in_year(points.period[point])
    cell = np.ravel_multi_index((years_back, position, place), shape, "clip")
    is_recent = years_back < years
    counts = np.bincount(cell, is_recent, np.prod(shape)).reshape(shape)
    sums = np.bincount(cell, is_recent * residuals[point], np.prod(shape)).reshape(shape)
    return sums / np.maximum(counts, 1), counts > 0


def _clear_seasons(
    values: Floats, seen: Bools, settings: SeriesSeasonSettings
) -> tuple[Bools, Floats]:
    """From (years, series, places) `values`, tell which series have a clear season, and give it."""
    years = seen.sum(axis=0)
    repeats = np.maximum(years - 1, 0)
    mean = values.sum(axis=0) / np.maximum(years, 1)
    squares = np.sum(seen * (values - mean) ** 2, axis=0)
    noise = squares.sum(axis=1) / np.maximum(repeats.sum(axis=1), 1)
    noise = noise[:, None] + settings.least_variance
    # A place that scatters more than the rest of its series is judged by its own scatter.
    error_variance = np.maximum(noise, (squares + noise) / (repeats + 1)) / np.maximum(years, 1)

    centre = np.median(mean, axis=1, keepdims=True)
    effect = (mean - centre) * (years > 0)
    falls_short = seen & ((values - centre) * effect < settings.least_yearly_share * effect**2)
    recurs = ~falls_short.any(axis=0) & (years > 1)
    threshold = np.maximum(settings.clear_errors**2 * error_variance, settings.least_effect**2)
    is_clear = np.any(recurs & (effect**2 > threshold), axis=1)
    is_clear &= repeats.sum(axis=1) >= settings.least_repeats
    return is_clear, _spike_and_slab(effect[is_clear], error_variance[is_clear], settings)


def _spike_and_slab(
    observed: Floats, error_variance: Floats, settings: SeriesSeasonSettings
) -> Floats:
    """Return the posterior means of (series, places) effects.

    Under the prior, a share p of a series' places has a normal effect of variance t2, and the rest
    none. So a lone peak stands whole, and the noise beside it is dropped. p and t2 are found by EM.

        mean = P(has an effect | observed) * Z * observed,     Z = t2 / (t2 + error variance)
    """
    share = settings.first_share
    slab_variance = np.max(observed**2, axis=1, keepdims=True)
    for _ in range(settings.iterations):
        z = credibility(slab_variance, error_variance)
        odds = share / (1 - share) * np.sqrt(1 - z)
        chance = odds / (odds + np.exp(-z * observed**2 / error_variance / 2))
        count = chance.sum(axis=1, keepdims=True)
        share = (count + settings.prior_share) / (observed.shape[1] + 1)
        mean_squares = chance * z * (z * observed**2 + error_variance)
        slab_variance = np.sum(mean_squares, axis=1, keepdims=True) / count
    return chance * z * observed
