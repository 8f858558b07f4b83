"""How strongly each product responds to promotions.

A product that gains more than others from one promotion tends to from all. One slope on the
promotions' overall effects learns that from all of them, and carries it to those not yet tried.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.levels import HALF_LIFE, Level, precision, spread_between
from dtrs_model.common.arrays import CHUNK_ROWS, Floats, spans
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
        effect = _effects(history, levels)
        sums, noise = _sums(history, effect, expected)
        (w, wx, wxx), (wy, wxy, _), (r, rx, rxx) = sums
        centre = wx / (w + 1e-30)
        square = wxx - centre * wx
        if not (varied := square > 1e-6 * wxx).any():
            return None
        square = np.where(varied, square, 1)
        own = (wxy - centre * wy) / square
        error = noise * np.abs(rxx - 2 * centre * rx + centre**2 * r) / square**2 + 1e-12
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


def _sums(history: History, effect: Floats, expected: Floats) -> tuple[Floats, float]:
    """Sum by product, a chunk of rows at a time, and return the variance of noise too.

    The sums are (3, 3, products): of the weight w, w times what is left, and w times recency,
    each times the effect to the powers 0 to 2.
    """
    recency, count = history.recency(HALF_LIFE), int(history.codes["product"].max()) + 1
    sums, squares = np.zeros((3, 3, count)), 0.0
    for chunk in spans(len(history), max(CHUNK_ROWS, 4 * count)):
        rows = history[chunk]
        product, x = rows.codes["product"].astype(np.intp), effect[rows.codes["promotion"]]
        weight = (precision(expected[chunk], rows.exposure) * recency[chunk]).astype(float)
        left = rows.units / expected[chunk] - 1
        squares += float(weight @ left**2)
        for n, values in enumerate((weight, weight * left, weight * recency[chunk])):
            for power in range(3):
                sums[n, power] += np.bincount(product, values * x**power, count)
    return sums, squares / float(recency.sum(dtype=float))


def _effects(history: History, levels: tuple[Level, ...]) -> Floats:
    promotion = history.codes["promotion"]
    effect = np.zeros(int(promotion.max()) + 2)
    for level in levels:
        if level.grouping.names in (("promotion",), ("promotion_group",)):
            (name,), code = level.grouping.names, np.full(len(effect), -1)
            code[promotion] = history.codes[name]
            effect += np.append(level.effect, 0)[level.grouping.find({name: code})]
    return effect
