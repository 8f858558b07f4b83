"""How soon a store will first take a product, learnt from what stores took after past origins.

    affinity = sum over signals of weight * signal, less a constant for each store
    adoption = 1 - exp(-exp(f(affinity) + c' store's features))

At each past origin the signals are fitted anew to the months before it. Two hazard regressions then
learn from the first purchases that followed. The first gives the weights. It has an intercept for
each store and origin, so it learns only the order within a list. The second turns that order into
the chance of a first sale within three months, with f increasing and piecewise linear. Its slope
depends on the store's features, since the top of a list means less where little is known.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dtrs_model.common.arrays import Bools, Floats, Ints, spans, sum_by
from dtrs_model.decisions.assortment.hazards import chance_of, fit_hazards
from dtrs_model.decisions.assortment.purchases import MONTHS_AHEAD, Purchases
from dtrs_model.decisions.assortment.signals import (
    HALF_LIFE,
    PAIR_SIGNALS,
    SIGNALS,
    PairSignals,
    Signals,
    SignalSettings,
)
from dtrs_model.panel.calendar import YEAR
from dtrs_model.tensor.ranking import best_columns, ranks_within

# The past origins, in months before the last, with the most useful first. The near ones show the
# present, though not a whole quarter of it. The last shows the same season.
ORIGINS = (MONTHS_AHEAD, 1, 2, 2 * MONTHS_AHEAD, YEAR)
# An origin needs this many months before it, or every purchase after it would be a first.
LEAST_MONTHS = 3
# Origins are used until their items add up to this. One of a large panel is evidence enough.
TUNING_ITEMS = 5_000_000
# At each origin, the stores are sampled down to this many pairs, and the pairs that were not taken
# to about so many rows. The weights need no more.
SAMPLED_PAIRS = 6_000_000
SAMPLED_ROWS = 80_000
# The pairs that are scored at once. It bounds the memory.
CHUNK_PAIRS = 1_000_000
# The length of the lists that are backtested. A store with more first purchases counts for no more.
TOP = 20
# A pair at this rank has half the weight, since only the top of a list is read. On validation
# months, 300 did a little better than 30, 100 or no such weighting.
HALF_WEIGHT_RANK = 300
# The ridge toward the prior coefficients: it takes some tens of first purchases to move them.
RIDGE = 15.0
# That of the adoption is weaker, since its prior is a guess at a scale and not only at an order.
ADOPTION_RIDGE = 2.0
# The prior of how much more a trend counts, for each month by which a span is short of a quarter.
SHORT_SPAN_PRIOR = 0.1
# f may bend at these quantiles of the affinity of what was taken. Its least slope keeps adoption in
# the order of affinity.
KNOT_QUANTILES = [0.05, 0.15, 0.35, 0.65, 0.9]
LEAST_SLOPE = 0.02
# A backtest of fewer lists is too much a matter of luck to overrule the model.
LEAST_LISTS = 10

# What tells how many new products a store will take, each with its prior coefficient.
STORE_FEATURES = {
    "firsts lately": 1.0,
    "sales": 0.0,
    "sales squared": 0.0,
    "regularity": 0.0,
    "idle": 0.0,
    "youth": 0.0,
}
BEST_SELLERS = np.array([float(name == "best-sellers") for name in SIGNALS])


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


@dataclass(frozen=True)
class Affinity:
    """The fitted model.

    Attributes:
        signals: Those of the last month.
        weights: (signals,) their weights. If the `backtest` was lost, those of `BEST_SELLERS`.
        knots, slopes: (knots,) and (stores, knots + 1), of f.
        store_effects: (stores,) the rest of the log hazard of all candidates together.
        backtest: None if the history is too short for one, or no store took anything new.
    """

    signals: Signals
    weights: Floats
    knots: Floats
    slopes: Floats
    store_effects: Floats
    backtest: Backtest | None

    @classmethod
    def learn(cls, purchases: Purchases, settings: SignalSettings, threads: int) -> "Affinity":
        """Learn the weights at past origins, test them, and fit the signals to all `purchases`."""
        is_used = np.array([name.split(",")[0] not in settings.without for name in SIGNALS])
        origins = [back for back in ORIGINS if purchases.months - back >= LEAST_MONTHS]
        origins = origins[: max(TUNING_ITEMS // len(purchases.sold), 1)]

        # Oldest first, so that the backtest can go by the origins whose outcomes it would have had.
        samples: dict[int, _Sample] = {}
        backtest = None
        for back in sorted(origins, reverse=True):
            origin = _Origin(purchases, back, settings, threads)
            samples[back] = origin.sample()
            if back == MONTHS_AHEAD:
                earlier = [sample for n, sample in samples.items() if n >= 2 * MONTHS_AHEAD]
                backtest = origin.backtest(_fit_weights(earlier, is_used))
            del origin

        weights = _fit_weights(list(samples.values()), is_used)
        if backtest and backtest.lost:
            weights = BEST_SELLERS
        # Only the near origins tell the present rate of first purchases.
        near = [sample for back, sample in samples.items() if back <= MONTHS_AHEAD]
        adoption = _fit_adoption(near, weights, _store_features(purchases))
        return cls(Signals(purchases, settings, threads), weights, *adoption, backtest)

    def chunks(self) -> list[Ints]:
        """Cut the stores into runs. A store is always scored in its run, and so rounded alike."""
        return _chunks(np.arange(len(self.store_effects)), self.signals)

    def of(self, stores: Ints) -> Floats:
        """Return (stores, products of the signals) the affinity, and -inf for no candidate.

        Over a store's candidates, exp(affinity) averages 1.
        """
        pairs = self.signals.of_pairs(stores)
        affinity = _weighted(self.signals, pairs, self.weights)
        # An outlying score must not overflow.
        affinity -= affinity.max(axis=1, keepdims=True, initial=-1e30)
        count = np.maximum(pairs.is_candidate.sum(axis=1, keepdims=True), 1)
        affinity -= np.log(np.exp(affinity).sum(axis=1, keepdims=True, dtype=float) / count + 1e-30)
        return affinity

    def adoption(self, store: Ints, affinity: Floats, candidates: Ints) -> Floats:
        """Return the chance of some pairs, from their store's number of `candidates`."""
        lift = (_pieces(affinity, self.knots) * self.slopes[store]).sum(axis=1)
        return chance_of(self.store_effects[store] + lift - np.log(candidates))


