"""How a newcomer's attributes move it away from its subgroup.

Each *peer*, a product or store that has sold, has four traits on the log scale. A ridge regression
predicts each from the peers' attributes, and a newcomer gets those predictions:

    log ratio = level + season[month of the year] + factors' loadings[other] + response * price cut

Here `other` is the store of a new product, or the product of a new store. Each trait has its own
ridge, chosen by leaving out one peer at a time. A trait that attributes cannot predict is dropped.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

from dtrs_model.auto.settings.newcomers import AttributeSettings
from dtrs_model.auto.shrinkage import credibility
from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.features.prices import BAND_WIDTH, CUT, PRICE_BAND
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.history import History, Rows
from dtrs_model.storage.schema import stored

OTHER_MODE = {"store": "product", "product": "store"}
# The columns of the traits. The factors come last.
LEVEL = 0
RESPONSE = 1
SEASON = 2
FACTORS = SEASON + YEAR


@stored("attribute_effects", "mode", "coefficients", "intercepts", "bounds", "loadings", "prices")
@dataclass(frozen=True)
class AttributeEffects:
    """traits = intercepts + features coefficients, within the `bounds`.

    Attributes:
        coefficients: (features + 1, traits). The last feature is a product's log regular price.
        bounds: (2, traits) the least and the most that a newcomer gets.
        loadings: (others + 1, rank) what its factors multiply. The last row is 0, for a new other.
        prices: The peers' mean log price and its deviation, if the price is a feature.
    """

    mode: str
    coefficients: Floats
    intercepts: Floats
    bounds: Floats
    loadings: Floats
    prices: tuple[float, float] | None

    def ratio(self, rows: Rows) -> Floats:
        """A row that nothing describes stays as its subgroup is."""
        described = rows.described.get(self.mode)
        if described is None:
            return np.ones(len(rows))
        traits = (described.features @ self.coefficients[:-1] + self.intercepts)[described.row]
        traits += np.outer(_price_feature(rows, self.prices), self.coefficients[-1])
        traits = np.clip(traits, *self.bounds)

        log_ratio = traits[:, LEVEL] + traits[np.arange(len(rows)), SEASON + _month(rows)]
        if CUT in rows.covariates:
            log_ratio += traits[:, RESPONSE] * np.nan_to_num(rows.covariates[CUT])
        other = np.minimum(rows.codes[OTHER_MODE[self.mode]], len(self.loadings) - 1)
        log_ratio += (traits[:, FACTORS:] * self.loadings[other]).sum(axis=1)
        return np.exp(log_ratio * described.is_described)


def fit_attribute_effects(
    mode: str,
    recent: History,
    peer: Ints,
    peers: Rows,
    by_row: Floats,
    common: Floats,
    log_size: Floats,
    expected: Floats,
    settings: AttributeSettings,
) -> tuple[AttributeEffects, Floats] | None:
    """Regress the peers' traits on their attributes, if enough of them have any.

    Args:
        recent: The peers' last year.
        peer: (rows,) each row's place among the `peers`, which are their last rows.
        by_row: (rows,) the units that are expected, given each peer's own size.
        common: (rows,) the product of the parts that need no history.
        log_size, expected: (peers,) each one's level, and the units that it is measured against.

    Returns:
        The effects, and (peers,) the ratio that each peer's level would get from the others.
    """
    described = peers.described.get(mode)
    if described is None or described.is_described.sum() < settings.least_peers:
        return None
    prices = None
    if mode == "product" and PRICE_BAND in peers.covariates and peers.planned(PRICE_BAND).any():
        log_price = BAND_WIDTH * peers.covariates[PRICE_BAND][peers.planned(PRICE_BAND)]
        prices = (float(log_price.mean()), float(log_price.std()) or 1.0)
    price = sparse.csr_array(_price_feature(peers, prices)[:, None])
    features = sparse.hstack([described.features[described.row], price], format="csr")
    # A peer with a few rows shows its level poorly, but one with many is still only one case.
    weight = (
        credibility(expected, settings.half_weight * float(np.median(expected)))
        * described.is_described
    )
    regression = _Ridge(features, weight, settings)

    factors, loadings = _factors(recent, peer, by_row, OTHER_MODE[mode], settings)
    season = _log_ratios(recent, peer, by_row, _month(recent), YEAR, settings).toarray()
    blocks = [log_size[:, None], _responses(mode, recent, peer, common)[:, None], season, factors]
    coefficients = np.hstack([regression.fit(block)[0] for block in blocks])
    intercepts = -regression.mean @ coefficients
    level: Floats = np.zeros(len(weight))
    if coefficients[:, LEVEL].any():
        coefficients[:, LEVEL], intercepts[LEVEL], level = _fit_mean_level(
            features, weight, np.exp(log_size), coefficients[:, LEVEL], settings
        )

    # Levels are scaled so that the peers, each predicted from the others, keep their total.
    level = np.where(described.is_described, level, 0)
    shift = np.log(np.average(np.exp(level), weights=expected * described.is_described))
    intercepts[LEVEL] -= shift
    traits = np.hstack(blocks)
    traits = traits - np.average(traits, axis=0, weights=weight)
    bounds = settings.reach * np.array([traits.min(axis=0), traits.max(axis=0)])
    bounds[:, LEVEL] -= shift
    effects = AttributeEffects(mode, coefficients, intercepts, bounds, loadings, prices)
    return effects, np.exp((level - shift) * described.is_described)


def _fit_mean_level(
    features: sparse.csr_array,
    weight: Floats,
    size: Floats,
    coefficients: Floats,
    settings: AttributeSettings,
) -> tuple[Floats, float, Floats]:
    """Move the `coefficients` of log size toward those of log E[size], by Fisher scoring.

    A regression of logarithms fits geometric means, and so underrates a word that a few hits share
    with many flops. Each step here is a ridge regression of

        log(mean) + size / mean - 1,     with the weights  weight * mean ** (2 - variance power)

    Returns:
        The coefficients, the intercept that makes levels average 0, and the left-out levels.
    """
    size = size / np.average(size, weights=weight)
    for _ in range(settings.scoring_steps):
        mean = np.exp(features @ coefficients)
        mean /= np.average(mean, weights=weight)
        working = np.log(mean) + np.minimum(size / mean, settings.largest_ratio) - 1
        regression = _Ridge(features, weight * mean ** (2 - settings.variance_power), settings)
        coefficients, left_out = (each[:, 0] for each in regression.fit(working[:, None]))
    centre = np.average(features @ coefficients, weights=weight)
    return coefficients, -centre, left_out + regression.mean @ coefficients - centre


class _Ridge:
    """Weighted ridge regressions on one set of features, with an intercept.

    With X'WX = V S V' and U = sqrt(W) X V, for centred X, any ridge costs only a product. A row's
    error when it is left out is its residual over 1 - h, where

        h = sum over columns of U^2 / (S + ridge)  +  w / sum(w)
    """

    def __init__(
        self, features: sparse.csr_array, weight: Floats, settings: AttributeSettings
    ) -> None:
        self.mean = weight @ features / weight.sum()
        self._weight = weight
        self._settings = settings
        gram = (features.T @ features.multiply(weight[:, None])).toarray()
        self._values, self._vectors = np.linalg.eigh(
            gram - weight.sum() * np.outer(self.mean, self.mean)
        )
        self._rotated = features @ self._vectors - self.mean @ self._vectors
        self._shrinkers = 1 / (self._values[:, None] + np.array(settings.ridges))
        self._leverages = weight[:, None] * (self._rotated**2 @ self._shrinkers + 1 / weight.sum())

    def fit(self, targets: Floats) -> tuple[Floats, Floats]:
        """Return the (features, k) coefficients for (rows, k) targets, and left-out predictions.

        Those are less the mean. Both are zero unless some ridge does clearly better than the mean.
        """
        weight = self._weight
        targets = targets - np.average(targets, axis=0, weights=weight)
        projected = self._rotated.T @ (weight[:, None] * targets)
        best = (0 * projected, 0 * targets)
        of_the_mean = targets / (1 - weight / weight.sum())[:, None]
        least_error = (1 - self._settings.least_gain) * weight @ np.square(of_the_mean).sum(axis=1)
        for shrinker, leverage in zip(self._shrinkers.T, self._leverages.T, strict=True):
            solution = shrinker[:, None] * projected
            errors = (targets - self._rotated @ solution) / (1 - leverage)[:, None]
            error = weight @ np.square(errors).sum(axis=1)
            if error < least_error:
                least_error = error
                best = (self._vectors @ solution, targets - errors)
        return best


def _price_feature(rows: Rows, prices: tuple[float, float] | None) -> Floats:
    if prices is None:
        return np.zeros(len(rows))
    mean, deviation = prices
    return (BAND_WIDTH * rows.covariates[PRICE_BAND] - mean) / deviation * rows.planned(PRICE_BAND)


def _month(rows: Rows) -> Ints:
    return np.round(rows.calendar.in_months(rows.period)).astype(int) % YEAR


def _log_ratios(
    recent: History,
    peer: Ints,
    by_row: Floats,
    column: Ints,
    columns: int,
    settings: AttributeSettings,
) -> sparse.csr_array:
    """Return sparse (peers, columns) log(sold / expected), less each column's mean.

    Both are first raised by a share of the expected units, and by a unit.
    """
    shape = (int(peer.max()) + 1, columns)
    sold, expected = (
        sparse.csr_array((values.astype(float), (peer, column)), shape)
        for values in (recent.units, by_row)
    )
    added = settings.ratio_offset * expected.data + 1
    ratios = np.log((sold.data + added) / (expected.data + added))
    means = sum_by(expected.indices, ratios) / np.maximum(sum_by(expected.indices), 1)
    return sparse.csr_array(
        (ratios - means[expected.indices], expected.indices, expected.indptr), shape
    )


def _factors(
    recent: History, peer: Ints, by_row: Floats, other_mode: str, settings: AttributeSettings
) -> tuple[Floats, Floats]:
    """Return the (peers, rank) factors of how each peer suits each other, and their loadings."""
    other = recent.codes[other_mode]
    ratios = _log_ratios(recent, peer, by_row, other, int(other.max()) + 2, settings)
    rank = min(settings.rank, ratios.shape[0] - 1, ratios.shape[1] - 2)
    if rank < 1 or np.abs(ratios.data).max() < 1e-6:
        loadings = np.zeros((ratios.shape[1], 0))
    else:
        loadings = svds(ratios, rank, rng=np.random.default_rng(0))[2].T
    return ratios @ loadings, loadings


def _responses(mode: str, recent: History, peer: Ints, common: Floats) -> Floats:
    """Return (peers,) how much more than its category, or all stores, each one answers a price cut.

    That is the slope on the cut of what the model expects of it. A peer without cuts has 0.
    """
    if CUT not in recent.covariates:
        return np.zeros(int(peer.max()) + 1)
    rows = sum_by(peer)
    cut = np.nan_to_num(recent.covariates[CUT])
    cut = cut - (sum_by(peer, cut) / rows)[peer]
    log_expected = np.log(common / recent.exposure + 1e-30)
    products = sum_by(peer, cut * log_expected)
    squares = sum_by(peer, cut**2)
    category = np.zeros(len(rows), int)
    if mode == "product":
        category[peer] = recent.codes.get("category", 0)
    usual = sum_by(category, products) / (sum_by(category, squares) + 1e-9)
    # The slope of a peer with a single small cut is mostly its season's.
    return (products - usual[category] * squares) / (squares + 0.1 * squares.mean() + 1e-9)
