"""Stock-outs, closures and the time before a launch, inferred from runs of zeros."""

import numpy as np

from dtrs_model.auto.cleaning.improbable_runs import in_improbable_runs
from dtrs_model.auto.cleaning.imputation import impute_demand, keep_rows
from dtrs_model.auto.parts.part import Fit
from dtrs_model.auto.points import SalesPoints
from dtrs_model.auto.set_aside import (
    BEFORE_LAUNCH,
    CLOSED,
    KEPT,
    LIKELY_OUT_OF_STOCK,
    NO_SALES_SINCE,
    SetAside,
)
from dtrs_model.common.arrays import Ints, run_starts


def drop_zero_runs(fit: Fit) -> Fit:
    """Leave out the runs of zeros that a series, store or product would not have by chance."""
    history = fit.history
    # Where `in_stock` is given, it is believed.
    is_suspect = history.units <= 0
    if history.in_stock is not None:
        is_suspect &= np.isnan(history.in_stock)
    if not is_suspect.any():
        return fit

    points = SalesPoints.by_series(history, fit.expected)
    reason = _find_runs(fit, points)
    reason[points.of_row[~is_suspect]] = KEPT
    # Of a series that never sold, the zeros are all that is known.
    reason[points.repeat(points.totals(points.units) <= 0)] = KEPT
    if not reason.any():
        return fit
    _mark_first_and_last_runs(points, reason)

    demand = np.nan_to_num(impute_demand(history, points, reason == KEPT, fit.settings.imputation))
    # Before a launch or after an end, no demand was lost.
    demand *= np.isin(reason, (LIKELY_OUT_OF_STOCK, CLOSED))
    record = SetAside.of(history, points, reason, demand)
    return keep_rows(fit, points.to_rows(reason == KEPT), record)


def _find_runs(fit: Fit, points: SalesPoints) -> Ints:
    """Test each series, then each product's total, then each store's. Return each point's reason.

    A slow seller's own zeros say nothing, so they count only where all around it stopped too.
    """
    history = fit.history
    settings = fit.settings.zero_runs
    reason = np.full(len(points.units), KEPT, np.int8)
    reason[in_improbable_runs(points, history.calendar, settings)] = LIKELY_OUT_OF_STOCK

    size = points.totals(points.units) / points.totals(points.expected)
    expected = fit.expected * points.to_rows(points.repeat(size)) + 1e-9
    # With a single product, a closed store cannot be told from an empty shelf.
    store_reason = CLOSED if np.ptp(history.codes["product"]) else LIKELY_OUT_OF_STOCK
    for mode, mode_reason in (("product", LIKELY_OUT_OF_STOCK), ("store", store_reason)):
        totals = SalesPoints.by_mode(history, expected, mode)
        rows = totals.to_rows(in_improbable_runs(totals, history.calendar, settings))
        reason[points.of_row[rows]] = mode_reason
    return reason


def _mark_first_and_last_runs(points: SalesPoints, reason: Ints) -> None:
    """Change the `reason` of runs before a series' first sale, and of those at its end."""
    sales_so_far = np.cumsum(points.units > 0)
    sales_before_series = points.repeat(np.append(0, sales_so_far)[points.starts[:-1]])
    reason[(reason != KEPT) & (sales_so_far == sales_before_series)] = BEFORE_LAUNCH

    edges = np.append(run_starts([points.group, np.sign(reason)]), len(reason))
    lasts_to_the_end = np.isin(edges[1:], points.starts).repeat(np.diff(edges))
    reason[(reason == LIKELY_OUT_OF_STOCK) & lasts_to_the_end] = NO_SALES_SINCE
