"""Off-seasons: the months in which a seasonal product, store or series has never sold.

Their zeros say nothing about how well it sells in season. A filter would take them for its level,
and forecast nothing for the next season either. So they are left out of the later steps.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import grey_opening

from dtrs_model.auto.parts.part import Fit
from dtrs_model.auto.parts.yearly_effects import YearlyEffects
from dtrs_model.auto.points import group_by_period
from dtrs_model.auto.settings.yearly import OffSeasonSettings
from dtrs_model.auto.yearly.grid import YearGrid
from dtrs_model.common.arrays import Bools, Ints, sum_by
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.grouping import UNSEEN, distinct_groupings
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import SERIES

OFF_SEASONS = "off-seasons"
GROUPINGS = [("store",), ("product",), SERIES]


def fit_off_seasons(fit: Fit) -> Fit:
    """Add the off-seasons, and drop their rows."""
    history = fit.history
    settings = fit.settings.yearly.off_seasons
    grid = YearGrid.of(history.calendar, history.origin)
    if history.units.all() or np.ptp(history.period) < grid.places:
        return fit

    effects = []
    is_off = np.zeros(len(history), bool)
    for grouping, group in distinct_groupings(history.codes, GROUPINGS):
        groups, by_place = _off_seasons(history, group, grid, settings)
        if len(groups):
            seasonal = grouping.only(groups)
            effects.append((seasonal, (by_place * np.log(settings.ratio)).astype(np.float32)))
            found = seasonal.find(history.codes)
            is_off |= (found != UNSEEN) & by_place[found, grid.place(history.period)]
    if not effects:
        return fit
    part = YearlyEffects(OFF_SEASONS, grid, tuple(effects))
    in_season = replace(fit, history=history[~is_off], expected=fit.expected[~is_off])
    return in_season.with_parts(part)


def _off_seasons(
    history: History, group: Ints, grid: YearGrid, settings: OffSeasonSettings
) -> tuple[Ints, Bools]:
    """Return the groups that have an off-season, and (those groups, places) when it is."""
    points, point_of_row = group_by_period(history, group)
    has_sale = sum_by(point_of_row, history.units) > 0
    least_places = history.calendar.span(settings.least_months)
    zeros = points.lengths - points.totals(has_sale.astype(np.int32))
    candidates = np.flatnonzero((zeros >= least_places) & (points.lengths > grid.places))

    point, candidate = points.in_groups(candidates)
    cell = candidate * grid.places + grid.place(points.period[point])
    shape = len(candidates), grid.places
    years = np.bincount(cell, minlength=np.prod(shape)).reshape(shape)
    sales = np.bincount(cell, has_sale[point], np.prod(shape)).reshape(shape)

    never_sold = (sales == 0).astype(np.int8)
    # An opening keeps only the runs of at least that length.
    is_off = grey_opening(never_sold, size=(1, least_places), mode="wrap") > 0
    is_seasonal = _is_seasonal(is_off, years, sales, history.calendar, settings)
    return candidates[is_seasonal], is_off[is_seasonal]


def _is_seasonal(
    is_off: Bools, years: Ints, sales: Ints, calendar: Calendar, settings: OffSeasonSettings
) -> Bools:
    """Tell whose breaks are no chance. All three arrays are (groups, places)."""
    sale_count = sales.sum(axis=1)
    periods_in_season = np.sum(years * ~is_off, axis=1)
    is_steady = sale_count >= settings.least_selling_share * periods_in_season
    has_recurred = sale_count >= settings.least_years * np.sum(~is_off, axis=1)
    # Sales come in spells, so only each month of them counts as a draw.
    chance = (periods_in_season / years.sum(axis=1)) ** (sale_count / calendar.per_month)
    return is_steady & has_recurred & (chance < settings.chance)
