"""Figures that say nothing about demand: mistyped ones, and returns that outweigh the sales."""

from dataclasses import replace

import numpy as np

from dtrs_model.auto.cleaning.censoring import demand_near, keeping
from dtrs_model.auto.cleaning.spikes import LEAST_PERIODS, LEAST_UNITS, MOST_ZEROS
from dtrs_model.auto.parts.part import Fit
from dtrs_model.auto.points import Points
from dtrs_model.auto.set_aside import RETURNS, SPIKE, SetAside
from dtrs_model.common.arrays import Bools, Floats, Ints, sum_by
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.history import History

# One digit too many makes a figure ten times too large, and so at least this many times its
# series' next highest, even where that is a somewhat better deal.
GROSS_RATIO = 6.0
# The sales of a series with many zeros come in lumps, so there it takes two digits too many.
GROSS_RATIO_OF_LUMPS = 60.0
# A series that sells this many units a period would hardly sell none in a period with a return.
STEADY_UNITS = 5.0


def drop_outliers(fit: Fit, net_units: Floats) -> Fit:
    """Leave out such periods before anything is fitted, since least squares would follow them.

    `net_units` are those of the history, before negative ones were raised to zero.
    """
    history = fit.history
    if not fit.cleaning:
        return fit
    points = Points.of_series(history, fit.expected)
    net = points.units if net_units is history.units else sum_by(points.of_row, net_units)
    reason = _reasons(history, points, net)
    if not reason.any():
        return fit
    demand = np.nan_to_num(demand_near(history, points, reason == 0))
    record = SetAside.of(history, points, reason, demand, net)
    return keeping(fit, points.rows(reason == 0), record)


def outlying_rows(history: History) -> Bools:
    """Tell which rows a fit would leave out. A forecast that misses them has made no error."""
    sold = replace(history, units=np.maximum(history.units, 0))
    points = Points.of_series(sold, sold.exposure)
    return points.rows(_reasons(sold, points, sum_by(points.of_row, history.units)) > 0)


def _reasons(history: History, points: Points, net_units: Floats) -> Ints:
    """Return why each point is an outlier, or 0."""
    mean = points.spread(points.totals(points.units) / points.lengths)
    reason = ((net_units < 0) & (mean >= STEADY_UNITS)) * np.int8(RETURNS)
    reason[_mistyped(history, points)] = SPIKE
    if history.in_stock is not None:
        # What an adjustment ignores is listed under that reason.
        reason[points.of_row[history.in_stock < 0]] = 0
    return reason


def _mistyped(history: History, points: Points) -> Ints:
    """Return the points that dwarf all others of their series, while their peers stayed calm."""
    firsts, units = points.starts[:-1], points.units
    highest = np.maximum.reduceat(units, firsts)
    is_highest: Bools = units == points.spread(highest)
    second = np.maximum.reduceat(units * ~is_highest, firsts)
    in_lumps = points.totals(units <= 0) > MOST_ZEROS * points.lengths
    gross = (
        (highest >= np.where(in_lumps, GROSS_RATIO_OF_LUMPS, GROSS_RATIO) * second)
        & (highest >= LEAST_UNITS)
        & (second > 0)
        & (points.totals(is_highest) == 1)
        & (points.lengths >= LEAST_PERIODS)
    )
    suspects = np.flatnonzero(is_highest & points.spread(gross))
    if not len(suspects):
        return suspects

    # A deep cut shows in the product's other stores, and a feast in the store's other products.
    usual = points.spread((points.totals(units) - highest) / np.maximum(points.lengths - 1, 1))
    rows = points.first_rows(np.arange(len(units)))
    codes = {name: each[rows] for name, each in history.codes.items()}
    codes["period"] = points.period - points.period.min()
    peers_lift = np.ones(len(suspects))
    for names in (["product"], [name for name in ("store", "category") if name in codes]):
        group = Grouping.of(codes, [*names, "period"])[1]
        sold, due = (sum_by(group, x)[group[suspects]] - x[suspects] for x in (units, usual))
        peers_lift = np.maximum(peers_lift, sold / np.maximum(due, usual[suspects] / 2))
    return suspects[units[suspects] / usual[suspects] >= GROSS_RATIO * peers_lift]
