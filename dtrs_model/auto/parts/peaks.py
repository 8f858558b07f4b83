"""Yearly peaks: the sharp part of the season, such as a week of Christmas or a closed New Year.

The dynamic effects learn the season's broad curve. They would take a sharp peak for an outlier each
year, so it is taken out before them, as far as it has recurred.
"""

import numpy as np
from scipy.ndimage import minimum_filter1d

from dtrs_model.auto.parts.part import Fit
from dtrs_model.auto.parts.yearly_effects import YearlyEffects
from dtrs_model.auto.settings.yearly import YearlySettings
from dtrs_model.auto.yearly.grid import YearGrid
from dtrs_model.auto.yearly.recurrence import Recurrence
from dtrs_model.auto.yearly.smoothing import moving_median
from dtrs_model.auto.yearly.tables import YearTable, is_broad, year_tables
from dtrs_model.common.arrays import Floats
from dtrs_model.panel.calendar import Period
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.layout import SERIES

PEAKS = "yearly peaks"
GROUPINGS = [(), ("category",), ("store",), ("product",), SERIES]
# For each grouping, the coarser ones that hold its groups whole, the finest first.
PARENTS: dict[tuple[str, ...], list[tuple[str, ...]]] = {
    ("category",): [()],
    ("store",): [()],
    ("product",): [("category",), ()],
    SERIES: [("product",), ("category",), ()],
}
WEEK = 7


def fit_peaks(fit: Fit) -> Fit:
    """Add the peaks of all sales, and how each category, store, product and series differs."""
    history = fit.history
    settings = fit.settings.yearly
    grid = YearGrid.of(history.calendar, history.origin)
    effects = []
    doubted: dict[tuple[str, ...], tuple[Grouping, Floats]] = {}
    width = settings.peaks.level_periods[history.calendar.period]
    for table in year_tables(history, fit.expected, GROUPINGS, width, fit.settings):
        mean, believed, clear_share = _believed(table, history.calendar.period, settings)
        # A peak of a few products lifts their category too little to be believed there. But their
        # own tables lack that part, so where they show the peak clearly, they take it back.
        inherited = _from_parent(table, doubted)
        believed += clear_share * inherited
        doubted[table.grouping.names] = table.grouping, mean + inherited - believed

        groups = np.flatnonzero(np.ptp(believed, axis=1) > settings.peaks.least_effect)
        if len(groups):
            ratios = np.maximum(table.ratios(believed)[groups], settings.peaks.lowest_ratio)
            # The baseline has the mean over the year.
            ratios /= ratios.mean(axis=1, keepdims=True)
            by_place = np.roll(np.log(ratios), grid.place(table.periods[0, 0]), axis=1)
            effects.append((table.grouping.only(groups), by_place.astype(np.float32)))
    return fit.times(YearlyEffects(PEAKS, grid, tuple(effects))) if effects else fit


def _believed(
    table: YearTable, period: Period, settings: YearlySettings
) -> tuple[Floats, Floats, Floats]:
    """Return each cell's mean, how much of it is believed, and its `clear_share`."""
    recurrence = settings.recurrence
    # A run of days is judged apart from single dates, since it averages their noise away.
    bands = {1: table.values}
    if period == "day":
        by_week = moving_median(table.values, WEEK) * table.seen
        bands = {1: table.values - by_week, WEEK: by_week}

    once_share = _once_share(table, period, settings)
    mean, believed, clearest = np.zeros((3, len(table.values), table.values.shape[2]), np.float32)
    for width, values in bands.items():
        cells = Recurrence.of(values, table.seen, recurrence, width)
        share = cells.clear_share(recurrence, once_share)
        clearest = np.maximum(clearest, share)
        # The dynamic effects have a state for each month, and learn small effects better.
        if period != "month":
            share = np.maximum(share, cells.pooled_share(recurrence))
        mean += cells.mean
        believed += share * cells.mean
    return mean, believed, clearest


def _once_share(table: YearTable, period: Period, settings: YearlySettings) -> Floats | float:
    """Return the share of a clear peak that is expected again, if its place was seen only once."""
    if not is_broad(table.grouping):
        return 0.0
    # Near either end of the history, a peak cannot be told from a change of level.
    seen = table.seen.reshape(len(table.seen), -1)
    width = settings.peaks.level_periods[period]
    is_inner = minimum_filter1d(seen, width, axis=1, mode="constant").reshape(table.seen.shape)
    return settings.peaks.once_share * is_inner.any(axis=1)


def _from_parent(
    table: YearTable, doubted: dict[tuple[str, ...], tuple[Grouping, Floats]]
) -> Floats | float:
    """Return what was not believed of each group's parent."""
    for names in PARENTS.get(table.grouping.names, []):
        if names in doubted:
            grouping, values = doubted[names]
            parent = grouping.find(table.codes)
            return values[parent] * (parent[:, None] != UNSEEN)
    return 0.0