class _StoreFeatures(NamedTuple):
    """What tells how many new products the stores will take.

    Attributes:
        values: (all stores, features) the `STORE_FEATURES`, mostly as logarithms, less their means.
        level: The log of a store's mean number of first purchases a quarter, lately. It falls as a
            history grows, which no comparison between the stores of one origin can show.
    """

    values: Floats
    level: float


class _Sample(NamedTuple):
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
    stores: _StoreFeatures
    months: int


class _Origin:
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

    def sample(self) -> _Sample:
        """Draw every pair that was taken, and the others the more often the better they look."""
        signals = self._signals
        share = SAMPLED_ROWS / (len(self._stores) * len(signals.products))
        parts = []
        for stores in _chunks(self._stores, signals):
            pairs = signals.of_pairs(stores)
            taken = self._taken[stores].toarray()
            by_name = dict(zip(PAIR_SIGNALS, pairs.values, strict=True))
            # Each has a mean square of 1, so the chances average about `share`.
            looks = np.maximum(by_name["factors"] + by_name["item to item"], 0) / 2
            chance = np.where(taken, 1, np.minimum(share * (0.3 + looks**2), 1))
            is_drawn = self._random.random(chance.shape, np.float32) < chance
            row, column = np.nonzero(is_drawn & pairs.is_candidate)
            columns = [values[row, column] for values in pairs.values]
            design = np.column_stack([*columns, signals.of_products[column]])
            parts.append((stores[row], design, taken[row, column], 1.0 / chance[row, column]))
        store, design, was_taken, stands_for = map(np.concatenate, zip(*parts, strict=True))
        features = _store_features(signals.purchases)
        return _Sample(store, design, was_taken, stands_for, features, self._months)

    def backtest(self, weights: Floats) -> Backtest | None:
        """Score the lists of these `weights`, and best-sellers, in stores that took a candidate."""
        discount = 1 / np.log2(np.arange(2, TOP + 2))
        scores = []
        for stores in _chunks(self._stores, self._signals):
            pairs = self._signals.of_pairs(stores)
            taken = self._taken[stores].toarray() & pairs.is_candidate
            count = taken.sum(axis=1)
            ideal = discount.cumsum()[np.minimum(count, TOP) - 1]
            both = []
            for tried in (weights, BEST_SELLERS):
                row, column = best_columns(_weighted(self._signals, pairs, tried), TOP)
                gains = taken[row, column] * discount[ranks_within(row) - 1]
                both.append(sum_by(row, gains, len(stores)) / ideal)
            scores.append(np.column_stack(both)[count > 0])
        ndcg = np.vstack(scores)
        return Backtest(len(ndcg), *ndcg.mean(axis=0).tolist()) if len(ndcg) else None


