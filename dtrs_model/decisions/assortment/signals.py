"""What speaks for a product in a store that has not had it, as known at one origin.

Some signals belong to the pair: the scores of the implicit DTRS and of EASE, and the
store's leaning to the product's category. The rest describe the product alone. `affinity.py` weighs
them. A *damped* score is its inverse hyperbolic sine, which grows like a logarithm.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dtrs_model.common.arrays import Bools, Floats, Ints, spans, sum_by
from dtrs_model.decisions.assortment.item_to_item import ItemToItem
from dtrs_model.decisions.assortment.purchases import MONTHS_AHEAD, Purchases
from dtrs_model.panel.calendar import YEAR
from dtrs_model.solver.fit import SolverSettings
from dtrs_model.solver.implicit import CONFIDENCE, Events, solve_implicit

# The next three were chosen on validation months of three real panels, where the NDCG was level
# around each. Half-lives of 2 to 12 months did alike.
HALF_LIFE = 4
RANK = 64
PENALTY = 9.0
# Twice as many gained 2% for the factors alone, at twice the time.
ITERATIONS = 10
# The half-life of the list of best-sellers, against which recommendations are tested.
BEST_SELLER_HALF_LIFE = 3
# Added to both counts of a ratio, so that a sale or two make no trend. Set by judgement.
PSEUDO_COUNT = 2.0
TREND_COUNT = 5.0
# Months count toward a season by a bell curve of this width, around the coming quarter a year ago.
# So a history of under a year still has some: its first months lie just after that quarter.
SEASON_SD = 2.0
# Only the most widely sold products are modelled: as many as make this number of pairs with the
# stores, but at least so many. That keeps EASE to a matrix of a few thousand rows.
MOST_PAIRS = 30_000_000
LEAST_PRODUCTS = 5_000
# The pairs that are scored at once. It bounds the memory.
CHUNK_PAIRS = 1_000_000

# Each signal, with its weight where a history has no first purchases to learn from. Those are
# rounded from fits to validation months of three real panels. A name's kind ends at its comma.
PAIR_SIGNALS = {
    "factors": 0.1,
    "factors, damped": 0.6,
    "item to item": 0.25,
    "item to item, damped": 0.4,
    "category": 0.2,
    # A store that has been idle comes back less for what goes with its old range.
    "pauses, item to item": -0.2,
    "pauses, trend": 0.0,
}
PRODUCT_SIGNALS = {
    # Its weight is not learnt, since that did harm. It counts where the other signals know little.
    "best-sellers": 0.0,
    "trend": 0.3,
    "season": 0.5,
    "new buyers": 0.0,
}
SIGNALS = PAIR_SIGNALS | PRODUCT_SIGNALS
# The weights that list the best-sellers.
BEST_SELLERS = np.array([float(name == "best-sellers") for name in SIGNALS])


@dataclass(frozen=True)
class SignalSettings:
    """`without` names what an ablation leaves out: "subgroups", or a kind of signal."""

    seed: int = 0
    without: tuple[str, ...] = ()


class PairSignals(NamedTuple):
    """For some stores, (stores, products) arrays: of each pair signal, and of the candidates."""

    values: list[Floats]
    is_candidate: Bools


def modelled_products(purchases: Purchases) -> Ints:
    """Return the codes of the products that get signals, in order."""
    popularity = sum_by(purchases.codes["product"], purchases.faded(HALF_LIFE), purchases.shape[1])
    most = max(MOST_PAIRS // purchases.shape[0], LEAST_PRODUCTS)
    widest = np.argsort(-popularity, kind="stable")[:most]
    return np.sort(widest[popularity[widest] > 0])


class Signals:
    """The signals at the last month of some `purchases`.

    Attributes:
        products: The codes of the `modelled_products`. Columns of all arrays are in their order.
        bought: Sparse (stores, products): the root of each item's faded months with a sale.
        product_factors: (products, rank) those of the implicit DTRS.
        of_products: (products, signals) the `PRODUCT_SIGNALS`.
    """

    def __init__(self, purchases: Purchases, settings: SignalSettings, threads: int) -> None:
        self.purchases = purchases
        self.products = modelled_products(purchases)
        column_of = np.full(purchases.shape[1], -1, np.int32)
        column_of[self.products] = np.arange(len(self.products))
        items = purchases.only(column_of[purchases.codes["product"]] >= 0)
        store = items.codes["store"]
        column = column_of[items.codes["product"]]
        strength = np.sqrt(items.faded(HALF_LIFE)).astype(np.float32)
        shape = (purchases.shape[0], len(self.products))
        self.bought = sparse.csr_array((strength, (store, column)), shape)
        self._category = purchases.category_of[self.products]

        self._item_to_item = ItemToItem(self.bought)
        months_idle = (purchases.store_sales > 0).argmax(axis=0)
        self._pause = np.log1p(months_idle).astype(np.float32)
        self._store_factors, self.product_factors = self._fit_factors(settings, threads)
        self._by_category = sparse.csr_array(
            (strength, (store, items.codes["category"])), (shape[0], self._category.max() + 1)
        )
        self._category_share = self._by_category.sum(axis=0) / strength.sum()
        self.of_products = _product_signals(purchases)[self.products]

    def chunks(self, stores: Ints) -> list[Ints]:
        """Cut some `stores` into the runs that are scored at once."""
        size = max(CHUNK_PAIRS // len(self.products), 1)
        return [stores[run] for run in spans(len(stores), size)]

    def of_pairs(self, stores: Ints) -> PairSignals:
        """Return the `PAIR_SIGNALS` of some stores. A candidate is on sale, and new there."""
        is_candidate = np.tile(self.purchases.on_sale[self.products] > 0, (len(stores), 1))
        is_candidate[self.bought[stores].nonzero()] = False
        count = np.maximum(is_candidate.sum(axis=1), 1).astype(np.float32)

        def scaled(scores: Floats) -> Floats:
            """Stores differ widely in the size of their scores, but not in what a top one means."""
            scores *= is_candidate
            scores /= np.sqrt(np.einsum("ij,ij->i", scores, scores) / count)[:, None] + 1e-9
            return scores

        factors = scaled(self._store_factors[stores] @ self.product_factors.T)
        item_to_item = scaled(self._item_to_item.scores(stores))
        damped = np.arcsinh(item_to_item)
        bought = self._by_category[stores].toarray()
        expected = np.outer(bought.sum(axis=1), self._category_share)
        pause = self._pause[stores, None]
        trend = self.of_products[:, list(PRODUCT_SIGNALS).index("trend")].astype(np.float32)
        signals = {
            "factors": factors,
            "factors, damped": np.arcsinh(factors),
            "item to item": item_to_item,
            "item to item, damped": damped,
            "category": _log_ratio(bought, expected).astype(np.float32)[:, self._category],
            "pauses, item to item": pause * damped,
            "pauses, trend": pause * trend,
        }
        return PairSignals([signals[name] for name in PAIR_SIGNALS], is_candidate)

    def weighted(self, pairs: PairSignals, weights: Floats) -> Floats:
        """Return (stores, products) the weighted sum of all signals, and -inf for no candidate."""
        of_pairs, of_products = np.split(weights, [len(PAIR_SIGNALS)])
        of_products = (self.of_products @ of_products).astype(np.float32)
        total = np.where(pairs.is_candidate, of_products, np.float32(-np.inf))
        for weight, values in zip(of_pairs.tolist(), pairs.values, strict=True):
            total += weight * values
        return total

    def _fit_factors(self, settings: SignalSettings, threads: int) -> tuple[Floats, Floats]:
        """Return the factors of the stores and of the products.

        Each item is one event, whose weight fades with its age. Trends within the factors earned
        nothing beside the products' own trends, so all events fall in a single period.
        """
        bought = self.bought.tocoo()
        groups = (self.purchases.market_of, self._category)
        if "subgroups" in settings.without:
            groups = (0 * groups[0], 0 * groups[1])
        events = Events(
            members=bought.coords,
            period=np.zeros(bought.nnz, np.int32),
            weight=CONFIDENCE * bought.data,
            groups=groups,
            period_weight=np.ones(1),
            basis=np.zeros((1, 1)),
        )
        solver_settings = SolverSettings(RANK, PENALTY, max_iter=ITERATIONS, seed=settings.seed)
        stores, products = solve_implicit(events, solver_settings, threads).factors
        return stores, products


def _product_signals(purchases: Purchases) -> Floats:
    """Return (all products, signals) the `PRODUCT_SIGNALS`, as logarithms."""
    sales = purchases.product_sales
    ages = np.arange(len(sales))
    monthly = sales.sum(axis=1, keepdims=True)
    # Months are scaled to one size, so that a busy month is no product's trend.
    scaled = sales * monthly.sum() / np.count_nonzero(monthly) / np.maximum(monthly, 1)
    is_launched = np.maximum.accumulate(sales[::-1] > 0)[::-1] & (monthly > 0)

    # The trend is the last month against the faded history that the pair signals see.
    weights = 0.5 ** (ages / HALF_LIFE) * (monthly[:, 0] > 0)
    as_modelled = np.average(scaled, axis=0, weights=weights)

    # The season is the coming quarter a year ago, against the quarter before it, or else the mean.
    distance = ages - (YEAR - (MONTHS_AHEAD + 1) / 2)
    closeness = np.exp(-0.5 * (distance / SEASON_SD) ** 2) * (ages >= YEAR / 2) * (ages < YEAR)
    before = slice(YEAR, YEAR + MONTHS_AHEAD)
    usual = np.where(
        is_launched[YEAR],
        scaled[before].sum(axis=0) / np.maximum(is_launched[before].sum(axis=0), 1),
        scaled.sum(axis=0) / np.maximum(is_launched.sum(axis=0), 1),
    )
    # First purchases in the last month, scaled so that they would be its sales if all were alike.
    firsts = purchases.firsts_by_month("product")[0]
    new_buyers = firsts * scaled[0].sum() / max(firsts.sum(), 1)
    signals = {
        "best-sellers": np.log(0.5 ** (ages / BEST_SELLER_HALF_LIFE) @ sales + PSEUDO_COUNT),
        "trend": _log_ratio(scaled[0], as_modelled, TREND_COUNT),
        "season": _log_ratio(closeness @ scaled, closeness @ is_launched * usual),
        "new buyers": _log_ratio(new_buyers, scaled[0], TREND_COUNT),
    }
    return np.column_stack([signals[name] for name in PRODUCT_SIGNALS])


def _log_ratio(numerator: Floats, denominator: Floats, added: float = PSEUDO_COUNT) -> Floats:
    return np.log((numerator + added) / (denominator + added))
