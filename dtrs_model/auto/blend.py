"""The blend: the share that each submodel has in the forecast."""

from functools import reduce

import numpy as np
from scipy.optimize import nnls

from dtrs_model.auto.settings.validation import BlendSettings
from dtrs_model.common.arrays import Floats

# The weight of the equation that makes the shares add up to 1. It dwarfs all others.
_CONSTRAINT_WEIGHT = 1e4


def blended(by_submodel: Floats, shares: Floats) -> Floats:
    """Average (rows, submodels) forecasts in their `shares`.

    It goes column by column, so that a row's rounding does not depend on its place.
    """
    return reduce(np.add, map(np.multiply, by_submodel.T, shares))


def choose_shares(
    forecasts: Floats, units: Floats, has_trees: bool, settings: BlendSettings
) -> Floats:
    """Return the shares s, none negative and adding up to 1, that minimise

        |E s|**2 + penalty * |s - prior shares|**2

    E holds the Pearson residuals of the (rows, submodels) `forecasts`, as for Poisson sales:

        E = (forecast - units) / sqrt(the row's mean forecast + variance_floor * mean |units|)

    It is scaled so that the best submodel's column has length 1. If the model `has_trees`, they are
    the last column.
    """
    count = forecasts.shape[1]
    variance = forecasts.mean(axis=1) + settings.variance_floor * np.abs(units).mean() + 1e-12
    errors = (forecasts - units[:, None]) / np.sqrt(variance)[:, None]
    errors /= np.linalg.norm(errors, axis=0).min() + 1e-12
    if has_trees:
        others = np.full(count - 1, (1 - settings.trees_share) / (count - 1))
        prior_shares = np.append(others, settings.trees_share)
        root_penalty = np.sqrt(settings.penalty_with_trees)
    else:
        prior_shares = np.full(count, 1 / count)
        root_penalty = np.sqrt(settings.penalty)

    # |E s| = |R s|, and R is small.
    r = np.linalg.qr(errors, mode="r")
    system = np.vstack([r, root_penalty * np.eye(count), np.full(count, _CONSTRAINT_WEIGHT)])
    target = np.concatenate([np.zeros(len(r)), root_penalty * prior_shares, [_CONSTRAINT_WEIGHT]])
    shares, _ = nnls(system, target)
    return shares / shares.sum()
