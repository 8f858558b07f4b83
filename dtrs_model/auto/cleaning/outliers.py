"""Figures that say nothing about demand: mistyped ones, and returns that outweigh the sales."""

from dataclasses import replace

import numpy as np

from dtrs_model.auto.cleaning.imputation import impute_demand, keep_rows
from dtrs_model.auto.parts.part import Fit
from dtrs_model.auto.points import SalesPoints
from dtrs_model.auto.set_aside import KEPT, RETURNS, SPIKE, SetAside
from dtrs_model.auto.settings import AutoSettings
from dtrs_model.common.arrays import Bools, Floats, Ints, sum_by
from dtrs_model.features.prices import CUT
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.history import History


def drop_outliers(fit: Fit, net_units: Floats) -> Fit:
    """Leave out such periods before anything is fitted, since least squares would follow them.

    `net_units` are those of the history's rows, before negative ones were raised to zero.
    """
    history = fit.history
    points = SalesPoints.by_series(history, fit.expected)
    net_by_point = points.units if net_units is history.units else sum_by(points.of_row, net_units)
    reason = _reasons(history, points, net_by_point, fit.settings)
    if not reason.any():
        return fit
    demand = np.nan_to_num(impute_demand(history, points, reason == KEPT, fit.settings.imputation))
    record = SetAside.of(history, points, reason, demand, net_by_point)
    return keep_rows(fit, points.to_rows(reason == KEPT), record)


def outlying_rows(history: History, settings: AutoSettings) -> Bools:
    """Tell which rows a fit would leave out. A forecast that misses them has made no error."""
    if not settings.uses("outliers"):
        return np.zeros(len(history), bool)
    not_negative = replace(history, units=np.maximum(history.units, 0))
    points = SalesPoints.by_series(not_negative, history.exposure)
    reason = _reasons(not_negative, points, sum_by(points.of_row, history.units), settings)
    return points.to_rows(reason != KEPT)


def _reasons(
    history: History, points: SalesPoints, net_units: Floats, settings: AutoSettings
) -> Ints:
    """Return why each point is an outlier, or `KEPT`."""
    reason = np.full(len(points.units), KEPT, np.int8)
    is_steady = points.repeat(points.means(points.units) >= settings.outliers.steady_units)
    reason[(net_units < 0) & is_steady] = RETURNS
    reason[_mistyped(history, points, settings)] = SPIKE
    if history.in_stock is not None:
        # What an adjustment ignores is listed under that reason.
        reason[points.of_row[history.in_stock < 0]] = KEPT
    return reason


def _mistyped(history: History, points: SalesPoints, settings: AutoSettings) -> Ints:
    """Return the points that dwarf all others of their series, while their peers stayed calm."""
    outliers = settings.outliers
    units = points.units
    highest = np.maximum.reduceat(units, points.starts[:-1])
    is_highest: Bools = units == points.repeat(highest)
    times_highest = points.totals(is_highest)
    second = np.maximum.reduceat(units * ~is_highest, points.starts[:-1])
    is_lumpy = points.totals(units <= 0) > settings.spikes.lumpy_share * points.lengths
    has_suspect = (
        (highest >= np.where(is_lumpy, outliers.lumpy_ratio, outliers.least_ratio) * second)
        & (highest >= settings.spikes.least_units)
        & (second > 0)
        & (times_highest == 1)
        & (points.lengths >= settings.spikes.least_points)
    )
    suspects = np.flatnonzero(is_highest & points.repeat(has_suspect))
    if not len(suspects):
        return suspects

    # The rest is summed apart, since beside a huge figure it would be lost in rounding.
    rest = points.totals(units * ~is_highest) + (times_highest - 1) * highest
    usual = points.repeat(rest / np.maximum(points.lengths - 1, 1))
    first_rows = points.first_rows(np.arange(len(units)))
    codes = {name: code[first_rows] for name, code in history.codes.items()}
    codes["period"] = points.period - points.period.min()
    # A deep cut shows in the product's other stores, and a feast in the store's other products.
    peers_lift = np.ones(len(suspects))
    for names in (["product"], [name for name in ("store", "category") if name in codes]):
        _, group = Grouping.of(codes, [*names, "period"])
        peers_sold = sum_by(group, units)[group[suspects]] - units[suspects]
        peers_usual = sum_by(group, usual)[group[suspects]] - usual[suspects]
        peers_usual = np.maximum(peers_usual, outliers.least_peer_size * usual[suspects])
        peers_lift = np.maximum(peers_lift, peers_sold / peers_usual)
    # In a single store, only the price tells of a deep cut.
    if CUT in history.covariates:
        cut = np.nan_to_num(np.fmin.reduceat(history.covariates[CUT], first_rows)[suspects])
        peers_lift = np.maximum(peers_lift, np.exp(outliers.steep_elasticity * cut))
    return suspects[units[suspects] / usual[suspects] >= outliers.least_ratio * peers_lift]
