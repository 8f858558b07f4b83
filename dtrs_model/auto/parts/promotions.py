"""The effects of promotions in each category, store and product, and how strongly each responds.

A product that gains more than others from one promotion tends to from all. One slope on the
promotions' overall effects learns that from all of them, and carries it to those not yet tried.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.parts.baseline import OFFER, by_offer, effects_named
from dtrs_model.auto.parts.dynamic_fits import fit_products, fit_shared, locally_corrected
from dtrs_model.auto.parts.effects import (
    EXPOSURE,
    HALF_LIFE_MONTHS,
    Effect,
    EffectFit,
    Effects,
    spread_between,
)
from dtrs_model.auto.parts.part import Fit, Part
from dtrs_model.auto.weights import precision
from dtrs_model.common.arrays import CHUNK_ROWS, Floats, Ints, spans
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES, Layout
from dtrs_model.storage.schema import stored

# With fewer, a slope says no more than the effect of each product and promotion.
LEAST_PROMOTIONS = 3


@stored("responses", "effect", "centre", "slope", doubt="variance")
@dataclass(frozen=True)
class Responses(Part):
    """log ratio = slope * (effect - centre). Each array has a last entry for unseen members.

    Attributes:
        effect: Each promotion's overall log effect.
        centre, slope, variance: Each product's mean effect, its slope, and that slope's variance.
    """

    effect: Floats
    centre: Floats
    slope: Floats
    variance: Floats
    name, needs_history, turn = "response to promotions", False, 3

    @classmethod
    def learn(
        cls, history: History, effects: tuple[Effect, ...], expected: Floats
    ) -> "Responses | None":
        """Regress what `expected` leaves on the promotions' `effects`, within each product."""
        if (
            "promotion" not in history.codes
            or history.codes["promotion"].max() < LEAST_PROMOTIONS - 1
        ):
            return None
        effect = _effects(history, effects)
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

    def variance_between(self, rows: Rows, other: Ints) -> Floats:
        effects = self.effects(rows)
        return self._of_products(self.variance, rows) * (effects - effects[other]) ** 2

    def effects(self, rows: Rows) -> Floats:
        return self.effect[np.minimum(rows.codes["promotion"], len(self.effect) - 1)]

    @staticmethod
    def _of_products(values: Floats, rows: Rows) -> Floats:
        return values[np.minimum(rows.codes["product"], len(values) - 1)]


def fit_promotions(fit: Fit) -> Fit:
    """Judge promotions against each series' sales at the time, which a pilot fit supplies.

    Otherwise one that happened to run in a good year would take the credit for it.
    """
    history, broad = fit.history, effects_named(OFFER, fit.parts)
    if not (varied := [names for names in _groupings(fit.layout) if _varies(history, names)]):
        return fit
    pilot = locally_corrected(fit_products(fit_shared(fit)))
    if responses := Responses.learn(history, broad, pilot):
        ratio = history.each(responses.ratio)
        pilot *= ratio
        fit = fit.with_parts(np.multiply(fit.expected, ratio, out=ratio), responses)
    fine = EffectFit(history, varied)
    expected = fit.expected * (fine.sweep(pilot) / pilot)
    return fit.with_parts(expected, Effects(OFFER, broad + fine.effects, False))


def _groupings(layout: Layout) -> list[tuple[str, ...]]:
    offers = [mode for mode in layout.modes if mode not in SERIES]
    pairs = [(name, mode) for mode in offers for name in ("category", "product", "store")]
    return [*by_offer(layout), *pairs, ("product", EXPOSURE), *((*SERIES, m) for m in offers)]


def _varies(history: History, names: tuple[str, ...]) -> bool:
    """Whether the offer or exposure that ends `names` differs between rows."""
    return bool(np.ptp(history.exposure if names[-1] == EXPOSURE else history.codes[names[-1]]))


def _sums(history: History, effect: Floats, expected: Floats) -> tuple[Floats, float]:
    """Sum by product, a chunk of rows at a time, and return the variance of noise too.

    The sums are (3, 3, products): of the weight w, w times what is left, and w times recency,
    each times the effect to the powers 0 to 2.
    """
    recency, count = history.recency(HALF_LIFE_MONTHS), int(history.codes["product"].max()) + 1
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


def _effects(history: History, effects: tuple[Effect, ...]) -> Floats:
    promotion = history.codes["promotion"]
    effect = np.zeros(int(promotion.max()) + 2)
    for each in effects:
        if each.grouping.names in (("promotion",), ("promotion_group",)):
            (name,), code = each.grouping.names, np.full(len(effect), -1)
            code[promotion] = history.codes[name]
            effect += np.append(each.log_ratio, 0)[each.grouping.find({name: code})]
    return effect
