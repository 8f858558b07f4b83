"""The usual effect of a price or driver, for the rows that a plan says nothing of.

    usual effect = the last year's mean of (ratio as it was / ratio without a plan)

A row without a plan has its item's latest regular price. But many regular prices go back and forth,
as with long deals, and the latest is then no better a guess than last year's were. So the usual
effect of the price includes a return to last year's prices. Only the part of a move that has left
the item's earlier range is taken to last.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dtrs_model.auto.parts.drivers import Driver, Slopes
from dtrs_model.auto.parts.part import Fit, product_of
from dtrs_model.auto.parts.rivals import Rivals
from dtrs_model.auto.shrinkage import shrunken_mean
from dtrs_model.common.arrays import Bools, Floats, Ints, gather, run_starts, sum_by
from dtrs_model.common.compiling import kernel
from dtrs_model.features.covariates import ALWAYS_KNOWN, plannable, unplanned
from dtrs_model.features.prices import CUT, REGULAR
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import Grouping, GroupMeans, distinct_groupings
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES, Layout


def with_usual_effects(parts: list[Driver], fit: Fit) -> list[Driver]:
    """Give each part its mean ratio over the last year, for rows that lack its covariate.

    Each mean is weighted by the ratios of the parts before it. So the product of the means is the
    mean of the product, even where deals and displays go together.
    """
    settings = fit.settings.drivers
    recent = fit.history.last(YEAR)
    blank = unplanned(recent)
    groupings = _usual_groupings(recent, fit.layout)
    weight = recent.recency(fit.settings.weighting.half_life_months)
    completed: list[Driver] = []
    for part in parts:
        if isinstance(part, Slopes) and "promotion" in fit.layout.ids:
            part = replace(part, by_promotion=_columns_by_promotion(part, recent, blank))
        if isinstance(part, Rivals):
            by_key = {earlier.key: earlier for earlier in completed if isinstance(earlier, Slopes)}
            part = replace(part, deals=tuple(by_key[deal.key] for deal in part.deals))
        if part.covariate not in ALWAYS_KNOWN:
            without_plan = _last_year_at_latest_price(fit) if part.covariate == CUT else blank
            ratio = recent.map_chunks(part.ratio) / without_plan.map_chunks(part.ratio)
            weight_if_given = weight * part.is_given(recent)
            usual = _nested_means(groupings, ratio, weight_if_given, settings.usual_prior_rows)
            part = replace(part, usual=usual)
            weight = weight * ratio
        completed.append(part)
    return completed


def has_unnamed_deals(fit: Fit) -> bool:
    """Tell whether rows have prices or drivers, and no promotion whose chance stands for deals."""
    return bool(plannable(fit.history)) and fit.layout.ids == list(SERIES)


def lifts_over_usual(fit: Fit, chosen: Bools) -> Floats:
    """Return what the drivers expect of some rows, over what they would without a plan.

    `fit.expected` must hold the drivers' effects, and no others.
    """
    rows = fit.history[chosen]
    without_plan = _with_latest_regular_price(unplanned(rows))
    usual = rows.exposure * without_plan.map_chunks(partial(product_of, fit.parts))
    return fit.expected[chosen] / usual


def _last_year_at_latest_price(fit: Fit) -> Rows:
    """Return the last year's rows without a plan. The range of their prices is of two years."""
    two_years = fit.history.last(2 * YEAR)
    return _with_latest_regular_price(unplanned(two_years))[two_years.within(YEAR)]


def _with_latest_regular_price(rows: Rows) -> Rows:
    """Give past `rows` their item's latest regular price, within its range up to their time."""
    if REGULAR not in rows.covariates:
        return rows
    starts = np.append(run_starts([rows.codes[mode] for mode in SERIES]), len(rows))
    latest = _last_within_range(rows.covariates[REGULAR], starts)
    return replace(rows, covariates=rows.covariates | {REGULAR: latest})


@kernel
def _last_within_range(values: Floats, starts: Ints) -> Floats:
    """Return the last value of each run, held between its least and greatest value so far."""
    result = np.empty_like(values)
    for run in range(len(starts) - 1):
        last = values[starts[run + 1] - 1]
        least = greatest = values[starts[run]]
        for row in range(starts[run], starts[run + 1]):
            least = min(least, values[row])
            greatest = max(greatest, values[row])
            result[row] = min(max(last, least), greatest)
    return result


def _usual_groupings(rows: Rows, layout: Layout) -> list[tuple[Grouping, Ints]]:
    """Group by the promotion and any further modes, then also by product, then also by store."""
    modes = [mode for mode in layout.ids if mode not in SERIES]
    return distinct_groupings(rows.codes, [modes, ["product", *modes], layout.ids])


def _columns_by_promotion(part: Slopes, recent: History, blank: Rows) -> Floats:
    """Return the (promotions, k) mean of the covariate's x, with zeros for an unseen one."""
    given = recent.planned(part.covariate)
    rows = recent[given]
    columns = part.regressor.columns(rows) - part.regressor.columns(blank[given])
    promotion = rows.codes["promotion"]
    count = int(recent.codes["promotion"].max()) + 2
    sums = np.column_stack([sum_by(promotion, column, count) for column in columns])
    return sums / np.maximum(sum_by(promotion, count=count), 1)[:, None]


def _nested_means(
    groupings: list[tuple[Grouping, Ints]], ratio: Floats, weight: Floats, prior_rows: float
) -> GroupMeans:
    """Average `ratio` by each grouping, shrunk toward the one before, and the first toward 1."""
    result = []
    coarser_mean = np.ones(len(ratio), np.float32)
    for grouping, group in groupings:
        prior = sum_by(group, coarser_mean) / sum_by(group)
        mean = shrunken_mean(
            sum_by(group, weight * ratio), sum_by(group, weight), prior, prior_rows
        )
        result.append((grouping, mean.astype(np.float32)))
        coarser_mean = gather(mean, group, np.float32)
    return tuple(result)