def _chunks(stores: Ints, signals: Signals) -> list[Ints]:
    size = max(CHUNK_PAIRS // len(signals.products), 1)
    return [stores[run] for run in spans(len(stores), size)]


def _weighted(signals: Signals, pairs: PairSignals, weights: Floats) -> Floats:
    """Return (stores, products) the weighted sum of the signals, and -inf for no candidate."""
    of_pairs, of_products = np.split(weights, [len(PAIR_SIGNALS)])
    of_products = (signals.of_products @ of_products).astype(np.float32)
    total = np.where(pairs.is_candidate, of_products, np.float32(-np.inf))
    for weight, values in zip(of_pairs.tolist(), pairs.values, strict=True):
        total += weight * values
    return total


def _fit_weights(samples: list[_Sample], is_used: Bools) -> Floats:
    """Return the (signals,) weights that best order each store's candidates."""
    prior = np.array(list(SIGNALS.values())) * is_used
    parts = []
    lists = 0
    for sample in samples:
        takings = sum_by(sample.store, sample.taken)[sample.store]
        rows = np.flatnonzero(takings)
        rows = rows[np.lexsort((-sample.signals[rows] @ prior, sample.store[rows]))]
        stores, first, group = np.unique(sample.store[rows], return_index=True, return_inverse=True)
        stands_for = sample.stands_for[rows]
        before = stands_for.cumsum() - stands_for
        rank = before - before[first][group]
        weight = (
            stands_for * np.minimum(TOP / takings[rows], 1) / (1 + (rank / HALF_WEIGHT_RANK) ** 2)
        )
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


def _fit_adoption(
    samples: list[_Sample], weights: Floats, stores: _StoreFeatures
) -> tuple[Floats, Floats, Floats]:
    """Return the `knots`, `slopes` and `store_effects` of stores with these features.

    Without evidence, a store goes on taking as many new products as it did lately, and each
    candidate's share of them is in proportion to exp(affinity).
    """
    prior_effects = np.array(list(STORE_FEATURES.values()))
    parts = []
    for sample in samples:
        affinity = sample.signals @ weights
        count = sum_by(sample.store, sample.stands_for)[sample.store]
        total = sum_by(sample.store, sample.stands_for * np.exp(affinity))[sample.store]
        span = np.full(len(count), np.log(sample.months / MONTHS_AHEAD))
        offset = span + sample.stores.level - np.log(count)
        columns = (
            sample.stores.values[sample.store],
            span,
            offset,
            sample.taken,
            sample.stands_for,
        )
        parts.append((affinity - np.log(total / count), *columns))
    if not any(len(sample.store) for sample in samples):
        return (
            np.zeros(0),
            np.ones((len(stores.values), 1)),
            stores.level + stores.values @ prior_effects,
        )

    affinity, features, span, offset, taken, weight = map(np.concatenate, zip(*parts, strict=True))
    knots = np.quantile(affinity[taken] if taken.any() else affinity, KNOT_QUANTILES)
    pieces = _pieces(affinity, knots)
    is_upper = np.arange(len(knots) + 1) > len(knots) // 2
    tilts = (pieces @ is_upper)[:, None] * features
    # The span is a feature beside the offset, since the likeliest pairs are used up first.
    design = np.column_stack([pieces, tilts, features, span])
    prior = np.concatenate([np.ones(len(is_upper)), 0 * prior_effects, prior_effects, [0]])
    group = np.zeros(len(taken), int)
    fit, intercept = fit_hazards(design, taken, weight, offset, group, prior, ADOPTION_RIDGE)
    slopes, tilt, effects = np.split(fit[:-1], [len(is_upper), len(is_upper) + len(prior_effects)])
    slopes = slopes + np.outer(stores.values @ tilt, is_upper)
    return (
        knots,
        np.maximum(slopes, LEAST_SLOPE),
        intercept + stores.level + stores.values @ effects,
    )


def _pieces(affinity: Floats, knots: Floats) -> Floats:
    """Return (rows, knots + 1) how far each value goes from 0 along each piece of f."""
    lows = np.append(-np.inf, knots)
    highs = np.append(knots, np.inf)
    return np.clip(affinity[:, None], lows, highs) - np.clip(0, lows, highs)


def _store_features(purchases: Purchases) -> _StoreFeatures:
    sales = purchases.store_sales
    firsts = purchases.firsts_by_month("store")
    has_sale = sales > 0
    is_open = np.maximum.accumulate(has_sale[::-1])[::-1]
    # In a store's first month everything is new, which says nothing of its later pace.
    is_later = np.roll(is_open, -1, axis=0)
    is_later[-1] = False
    weights = 0.5 ** (np.arange(len(sales)) / HALF_LIFE)

    def per_quarter(counts: Floats, months: Bools) -> Floats:
        return MONTHS_AHEAD * (weights @ (counts * months)) / np.maximum(weights @ months, 1)

    size = np.log(per_quarter(sales, is_open) + 1)
    features = {
        "firsts lately": np.log(per_quarter(firsts, is_later) + 0.5),
        "sales": size,
        "sales squared": size**2 / 10,
        "regularity": np.log((weights @ has_sale + 0.5) / (weights @ is_open + 1)),
        "idle": np.log1p(has_sale.argmax(axis=0)),
        "youth": 1 / np.maximum(is_open.sum(axis=0), 1),
    }
    values = np.column_stack([features[name] for name in STORE_FEATURES])
    of_open_stores = values[is_open[0]]
    level = np.log(np.exp(features["firsts lately"][is_open[0]]).mean())
    return _StoreFeatures(values - of_open_stores.mean(axis=0), float(level))
