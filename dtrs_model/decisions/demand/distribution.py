"""The distribution of an item's demand in a period, when it is not known which offers will run.

Call an item in a period a cell. Its row i runs with the chance w[i], and then has the mean f[i]
and the standard deviation s[i]. The cell sells with the chance p = min(sum(w), 1), and given that,
its rows have the weights v = w / p. With m the cell's demand, the law of total variance gives

    E[units | it sells]   = g = m / p
    Var[units | it sells] = V = rho sum(v s)^2 + (1 - rho) sum(v s^2) + the variance between offers
    Var[units]            = p (V + (1 - p) g^2).

Whatever level is asked for, s[i] = (upper_95 - lower_95) / (2 * 1.96).

The cell sells nothing with the chance 1 - p. What it sells otherwise depends on its offers:

- If they exclude each other, it follows the mixture of the rows' own distributions, in the shares
  v.
- If they run side by side, it follows a gamma with the mean g and the variance V.

A cell whose only row is `NEARLY_CERTAIN` keeps that row's quantiles.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import ndtri

from dtrs_model.common.arrays import Bools, Floats, Ints, sum_by
from dtrs_model.uncertainty.levels import STD_LEVEL, bound_names, quantile_name, std_from_bounds
from dtrs_model.uncertainty.quantiles import (
    KNOTS,
    approximate_gamma_quantile,
    between_knots,
    mixed,
)

# The quantiles of a cell that is this likely to sell ignore its chance of not selling, which would
# else put a steady seller's lower bounds at zero. Set by judgement.
NEARLY_CERTAIN = 0.95
# rho: the correlation of the errors of one cell's offers. They share the item's level, but not
# their noise or their lifts. Halfway between none and all, by judgement.
OFFER_CORRELATION = 0.5
# Weights that sum to 1 in single precision may pass it by this much.
_ROUNDING = 1e-4


class Variance(NamedTuple):
    """(cells,) V, and Var[units]."""

    if_sold: Floats
    overall: Floats


def demand_variance(rows: pl.DataFrame, cell: Ints) -> Variance:
    """Return the variance of each cell, from `rows` as `demand_distribution` takes them."""
    weight = rows["weight"].to_numpy()
    chance = np.clip(sum_by(cell, weight), 1e-12, 1)
    mean_if_sold = sum_by(cell, weight * rows["forecast"].to_numpy()) / chance
    if_sold = _variance_if_sold(rows, cell, weight / chance[cell])
    return Variance(if_sold, chance * (if_sold + (1 - chance) * mean_if_sold**2))


def demand_distribution(
    rows: pl.DataFrame,
    cell: Ints,
    row_of_cell: Ints,
    mean: Floats,
    levels: list[float],
    probabilities: Sequence[float],
    never_negative: bool,
    exclusive: bool,
) -> dict[str, Floats]:
    """Return each cell's `median`, bounds, `std` and quantiles.

    Args:
        rows: With `weight`, `forecast`, `q50`, bounds at `levels` and at `STD_LEVEL`, and quantiles
            at `probabilities`. If `exclusive`, they have those at `KNOTS` too.
        cell: (rows,) the cell of each.
        row_of_cell: (cells,) one row of each.
        mean: (cells,) the demand, m.
        levels: Interval coverages in percent.
        probabilities: Those of further quantiles.
        never_negative: Whether the model's forecasts stop at zero. If not, cells are normal.
        exclusive: Whether offers exclude each other.
    """
    weight = rows["weight"].to_numpy()
    total_weight = sum_by(cell, weight)
    chance = np.clip(total_weight, 1e-12, 1)
    mean_if_sold = mean / chance
    variance = demand_variance(rows, cell)
    std = np.sqrt(variance.overall)
    is_sure = chance >= NEARLY_CERTAIN
    is_its_row = (np.bincount(cell) == 1) & is_sure
    if exclusive:
        knots, is_whole = _mixtures(rows, cell, weight / chance[cell])
        # A plan may still put two offers side by side.
        is_mixture = total_weight <= 1 + _ROUNDING
        chance = np.where(is_sure, 1, chance)

    def quantile(probability: float, column: str) -> Floats:
        if never_negative:
            # The first 1 - p of the probability lies at zero.
            rest = (probability - (1 - chance)) / chance
            values = approximate_gamma_quantile(mean_if_sold, variance.if_sold, rest)
            if exclusive:
                of_mixture = between_knots(knots, rest)
                of_mixture[is_whole] = np.rint(of_mixture[is_whole])
                values = np.where(is_mixture, of_mixture, values)
            values = np.where(rest > 0, values, 0)
        else:
            values = mean + ndtri(probability) * std
        return np.where(is_its_row, rows[column].to_numpy()[row_of_cell], values)

    columns = {"median": quantile(0.5, "q50")}
    for level in levels:
        lower, upper = bound_names(level)
        columns[lower] = np.minimum(quantile(0.5 - level / 200, lower), mean)
        columns[upper] = np.maximum(quantile(0.5 + level / 200, upper), mean)
    columns["std"] = std
    return columns | {quantile_name(p): quantile(p, quantile_name(p)) for p in probabilities}


def _mixtures(rows: pl.DataFrame, cell: Ints, weight: Floats) -> tuple[Floats, Bools]:
    """Return the (cells, knots) quantiles given a sale, and which cells' rows had whole ones."""
    knots = rows.select(map(quantile_name, KNOTS)).to_numpy(order="c")
    has_fractions = (knots != np.rint(knots)).any(axis=1) & (weight > 0)
    return mixed(knots, weight, cell), sum_by(cell, has_fractions) == 0


def _variance_if_sold(rows: pl.DataFrame, cell: Ints, weight: Floats) -> Floats:
    """Return (cells,) V, from the rows' weights v."""
    std = std_from_bounds(*(rows[name].to_numpy() for name in bound_names(STD_LEVEL)))
    correlated = OFFER_CORRELATION * sum_by(cell, weight * std) ** 2
    independent = (1 - OFFER_CORRELATION) * sum_by(cell, weight * std**2)
    return correlated + independent + _variance_between_offers(rows, cell, weight)


def _variance_between_offers(rows: pl.DataFrame, cell: Ints, weight: Floats) -> Floats:
    """Return (cells,) the variance that comes from not knowing which offer fills the period.

    Offer i runs for e[i] weeks at the rate r[i] = f[i] / e[i]. With T = sum(v e) weeks in all, at
    the mean rate R = sum(v e r) / T, that is

        T sum(v e (r - R)^2) / max(sum(v), 1).

    An offer that is sure to run adds nothing. The divisor is the number of offers that share the
    period, whose differences partly cancel.
    """
    weeks = rows["weeks"].to_numpy() if "weeks" in rows.columns else 1.0
    rate = rows["forecast"].to_numpy() / weeks
    expected_weeks = weight * weeks
    total_weeks = sum_by(cell, expected_weeks) + 1e-30
    mean_rate = sum_by(cell, expected_weeks * rate) / total_weeks
    squares = expected_weeks * (rate - mean_rate[cell]) ** 2 * (weight < 1)
    return total_weeks * sum_by(cell, squares) / np.maximum(sum_by(cell, weight), 1)
