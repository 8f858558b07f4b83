"""Leaving periods out of a fit, and estimating what they would have sold."""

from dataclasses import replace

import numpy as np

from dtrs_model.auto.parts.part import Fit
from dtrs_model.auto.points import SalesPoints
from dtrs_model.auto.set_aside import SetAside
from dtrs_model.auto.settings.cleaning import ImputationSettings
from dtrs_model.auto.shrinkage import shrunken_mean
from dtrs_model.common.arrays import Bools, Floats, Ints, gather, sum_by
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.history import History


def keep_rows(fit: Fit, kept: Bools, record: SetAside) -> Fit:
    """Go on with the `kept` rows and a `record` of the rest, unless no sale would be left."""
    if not fit.history.units[kept].any():
        return fit
    return replace(
        fit,
        history=fit.history[kept],
        expected=fit.expected[kept],
        set_aside=(*fit.set_aside, record),
    )


def impute_demand(
    history: History, points: SalesPoints, is_clean: Bools, settings: ImputationSettings
) -> Floats:
    """Return what each point would usually sell, or NaN in a series without a clean point.

    demand = expected * its category's ratio in that period * its series' level nearby
    """
    reach = round(history.calendar.graded([settings.near_months])[0])
    codes = {"period": points.period - points.period.min()}
    if "category" in history.codes:
        codes["category"] = history.codes["category"][points.first_rows(np.arange(len(is_clean)))]
    _, category_period = Grouping.of(codes, list(codes))

    usual = points.expected * _level_nearby(points, points.expected, is_clean, reach)
    capped = np.minimum(points.units, settings.cap_ratio * usual + settings.cap_units)
    category_ratio = shrunken_mean(
        total=sum_by(category_period, np.nan_to_num(capped) * is_clean),
        weight=sum_by(category_period, np.nan_to_num(usual) * is_clean),
        prior_mean=1,
        prior_weight=settings.prior_points * points.units.mean() + 1e-9,
    )
    expected = points.expected * gather(category_ratio, category_period)
    return expected * _level_nearby(points, expected, is_clean, reach)


def _level_nearby(points: SalesPoints, expected: Floats, is_clean: Bools, reach: int) -> Floats:
    """Return units / `expected` over each point's `reach` nearest clean points on either side."""
    # Places among the clean points alone.
    clean_before: Ints = np.append(0, is_clean.cumsum())
    series_first = points.repeat(clean_before[points.starts[:-1]])
    series_end = points.repeat(clean_before[points.starts[1:]])
    first = np.maximum(clean_before[:-1] - reach, series_first)
    end = np.minimum(clean_before[1:] + reach, series_end)

    def total(values: Floats) -> Floats:
        running = np.append(0, values[is_clean].cumsum(dtype=float))
        return running[end] - running[first]

    return total(points.units) / np.where(end > first, total(expected), np.nan)
