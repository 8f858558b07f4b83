"""The effects of promotions in each category, store and product, and how strongly each responds.

A product that gains more than others from one promotion tends to from all. One slope on the
promotions' overall effects learns that from all of them, and carries it to those not yet tried.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.parts.baseline import OFFER, effects_named, offer_groupings
from dtrs_model.auto.parts.dynamic_fits import (
    fit_product_dynamics,
    fit_shared_dynamics,
    locally_corrected,
)
from dtrs_model.auto.parts.effects import EXPOSURE, Backfitter, Effect, Effects
from dtrs_model.auto.parts.part import Fit, Part
from dtrs_model.auto.settings.effects import Weighting
from dtrs_model.auto.shrinkage import between_variance, credibility
from dtrs_model.auto.weights import precision
from dtrs_model.common.arrays import CHUNK_ROWS, Floats, Ints, spans
from dtrs_model.panel.grouping import UNSEEN, look_up
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES, Layout
from dtrs_model.storage.schema import stored

# On the log scale. A slope may be carried to a promotion far stronger than any that it came from.
LARGEST_RESPONSE = 1


@stored("responses", "effect", "centre", "slope", doubt="variance")
@dataclass(frozen=True)
class Responses(Part):
    """log ratio = slope[product] * (effect[promotion] - centre[product]).

    Each array has a last entry for unseen members.

    Attributes:
        effect: Each promotion's overall log effect.
        centre: The mean of that over each product's rows.
        slope, variance: Each product's slope, and its posterior variance.
    """

    effect: Floats
    centre: Floats
    slope: Floats
    variance: Floats

    name = "response to promotions"
    needs_history = False
    order = 3

    @classmethod
    def learn(
        cls, history: History, effects: tuple[Effect, ...], expected: Floats, weighting: Weighting
    ) -> "Responses | None":
        """Regress y = units / `expected` - 1 on the promotion's effect x, within each product.

        The slopes are shrunk toward 0. Return None if x varies within no product.
        """
        effect = _overall_effects(history, effects)
        sums, dispersion = _sums_by_product(history, effect, expected, weighting)
        (w, wx, wxx), (wy, wxy, _), (wr, wrx, wrxx) = sums
        centre = wx / (w + 1e-30)
        x_squares = wxx - centre * wx
        varies = x_squares > 1e-6 * wxx
        if not varies.any():
            return None
        x_squares = np.where(varies, x_squares, 1)
        raw_slope = (wxy - centre * wy) / x_squares
        # A sandwich estimate, since the weights hold recency as well as precision.
        score_variance = dispersion * np.abs(wrxx - 2 * centre * wrx + centre**2 * wr)
        error_variance = score_variance / x_squares**2 + 1e-12
        between = between_variance(raw_slope[varies] ** 2, error_variance[varies])
        weight = varies * credibility(between, error_variance)
        return cls(
            effect,
            centre=np.append(centre, 0),
            slope=np.append(weight * raw_slope, 0),
            variance=np.append(between * (1 - weight), between),
        )

    def ratio(self, rows: Rows) -> Floats:
        product = rows.codes["product"]
        x = look_up(self.effect, rows.codes["promotion"]) - look_up(self.centre, product)
        log_ratio = look_up(self.slope, product) * x
        return np.exp(np.clip(log_ratio, -LARGEST_RESPONSE, LARGEST_RESPONSE))

    def variance_between(self, rows: Rows, other: Ints) -> Floats:
        effect = look_up(self.effect, rows.codes["promotion"])
        return look_up(self.variance, rows.codes["product"]) * (effect - effect[other]) ** 2


def fit_promotions(fit: Fit) -> Fit:
    """Add `Responses`, and finer effects to the baseline's of the offer.

    Promotions are judged against each series' sales at the time, which a pilot fit of the dynamic
    effects supplies. Otherwise one that happened to run in a good year would take the credit.
    """
    history = fit.history
    groupings = [names for names in _groupings(fit.layout) if _varies(history, names[-1])]
    if not groupings:
        return fit
    broad_effects = effects_named(OFFER, fit.parts)
    pilot = locally_corrected(fit_product_dynamics(fit_shared_dynamics(fit)))

    promotions = history.codes["promotion"].max() + 1 if "promotion" in history.codes else 0
    if fit.settings.uses("responses") and promotions >= fit.settings.effects.least_promotions:
        responses = Responses.learn(history, broad_effects, pilot, fit.settings.weighting)
        if responses:
            ratio = history.map_chunks(responses.ratio)
            pilot *= ratio
            fit = fit.with_parts(responses, expected=np.multiply(fit.expected, ratio, out=ratio))

    backfitter = Backfitter(history, groupings, fit.settings)
    expected = fit.expected * (backfitter.sweep(pilot) / pilot)
    offer = Effects(OFFER, broad_effects + backfitter.effects, needs_history=False)
    return fit.with_parts(offer, expected=expected)


def _groupings(layout: Layout) -> list[tuple[str, ...]]:
    """Return groupings from coarse to fine. Each ends in a column of the offer, or the exposure."""
    modes = [mode for mode in layout.modes if mode not in SERIES]
    pairs = [(name, mode) for mode in modes for name in ("category", "product", "store")]
    by_series = [(*SERIES, mode) for mode in modes]
    return [*offer_groupings(layout), *pairs, ("product", EXPOSURE), *by_series]


def _varies(history: History, column: str) -> bool:
    return bool(np.ptp(history.exposure if column == EXPOSURE else history.codes[column]))


def _sums_by_product(
    history: History, effect: Floats, expected: Floats, weighting: Weighting
) -> tuple[Floats, float]:
    """Return (3, 3, products) sums, and the variance of y at a precision of 1.

    With recency r and a weight w that includes it, the sums are of w, w y and w r, each times 1, x
    and x**2. Rows are read a chunk at a time, to spare memory.
    """
    recency = history.recency(weighting.half_life_months)
    products = int(history.codes["product"].max()) + 1
    sums = np.zeros((3, 3, products))
    squares = 0.0
    # A chunk must be long beside the sums that it adds to.
    for chunk in spans(len(history), max(CHUNK_ROWS, 4 * products)):
        rows = history[chunk]
        product = rows.codes["product"].astype(np.intp)
        x = effect[rows.codes["promotion"]]
        y = rows.units / expected[chunk] - 1
        r = recency[chunk]
        w = (precision(expected[chunk], rows.exposure, weighting.volume_power) * r).astype(float)
        squares += float(w @ y**2)
        for number, term in enumerate((w, w * y, w * r)):
            for power in range(3):
                sums[number, power] += np.bincount(product, term * x**power, products)
    return sums, squares / float(recency.sum(dtype=float))


def _overall_effects(history: History, effects: tuple[Effect, ...]) -> Floats:
    """Return each promotion's log effect plus its group's, and a last 0 for unseen promotions."""
    promotion = history.codes["promotion"]
    overall = np.zeros(int(promotion.max()) + 2)
    for effect in effects:
        if effect.grouping.names in (("promotion",), ("promotion_group",)):
            (name,) = effect.grouping.names
            code = np.full(len(overall), UNSEEN)
            code[promotion] = history.codes[name]
            overall += np.append(effect.log_ratio, 0)[effect.grouping.find({name: code})]
    return overall
