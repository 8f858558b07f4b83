"""Stock-outs that the sales report, in a column `in_stock`: the share of a period on the shelf."""

from dataclasses import replace

import numpy as np

from dtrs_model.auto.cleaning.imputation import impute_demand, keep_rows
from dtrs_model.auto.parts.part import Fit
from dtrs_model.auto.points import SalesPoints
from dtrs_model.auto.set_aside import BY_HAND, KEPT, OUT_OF_STOCK, SetAside
from dtrs_model.auto.settings.cleaning import StockOutSettings
from dtrs_model.auto.shrinkage import credibility
from dtrs_model.common.arrays import Floats, sum_by

# A weighted mean of shares is rounded, so that a mean of ones is exactly 1.
_DECIMALS = 4


def correct_for_stock_outs(fit: Fit) -> Fit:
    """Scale up the periods with some stock to their demand, and leave out those with little.

    A negative `in_stock` marks a period that the user wants ignored, which is left out too.
    """
    history = fit.history
    settings = fit.settings.stock_outs
    if history.in_stock is None or not (history.in_stock < 1).any():
        return fit
    points = SalesPoints.by_series(history, fit.expected)
    in_stock = sum_by(points.of_row, np.nan_to_num(history.in_stock, nan=1) * fit.expected)
    in_stock = np.round(in_stock / points.expected, _DECIMALS)
    is_ignored = in_stock < 0

    # A series that sold without stock, and hardly ever had any, has a faulty `in_stock`.
    hardly_stocked = np.maximum.reduceat(in_stock, points.starts[:-1]) < settings.least_fill_rate
    sold_without_stock = points.totals(points.units * (in_stock == 0)) > 0
    in_stock[points.repeat(hardly_stocked & sold_without_stock) & ~is_ignored] = 1

    usual = impute_demand(history, points, in_stock >= 1, fit.settings.imputation)
    fill_rate = _fill_rate(points, in_stock, usual, settings)
    kept = fill_rate >= settings.least_fill_rate
    divisor = np.where(kept, fill_rate, 1)

    demand = np.where(kept, points.units / divisor, np.fmax(usual, points.units))
    demand = np.where(is_ignored, np.nan_to_num(usual), demand)
    reason = np.select([is_ignored, fill_rate < 1], [BY_HAND, OUT_OF_STOCK], KEPT).astype(np.int8)
    record = SetAside.of(history, points, reason, demand)
    scaled_up = replace(history, units=history.units / points.to_rows(divisor.astype(np.float32)))
    return keep_rows(replace(fit, history=scaled_up), points.to_rows(kept), record)


def _fill_rate(
    points: SalesPoints, in_stock: Floats, usual: Floats, settings: StockOutSettings
) -> Floats:
    """Return the share of its demand that each point met.

        fill rate = in_stock + recovered * (1 - in_stock)

    That is often more than `in_stock`, since shelves empty late in the day, and when demand is
    high. `recovered` is learnt for each band of `in_stock` from the `usual` sales of its points.
    """
    band = np.minimum(in_stock * settings.bands, settings.bands - 1).astype(np.int8)
    partly_stocked = (in_stock > 0) & (in_stock < 1) & (usual > 0)
    # So that best-sellers do not decide alone.
    weight = usual[partly_stocked] ** -0.5

    def by_band(values: Floats) -> Floats:
        return sum_by(band[partly_stocked], weight * values[partly_stocked], settings.bands)

    if_proportional = by_band(usual * in_stock)
    surplus = np.maximum(by_band(points.units) - if_proportional, 0)
    count = sum_by(band[partly_stocked], count=settings.bands)
    recovered = surplus / (by_band(usual) - if_proportional + 1e-30)
    recovered *= credibility(count, settings.prior_points)
    return np.where(in_stock > 0, np.minimum(in_stock + recovered[band] * (1 - in_stock), 1), 0)
