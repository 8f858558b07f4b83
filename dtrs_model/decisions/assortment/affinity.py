"""How soon a store will first take a product, learnt from what stores took after past origins.

    affinity = sum over signals of weight * signal, less a constant for each store

At each past origin the signals are fitted anew to the months before it. A hazard regression then
learns the weights from the first purchases that followed. It has an intercept for each store and
origin, so it learns only the order within a list. `adoption.py` turns that order into chances.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.common.arrays import Bools, Floats, Ints, sum_by
from dtrs_model.common.workers import on_threads
from dtrs_model.decisions.assortment.adoption import Adoption
from dtrs_model.decisions.assortment.hazards import fit_hazards
from dtrs_model.decisions.assortment.origins import TOP, Backtest, PastOrigin, Sample
from dtrs_model.decisions.assortment.purchases import MONTHS_AHEAD, Purchases
from dtrs_model.decisions.assortment.signals import BEST_SELLERS, SIGNALS, Signals, SignalSettings
from dtrs_model.decisions.assortment.store_features import store_features
from dtrs_model.panel.calendar import YEAR

# The past origins, in months before the last, with the most useful first. The near ones show the
# present, though not a whole quarter of it. The last shows the same season.
ORIGINS = (MONTHS_AHEAD, 1, 2, 2 * MONTHS_AHEAD, YEAR)
# An origin needs this many months before it, or nearly every purchase after it would be a first.
LEAST_MONTHS = 2
# Origins are used until their items add up to this. One of a large panel is evidence enough.
TUNING_ITEMS = 5_000_000
# The ridge toward the prior coefficients: it takes some tens of first purchases to move them.
RIDGE = 15.0
# Best-sellers have a weight of 1 where nothing has sold, and of a half after this many months of
# sales, over all items. On small samples of three real panels, lists lost to them without this.
HALF_WEIGHT_SALES = 300
# The prior of how much more a trend counts, for each month by which a span is short of a quarter.
SHORT_SPAN_PRIOR = 0.1


@dataclass(frozen=True)
class Affinity:
    """The fitted model.

    Attributes:
        signals: Those of the last month.
        weights: (signals,) their weights. If the `backtest` was lost, those of `BEST_SELLERS`.
        adoption: What turns affinity into a chance.
        backtest: None if the history is too short for one, or no store took anything new.
    """

    signals: Signals
    weights: Floats
    adoption: Adoption
    backtest: Backtest | None

    @classmethod
    def learn(cls, purchases: Purchases, settings: SignalSettings, threads: int) -> "Affinity":
        """Learn the weights at past origins, test them, and fit the signals to all `purchases`."""
        is_used = np.array([name.split(",")[0] not in settings.without for name in SIGNALS])
        is_used &= BEST_SELLERS == 0
        origins = [back for back in ORIGINS if purchases.months - back >= LEAST_MONTHS]
        origins = origins[: max(TUNING_ITEMS // len(purchases.sold), 1)]
        origins.sort(reverse=True)

        def looked_back(back: int) -> tuple[Sample, PastOrigin | None]:
            """Only the origin of the backtest is kept, since its signals are large."""
            origin = PastOrigin(purchases, back, settings, max(threads // len(origins), 1))
            return origin.sample(), origin if back == MONTHS_AHEAD else None

        samples: dict[int, Sample] = {}
        backtest = None
        # Oldest first, so that the backtest can go by the origins whose outcomes it would have had.
        results = on_threads(looked_back, origins, threads)
        for back, (sample, origin) in zip(origins, results, strict=True):
            samples[back] = sample
            if origin:
                earlier = [sample for n, sample in samples.items() if n >= 2 * MONTHS_AHEAD]
                lean = _lean_to_best_sellers(purchases.before(back))
                backtest = origin.backtest(_fit_weights(earlier, is_used) + lean)

        weights = _fit_weights(list(samples.values()), is_used) + _lean_to_best_sellers(purchases)
        if backtest and backtest.lost:
            weights = BEST_SELLERS
        # Only the near origins tell the present rate of first purchases.
        near = [sample for back, sample in samples.items() if back <= MONTHS_AHEAD]
        adoption = Adoption.learn(near, weights, store_features(purchases))
        return cls(Signals(purchases, settings, threads), weights, adoption, backtest)

    def of(self, stores: Ints) -> Floats:
        """Return (stores, products of the signals) the affinity, and -inf for no candidate.

        Over a store's candidates, exp(affinity) averages 1.
        """
        pairs = self.signals.of_pairs(stores)
        affinity = self.signals.weighted(pairs, self.weights)
        # An outlying score must not overflow.
        affinity -= affinity.max(axis=1, keepdims=True, initial=-1e30)
        count = np.maximum(pairs.is_candidate.sum(axis=1, keepdims=True), 1)
        affinity -= np.log(np.exp(affinity).sum(axis=1, keepdims=True, dtype=float) / count + 1e-30)
        return affinity


def _lean_to_best_sellers(purchases: Purchases) -> Floats:
    """Return (signals,) weights for the best-sellers, since a few purchases show no tastes."""
    sales = int(np.bitwise_count(purchases.sold).sum())
    return BEST_SELLERS * HALF_WEIGHT_SALES / (HALF_WEIGHT_SALES + sales)


def _fit_weights(samples: list[Sample], is_used: Bools) -> Floats:
    """Return the (signals,) weights that best order each store's candidates."""
    prior = np.array(list(SIGNALS.values())) * is_used
    parts = []
    lists = 0
    for sample in samples:
        store_firsts = sum_by(sample.store, sample.taken)[sample.store]
        rows = np.flatnonzero(store_firsts)
        stores, group = np.unique(sample.store[rows], return_inverse=True)
        weight = sample.top_weights(sample.signals @ prior)[rows]
        weight *= np.minimum(TOP / store_firsts[rows], 1)
        design = sample.signals[rows] * is_used
        # A trend holds better for a month than for a quarter. What a near origin owes to its short
        # span goes into a term of its own, which the lists then do without.
        short_span = (MONTHS_AHEAD - sample.months) * design[:, list(SIGNALS).index("trend")]
        design = np.column_stack([design, short_span])
        parts.append((design, sample.taken[rows], weight, lists + group))
        lists += len(stores)
    if not lists:
        return prior
    design, taken, weight, group = map(np.concatenate, zip(*parts, strict=True))
    prior = np.append(prior, SHORT_SPAN_PRIOR)
    # With this offset, an intercept of 0 is a list of the usual rate.
    offset = np.log((weight @ taken) / (weight @ np.exp(design @ prior)))
    return fit_hazards(design, taken, weight, offset, group, prior, RIDGE)[0][:-1]
