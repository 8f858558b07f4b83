"""The chance that a store takes a product within three months, from the pair's affinity.

    adoption = 1 - exp(-hazard),     log(hazard) = f(affinity) + c' features - log(candidates)

Here f is increasing and piecewise linear. Its upper slopes depend on the store's features too,
since the top of a list means less where little is known.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.decisions.assortment.hazards import chance_of, fit_hazards
from dtrs_model.decisions.assortment.origins import Sample
from dtrs_model.decisions.assortment.purchases import MONTHS_AHEAD
from dtrs_model.decisions.assortment.store_features import STORE_FEATURES, StoreFeatures

# The ridge toward the prior is weak, since that is a guess at a scale and not only at an order.
RIDGE = 2.0
# f may bend at these quantiles of the affinity of what was taken. Its least slope keeps adoption in
# the order of affinity.
KNOT_QUANTILES = [0.05, 0.15, 0.35, 0.65, 0.9]
LEAST_SLOPE = 0.02


@dataclass(frozen=True)
class Adoption:
    """The fitted regression.

    Attributes:
        knots, slopes: (knots,) and (stores, knots + 1), of f.
        store_effects: (stores,) the rest of the log hazard of all candidates together.
    """

    knots: Floats
    slopes: Floats
    store_effects: Floats

    @classmethod
    def learn(cls, samples: list[Sample], weights: Floats, stores: StoreFeatures) -> Self:
        """Fit to `samples` under the signals' `weights`, for `stores` as they are now.

        Without evidence, a store goes on taking as many new products as it did lately, and each
        candidate's share of them is in proportion to exp(affinity).
        """
        prior_effects = np.array(list(STORE_FEATURES.values()))
        parts = [_columns(sample, weights) for sample in samples if len(sample.store)]
        if not parts:
            ones = np.ones((len(stores.values), 1))
            return cls(np.zeros(0), ones, stores.level + stores.values @ prior_effects)

        columns = map(np.concatenate, zip(*parts, strict=True))
        affinity, features, span, offset, taken, weight = columns
        knots = np.quantile(affinity[taken] if taken.any() else affinity, KNOT_QUANTILES)
        pieces = _pieces(affinity, knots)
        is_upper = np.arange(len(knots) + 1) > len(knots) // 2
        tilts = (pieces @ is_upper)[:, None] * features
        # The span is a feature beside the offset, since the likeliest pairs are used up first.
        design = np.column_stack([pieces, tilts, features, span])
        prior = np.concatenate([np.ones(len(is_upper)), 0 * prior_effects, prior_effects, [0]])
        group = np.zeros(len(taken), int)
        fit, intercept = fit_hazards(design, taken, weight, offset, group, prior, RIDGE)

        slopes, of_stores = np.split(fit[:-1], [len(is_upper)])
        tilt, effects = np.split(of_stores, 2)
        slopes = np.maximum(slopes + np.outer(stores.values @ tilt, is_upper), LEAST_SLOPE)
        return cls(knots, slopes, intercept + stores.level + stores.values @ effects)

    def of(self, store: Ints, affinity: Floats, candidates: Ints) -> Floats:
        """Return the chance of some pairs, from their store's number of `candidates`."""
        lift = (_pieces(affinity, self.knots) * self.slopes[store]).sum(axis=1)
        return chance_of(self.store_effects[store] + lift - np.log(candidates))


def _columns(sample: Sample, weights: Floats) -> tuple[np.ndarray, ...]:
    """Return the rows' affinity, features, log span, offset, outcome and weight."""
    score = sample.signals @ weights
    candidates = sum_by(sample.store, sample.stands_for)[sample.store]
    total = sum_by(sample.store, sample.stands_for * np.exp(score))[sample.store]
    affinity = score - np.log(total / candidates)
    span = np.full(len(score), np.log(sample.months / MONTHS_AHEAD))
    offset = span + sample.stores.level - np.log(candidates)
    features = sample.stores.values[sample.store]
    return affinity, features, span, offset, sample.taken, sample.top_weights(score)


def _pieces(affinity: Floats, knots: Floats) -> Floats:
    """Return (rows, knots + 1) how far each value goes from 0 along each piece of f."""
    lows = np.append(-np.inf, knots)
    highs = np.append(knots, np.inf)
    return np.clip(affinity[:, None], lows, highs) - np.clip(0, lows, highs)
