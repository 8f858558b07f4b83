"""The distribution of an item's demand in a period, when it is not known which offers will run.

Call an item in a period a cell. Its row i runs with the chance w[i], and then has the mean f[i]
and the standard deviation s[i]. The cell sells with the chance p = min(sum(w), 1), and given that,
its rows have the weights v = w / p. With m the cell's demand, the law of total variance gives

    E[units | it sells]   = g = m / p
    Var[units | it sells] = V = rho sum(v s)^2 + (1 - rho) sum(v s^2) + the variance between offers
    Var[units]            = p (V + (1 - p) g^2).

The cell sells nothing with the chance 1 - p, and otherwise follows a gamma with the mean g and the
variance V. Whatever level is asked for, s[i] = (upper_95 - lower_95) / (2 * 1.96). A cell whose
only row is `NEARLY_CERTAIN` has that row's quantiles instead.
"""

import numpy as np
import polars as pl
from scipy.special import ndtri

from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.uncertainty.levels import STD_LEVEL, bound_names, std_from_bounds
from dtrs_model.uncertainty.quantiles import approximate_gamma_quantile

# A cell whose only row is this likely to run takes that row's bounds, which are calibrated on past
# errors and so are better than a gamma's. They ignore its chance of not running. Set by judgement.
NEARLY_CERTAIN = 0.95
# rho: the correlation of the errors of one cell's offers. They share the item's level, but not
# their noise or their lifts. Halfway between none and all, by judgement.
OFFER_CORRELATION = 0.5


def demand_distribution(
    rows: pl.DataFrame,
    cell: Ints,
    row_of_cell: Ints,
    mean: Floats,
    levels: list[float],
    never_negative: bool,
) -> dict[str, Floats]:
    """Return each cell's `median`, bounds and `std`.

    Args:
        rows: With `weight`, `forecast`, `q50`, and bounds at `levels` and at `STD_LEVEL`.
        cell: (rows,) the cell of each.
        row_of_cell: (cells,) one row of each.
        mean: (cells,) the demand, m.
        levels: Interval coverages in percent.
        never_negative: Whether the model's forecasts stop at zero. If not, cells are normal.
    """
    weight = rows["weight"].to_numpy()
    chance = np.clip(sum_by(cell, weight), 1e-12, 1)
    mean_if_sold = mean / chance
    variance_if_sold = _variance_if_sold(rows, cell, weight / chance[cell])
    std = np.sqrt(chance * (variance_if_sold + (1 - chance) * mean_if_sold**2))
    has_one_sure_row = (np.bincount(cell) == 1) & (chance >= NEARLY_CERTAIN)

    def quantile(probability: float, column: str) -> Floats:
        if never_negative:
            # The first 1 - p of the probability lies at zero.
            rest = (probability - (1 - chance)) / chance
            values = (rest > 0) * approximate_gamma_quantile(mean_if_sold, variance_if_sold, rest)
        else:
            values = mean + ndtri(probability) * std
        return np.where(has_one_sure_row, rows[column].to_numpy()[row_of_cell], values)

    columns = {"median": quantile(0.5, "q50")}
    for level in levels:
        lower, upper = bound_names(level)
        columns[lower] = np.minimum(quantile(0.5 - level / 200, lower), mean)
        columns[upper] = np.maximum(quantile(0.5 + level / 200, upper), mean)
    return columns | {"std": std}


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
