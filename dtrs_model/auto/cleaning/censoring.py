"""Taking stock-outs, closures and the time before a launch out of a history."""

from dataclasses import replace

import numpy as np

from dtrs_model.auto.cleaning.silences import silences
from dtrs_model.auto.parts.part import Fit
from dtrs_model.auto.points import Points
from dtrs_model.auto.set_aside import (
    BEFORE_LAUNCH,
    BY_HAND,
    CLOSED,
    LIKELY_OUT,
    OUT_OF_STOCK,
    SILENT,
    SetAside,
)
from dtrs_model.common.arrays import Bools, Floats, Ints, gather, run_starts, sum_by
from dtrs_model.panel.grouping import Grouping
from dtrs_model.panel.history import History

# Demand is estimated from this many months with stock on each side: fewer for weeks and days.
NEAR_MONTHS = 4
# A period in which less of the demand was met says too little about it.
LEAST_MET = 0.3
# Shares on the shelf are judged in this many bands, each borrowing periods from proportion.
BANDS, PRIOR_PERIODS = 10, 30
MOST_MET = 1.0


def heed_stock(fit: Fit) -> Fit:
    """Scale up periods with some stock, and leave out those with little, as `in_stock` tells.

    Where it is negative, the period is to be ignored.
    """
    history = fit.history
    if history.in_stock is None or not (history.in_stock < 1).any():
        return fit
    points = Points.of_series(history, fit.expected)
    share = sum_by(points.of_row, np.nan_to_num(history.in_stock, nan=1) * fit.expected)
    share = np.round(share / points.offset, 4)
    # A series that sold, though it was hardly ever on the shelf, has a faulty `in_stock`.
    highest = np.maximum.reduceat(share, points.starts[:-1])
    faulty = (highest < LEAST_MET) & (points.totals(points.units * (share == 0)) > 0)
    share[points.spread(faulty) & (share >= 0)] = 1
    due = demand_near(history, points, share >= 1)
    met = _met(points, share, due)
    kept = met >= LEAST_MET
    demand = np.where(kept, points.units / np.maximum(met, LEAST_MET), np.fmax(due, points.units))
    demand = np.where(share < 0, np.nan_to_num(due), demand)
    reason = np.where(share < 0, BY_HAND, (met < 1) * OUT_OF_STOCK).astype(np.int8)
    record = SetAside.of(history, points, reason, demand)
    units = history.units / points.rows(np.where(kept, met, 1).astype(np.float32))
    return keeping(replace(fit, history=replace(history, units=units)), points.rows(kept), record)


def censor_silences(fit: Fit) -> Fit:
    """Leave out the runs of zeros that a series, its store or its product would not have by chance.

    A slow seller's own zeros say nothing, so they count only where all around it fell silent too.
    """
    history, calendar = fit.history, fit.history.calendar
    open_to_doubt = history.units <= 0
    if history.in_stock is not None:
        open_to_doubt &= np.isnan(history.in_stock)
    if not (fit.cleaning and open_to_doubt.any()):
        return fit
    points = Points.of_series(history, fit.expected)
    reason = silences(points, calendar) * np.int8(LIKELY_OUT)
    sizes = points.rows(points.spread(points.totals(points.units) / points.totals(points.offset)))
    several = np.ptp(history.codes["product"]) > 0
    for mode, why in (("product", LIKELY_OUT), ("store", CLOSED if several else LIKELY_OUT)):
        members = Points.of_members(history, fit.expected * sizes + 1e-9, mode)
        reason[points.of_row[members.rows(silences(members, calendar))]] = why
    reason[points.of_row[~open_to_doubt]] = 0
    # Of a series that never sold, the zeros are all that is known.
    reason *= points.spread(points.totals(points.units) > 0)
    if not reason.any():
        return fit

    sales = np.cumsum(points.units > 0)
    before = points.spread(np.append(0, sales)[points.starts[:-1]])
    reason[(reason > 0) & (sales == before)] = BEFORE_LAUNCH
    runs = np.append(run_starts([points.group, np.sign(reason)]), len(reason))
    reason[(reason == LIKELY_OUT) & np.isin(runs[1:], points.starts).repeat(np.diff(runs))] = SILENT
    demand = np.nan_to_num(demand_near(history, points, reason == 0))
    demand *= np.isin(reason, (LIKELY_OUT, CLOSED))
    return keeping(fit, points.rows(reason == 0), SetAside.of(history, points, reason, demand))


def keeping(fit: Fit, rows: Bools, record: SetAside) -> Fit:
    """Go on with some `rows` alone, unless that would leave no sale to learn from."""
    if not fit.history.units[rows].any():
        return fit
    aside = (*fit.set_aside, record)
    return replace(fit, history=fit.history[rows], expected=fit.expected[rows], set_aside=aside)


def demand_near(history: History, points: Points, clean: Bools) -> Floats:
    """Return what each point would sell, from the `clean` ones near it and its category then."""
    reach = round(history.calendar.graded([NEAR_MONTHS])[0])
    first = points.first_rows(np.arange(len(clean)))
    codes = {"period": points.period - points.period.min()}
    codes |= {name: history.codes[name][first] for name in {"category"} & set(history.codes)}
    period = Grouping.of(codes, list(codes))[1]
    due = points.offset * _level_near(points, points.offset, clean, reach)
    # No one spike speaks for its category.
    units = np.minimum(points.units, 2 * due + 3)
    sold, usual = (sum_by(period, np.nan_to_num(each) * clean) for each in (units, due))
    prior = 3 * points.units.mean() + 1e-9
    offset = points.offset * gather((sold + prior) / (usual + prior), period)
    return offset * _level_near(points, offset, clean, reach)


def _level_near(points: Points, offset: Floats, clean: Bools, reach: int) -> Floats:
    """Return units over `offset` in the nearest clean points of the series, or NaN without any."""
    before: Ints = np.append(0, clean.cumsum())
    least, most = (points.spread(before[ends]) for ends in (points.starts[:-1], points.starts[1:]))
    first, end = np.maximum(before[:-1] - reach, least), np.minimum(before[1:] + reach, most)
    sold, due = (np.append(0, each[clean].cumsum(dtype=float)) for each in (points.units, offset))
    return (sold[end] - sold[first]) / np.where(end > first, due[end] - due[first], np.nan)


def _met(points: Points, share: Floats, due: Floats) -> Floats:
    """Return the part of its demand that each point met, from its `share` on the shelf.

    That is often more than the share: shelves empty late in the day, and when demand is high.
    """
    band = np.minimum(share * BANDS, BANDS - 1).astype(np.int8)
    known = (share > 0) & (share < 1) & (due > 0)
    weight = due[known] ** -0.5
    sold, full, part = (
        sum_by(band[known], weight * each[known], BANDS)
        for each in (points.units, due, due * share)
    )
    count = sum_by(band[known], count=BANDS)
    # How far the band's sales lie from proportion to its share, toward those with full shelves.
    way = np.maximum(sold - part, 0) / (full - part + 1e-30) * count / (count + PRIOR_PERIODS)
    return np.where(share > 0, np.minimum(share + way[band] * (1 - share), MOST_MET), 0)
