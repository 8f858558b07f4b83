"""A past origin: the signals as they then stood, and the first purchases that followed."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dtrs_model.common.arrays import Bools, Floats, Ints, sum_by
from dtrs_model.decisions.assortment.purchases import MONTHS_AHEAD, Purchases
from dtrs_model.decisions.assortment.signals import (
    BEST_SELLERS,
    PAIR_SIGNALS,
    Signals,
    SignalSettings,
)
from dtrs_model.decisions.assortment.store_features import StoreFeatures, store_features
from dtrs_model.tensor.ranking import best_columns, ranks_within

# At each origin, the stores are sampled down to this many pairs, and the pairs that were not taken
# to about so many rows. The weights need no more.
SAMPLED_PAIRS = 6_000_000
SAMPLED_ROWS = 80_000
# The length of the lists that are backtested. A store with more first purchases counts for no more.
TOP = 20
# A pair at this rank has half the weight, since only the top of a list is read. On validation
# months, 300 did a little better than 30, 100 or no such weighting.
HALF_WEIGHT_RANK = 300
# A backtest of fewer lists is too much a matter of luck to overrule the model.
LEAST_LISTS = 10


class Backtest(NamedTuple):
    """The mean NDCG of so many stores' `lists`, as made a quarter ago, and that of best-sellers."""

    lists: int
    ndcg: float
    best_sellers_ndcg: float

    @property
    def lost(self) -> bool:
        return self.lists >= LEAST_LISTS and self.ndcg < self.best_sellers_ndcg

    def __str__(self) -> str:
        scores = (
            f"On the last three months' first purchases in {self.lists:,} store(s), the lists had "
            f"an NDCG of {self.ndcg:.3f}, and best-sellers {self.best_sellers_ndcg:.3f}."
        )
        return f"{scores} So best-sellers are recommended." if self.lost else scores


class Sample(NamedTuple):
    """Candidates at a past origin, sorted by store.

    Attributes:
        store: (rows,) each one's.
        signals: (rows, signals).
        taken: (rows,) whether it first sold in the `months` that followed.
        stands_for: (rows,) the number of pairs, which is 1 over its chance of being drawn.
    """

    store: Ints
    signals: Floats
    taken: Bools
    stands_for: Floats
    stores: StoreFeatures
    months: int

    def top_weights(self, score: Floats) -> Floats:
        """Return (rows,) `stands_for`, lessened where a row's `score` ranks low in its store."""
        order = np.lexsort((-score, self.store))
        store = self.store[order]
        ahead = self.stands_for[order].cumsum() - self.stands_for[order]
        rank = np.empty(len(order))
        rank[order] = ahead - ahead[np.searchsorted(store, store)]
        return self.stands_for / (1 + (rank / HALF_WEIGHT_RANK) ** 2)


class PastOrigin:
    """The signals as they stood `back` months ago, and what some stores then took."""

    def __init__(
        self, purchases: Purchases, back: int, settings: SignalSettings, threads: int
    ) -> None:
        self._signals = Signals(purchases.before(back), settings, threads)
        self._months = min(back, MONTHS_AHEAD)
        self._random = np.random.default_rng(settings.seed)
        first = purchases.first_sale
        taken = purchases.only((first < back) & (first >= back - self._months))
        pairs = (taken.codes["store"], taken.codes["product"])
        matrix = sparse.csr_array((np.ones(len(taken.sold), bool), pairs), purchases.shape)
        self._taken = matrix[:, self._signals.products]
        stores = np.unique(self._signals.purchases.codes["store"])
        most = SAMPLED_PAIRS // len(self._signals.products)
        self._stores = np.sort(self._random.permutation(stores)[:most])

    def sample(self) -> Sample:
        """Draw every pair that was taken, and the others the more often the better they look."""
        signals = self._signals
        share = SAMPLED_ROWS / (len(self._stores) * len(signals.products))
        parts = []
        for stores in signals.chunks(self._stores):
            pairs = signals.of_pairs(stores)
            taken = self._taken[stores].toarray()
            by_name = dict(zip(PAIR_SIGNALS, pairs.values, strict=True))
            # Each has a mean square of 1, so the chances average about `share`.
            promise = np.maximum(by_name["factors"] + by_name["item to item"], 0) / 2
            chance = np.where(taken, 1, np.minimum(share * (0.3 + promise**2), 1))
            is_drawn = self._random.random(chance.shape, np.float32) < chance
            row, column = np.nonzero(is_drawn & pairs.is_candidate)
            columns = [values[row, column] for values in pairs.values]
            design = np.column_stack([*columns, signals.of_products[column]])
            parts.append((stores[row], design, taken[row, column], 1.0 / chance[row, column]))
        store, design, was_taken, stands_for = map(np.concatenate, zip(*parts, strict=True))
        features = store_features(signals.purchases)
        return Sample(store, design, was_taken, stands_for, features, self._months)

    def backtest(self, weights: Floats) -> Backtest | None:
        """Score the lists of these `weights`, and best-sellers, in stores that took a candidate."""
        discount = 1 / np.log2(np.arange(2, TOP + 2))
        scores = []
        for stores in self._signals.chunks(self._stores):
            pairs = self._signals.of_pairs(stores)
            taken = self._taken[stores].toarray() & pairs.is_candidate
            count = taken.sum(axis=1)
            ideal = discount.cumsum()[np.minimum(count, TOP) - 1]
            both = []
            for tried in (weights, BEST_SELLERS):
                row, column = best_columns(self._signals.weighted(pairs, tried), TOP)
                gains = taken[row, column] * discount[ranks_within(row) - 1]
                both.append(sum_by(row, gains, len(stores)) / ideal)
            scores.append(np.column_stack(both)[count > 0])
        ndcg = np.vstack(scores)
        return Backtest(len(ndcg), *ndcg.mean(axis=0).tolist()) if len(ndcg) else None
