"""How strongly each product responds to promotions.

A product that gains more than others from one promotion tends to from all. One slope on the
promotions' overall effects learns that from all of them, and carries it to those not yet tried.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.arrays import Floats, gather, sum_by
from dtrs_model.auto.levels import HALF_LIFE, Level, precision, spread_between
from dtrs_model.panel.history import History, Rows

# With fewer, a slope says no more than the level of each product and promotion.
LEAST_PROMOTIONS = 3


@dataclass(frozen=True)
class Responses:
    """log ratio = slope * (effect - centre). Each array has a last entry for unseen members.

    Attributes:
        effect: Each promotion's overall log effect.
        centre, slope, doubt: Each product's mean effect, its slope, and that slope's variance.
    """

    effect: Floats
    centre: Floats
    slope: Floats
    doubt: Floats

    @classmethod
    def learn(
        cls, history: History, levels: tuple[Level, ...], expected: Floats
    ) -> "Responses | None":
        """Regress what `expected` leaves on the effects in `levels`, within each product."""
        if (
            "promotion" not in history.codes
            or history.codes["promotion"].max() < LEAST_PROMOTIONS - 1
        ):
            return None
        product, promotion = history.codes["product"], history.codes["promotion"]
        effect = _effects(history, levels)
        recency = history.recency(HALF_LIFE)
        weight, left = precision(expected, history.exposure) * recency, history.units / expected - 1
        noise = float(np.sum(weight * left**2, dtype=float) / recency.sum(dtype=float))
        pull = gather(effect, promotion, np.float32)
        centre = sum_by(product, weight * pull) / (sum_by(product, weight) + 1e-30)
        pull -= gather(centre, product, np.float32)
        weight *= pull
        square = sum_by(product, weight * pull)
        if not (varied := square > 1e-6 * square.max()).any():
            return None
        square = np.where(varied, square, 1)
        own = sum_by(product, weight * left) / square
        error = noise * sum_by(product, weight * pull * recency) / square**2 + 1e-12
        spread = spread_between(own[varied] ** 2, error[varied])
        trust = varied * spread / (spread + error)
        ends = ((centre, 0), (trust * own, 0), (spread * (1 - trust), spread))
        return cls(effect, *(np.append(*pair) for pair in ends))

    def ratio(self, rows: Rows) -> Floats:
        pull = self.effects(rows) - self._of_products(self.centre, rows)
        return np.exp(np.clip(self._of_products(self.slope, rows) * pull, -1, 1))

    def variance(self, rows: Rows, gap: Floats) -> Floats:
        """Return the variance of the log ratio between two promotions, `gap` apart in effect."""
        return self._of_products(self.doubt, rows) * gap**2

    def effects(self, rows: Rows) -> Floats:
        return self.effect[np.minimum(rows.codes["promotion"], len(self.effect) - 1)]

    @staticmethod
    def _of_products(values: Floats, rows: Rows) -> Floats:
        return values[np.minimum(rows.codes["product"], len(values) - 1)]


def _effects(history: History, levels: tuple[Level, ...]) -> Floats:
    promotion = history.codes["promotion"]
    effect = np.zeros(int(promotion.max()) + 2)
    for level in levels:
        if level.grouping.names in (("promotion",), ("promotion_group",)):
            (name,), code = level.grouping.names, np.full(len(effect), -1)
            code[promotion] = history.codes[name]
            effect += np.append(level.effect, 0)[level.grouping.find({name: code})]
    return effect
