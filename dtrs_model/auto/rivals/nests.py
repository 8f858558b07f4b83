"""Which products are close rivals. They form nests, as in nested_logit.py.

1. In each category, every product's errors are regressed on the lifts of the others. Per unit of
   the other's share, the slope is a symmetric matrix: how much two products take from each other.
2. That is mostly noise. What is kept of it is its leading factors, as far as they stand out from
   those of a random matrix, and the likeness of the products' attributes, as far as that explains
   it in all categories together.
3. Products are merged into nests while they take more from each other than the average pair does.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from dtrs_model.auto.rivals.evidence import Residuals
from dtrs_model.auto.settings.drivers import RivalSettings
from dtrs_model.common.arrays import Floats, Ints, numbered, sum_by
from dtrs_model.panel.history import History

# With fewer products, the noise of their matrix cannot be told.
_LEAST_PRODUCTS = 4
# A scale from n values is off by about 0.7 / sqrt(n). Three times that is safe.
_NOISE_MARGIN = 2.1


class Pairs(NamedTuple):
    """One category's (products, products) matrices, in standard errors from their mean.

    Attributes:
        products: Their codes.
        taken: What each pair takes from each other.
        likeness: What they would take if that went by their attributes, up to a factor.
        noise: The largest eigenvalue that noise alone gives such a matrix.
    """

    products: Ints
    taken: Floats
    likeness: Floats
    noise: float


def find_nests(
    history: History, shelf: Ints, share: Floats, residuals: Residuals, settings: RivalSettings
) -> Ints:
    """Return each product's nest, by the code of its first product.

    Args:
        shelf: (rows,) the number of each one's shelf in its period.
        share: (rows,) its item's share of that shelf.
    """
    nests = np.arange(int(history.codes["product"].max()) + 1)
    by_category = list(_pairs_by_category(history, shelf, share, residuals, settings))
    # Each pair stands twice in its matrix.
    score = sum(np.sum(pairs.taken * pairs.likeness) / 2 for pairs in by_category)
    information = sum(np.sum(pairs.likeness**2) / 2 for pairs in by_category) + 1e-9
    is_clear = score > settings.clear_errors * np.sqrt(information)
    likeness_slope = score / information if is_clear else 0.0

    for products, taken, likeness, noise in by_category:
        by_attributes = likeness_slope * likeness
        closeness = by_attributes + _leading_factors(
            taken - by_attributes, settings.noise_multiple * noise
        )
        if closeness.any():
            most = np.abs(closeness).max()
            tree = linkage(squareform(most - closeness, checks=False), "average")
            cluster = fcluster(tree, (1 - 1e-9) * most, "distance")
            _, first, place = np.unique(cluster, return_index=True, return_inverse=True)
            nests[products] = products[first][place]
    return nests


def _leading_factors(matrix: Floats, least: float) -> Floats:
    """Keep the factors of a symmetric `matrix` whose eigenvalues reach `least`."""
    values, vectors = np.linalg.eigh(matrix)
    values[values < least] = 0
    return vectors * values @ vectors.T


def _pairs_by_category(
    history: History, shelf: Ints, share: Floats, residuals: Residuals, settings: RivalSettings
) -> Iterator[Pairs]:
    """Yield the pairs among each category's products with the most telling deals."""
    error, log_lift, weight = residuals
    product = history.codes["product"]
    share_lift = share * log_lift
    evidence = sum_by(product, weight * share_lift**2)
    row_of_product = np.zeros(len(evidence), np.intp)
    row_of_product[product] = np.arange(len(product))
    category = history.codes.get("category", np.zeros(len(product), np.int8))
    order = np.argsort(category, kind="stable")

    for rows in np.split(order, np.bincount(category).cumsum()[:-1]):
        members = np.unique(product[rows])
        members = members[evidence[members] > 1e-6 * evidence[members].max(initial=0)]
        members = np.sort(members[np.argsort(-evidence[members])[: settings.most_products]])
        if len(members) < _LEAST_PRODUCTS:
            continue
        rows = rows[np.isin(product[rows], members)]
        places = numbered(shelf[rows])[1], members.searchsorted(product[rows])
        taken, precision, noise = _cross_slopes(places, share_lift[rows], error[rows], weight[rows])
        likeness = _likeness(history, row_of_product[members])
        taken, likeness = (_standardised(matrix, precision) for matrix in (taken, likeness))
        yield Pairs(members, taken, likeness, noise)


def _cross_slopes(
    places: tuple[Ints, Ints], share_lift: Floats, error: Floats, weight: Floats
) -> tuple[Floats, Floats, float]:
    """Return what each pair takes from each other, its precision, and `Pairs.noise`.

    The rows stand at `places` in a table of (shelves by period, products). Each product's `error`
    is regressed on every product's `share_lift`, which is its share times its log lift.
    """
    shelf, product = places
    shape = shelf.max() + 1, product.max() + 1

    def table(values: Floats) -> Floats:
        cell = np.ravel_multi_index(places, shape)
        return sum_by(cell, values, shape[0] * shape[1]).reshape(shape)

    # With each weight taken as its shelf's times its product's, all share one Gram matrix.
    x = table(share_lift)
    shelf_weight = sum_by(shelf, weight)
    product_share = sum_by(product, weight) / shelf_weight.sum()
    gram = x.T * shelf_weight @ x
    inverse = np.linalg.inv(gram + 1e-3 * np.diag(np.diag(gram)) + 1e-12 * np.eye(len(gram)))
    # slopes[i, j] is what product i loses to j.
    slopes = -table(weight * error).T @ x @ inverse / product_share[:, None]
    error_variance = sum_by(product, (weight * error) ** 2) / product_share**2
    variance = np.outer(error_variance, np.diag(inverse)) + 1e-30

    # The truth is symmetric, so the differences from the transpose show the size of the noise.
    differences = (slopes - slopes.T) / np.sqrt(variance + variance.T)
    count = len(slopes)
    pairs = count * (count - 1) / 2
    scale = np.sqrt(np.sum(differences**2) / (2 * pairs)) * (1 + _NOISE_MARGIN / np.sqrt(pairs))
    variance *= scale**2 + 1e-30
    # Even noise ends at 2 sqrt(count). Uneven noise goes further, as that of the differences does.
    noise = max(2 * np.sqrt(count), np.linalg.norm(differences, 2) / (scale + 1e-15))

    precision = 1 / variance + 1 / variance.T
    symmetric = (slopes / variance + slopes.T / variance.T) / precision
    np.fill_diagonal(precision, 0)
    return symmetric, precision, float(noise)


def _likeness(history: History, rows: Ints) -> Floats:
    """Return minus the squared distance between the attributes of the products of some `rows`."""
    described = history.described.get("product")
    if described is None:
        return np.zeros((len(rows), len(rows)))
    features = described.features[described.row[rows]]
    products = (features @ features.T).toarray()
    return 2 * products - np.add.outer(np.diag(products), np.diag(products))


def _standardised(matrix: Floats, precision: Floats) -> Floats:
    return (matrix - np.average(matrix, weights=precision)) * np.sqrt(precision)
