"""The mean rate of a store or product that has never sold, from the recent sales of its peers.

Evidence is counted in products or stores, not in rows: one best-seller is one case, however many
stores sell it.
"""

from dataclasses import dataclass, replace

import numpy as np

from dtrs_model.auto.parts.effects import Effect, EffectFit, effect_ratio, spread_between
from dtrs_model.auto.weights import effective_count
from dtrs_model.common.arrays import Floats, Ints, gather, sum_by
from dtrs_model.features.prices import BAND_WIDTH, PRICE_BAND
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import STANDARD_MODES
from dtrs_model.storage.schema import stored

# By what is new, the groupings that are still known. The label of the last new mode is known too.
PEERS = {
    ("product",): [("store",), ("store", "category")],
    ("store",): [("category",), ("product",), ("market", "product")],
    ("store", "product"): [("market",), ("market", "category")],
}
# The prior spread of the slope of log size on log price, and how far a price counts from the usual.
SLOPE_SPREAD, FURTHEST = 1.0, 1.0
# Labels differ by at least this share of the variance within them, whatever a few of them show.
LEAST_BETWEEN = 0.1
# What is first seen this long after the history starts was launched in it.
SETTLED_MONTHS = 3
# One year's launches differ from another's by this much on a log scale, however many they are.
COHORTS = 0.2
HALF_LIFE_MONTHS = 4
SAMPLE_ROWS = 500_000


@stored("price_slope", "labels", "usual", "slope")
@dataclass(frozen=True)
class PriceSlope:
    """Size goes as price to the power `slope`, against the `usual` log price of each label."""

    labels: Grouping
    usual: Floats
    slope: float

    def ratio(self, rows: Rows) -> Floats:
        band, label = rows.covariates[PRICE_BAND], self.labels.find(rows.codes)
        apart = np.clip(BAND_WIDTH * band - self.usual[label], -FURTHEST, FURTHEST)
        return np.exp(self.slope * apart * ((band != UNSEEN) & (label != UNSEEN)))


@stored("cold_start", "new", "rate", "effects", "by_price", "launch")
@dataclass(frozen=True)
class ColdStart:
    """Effects without the modes in `new`. They multiply the season and promotion effects.

    `launch` is how the history's launches sold in their first year, against like peers.
    """

    new: tuple[str, ...]
    rate: float
    effects: tuple[Effect, ...]
    by_price: PriceSlope | None = None
    launch: float = 1.0

    def ratio(self, rows: Rows) -> Floats:
        ratio = self.launch * self.rate * effect_ratio(self.effects, rows)
        return ratio * self.by_price.ratio(rows) if self.by_price else ratio


def fit_cold_start(new: tuple[str, ...], history: History, shared: Floats) -> ColdStart:
    """Fit to `history`, in whose rows exposure, season and promotion alone would give `shared`."""
    recent, mode = history.within(YEAR), new[-1]
    peers, plain = history[recent], shared[recent]
    if not peers.units.any():
        return ColdStart(new, 0.0, ())
    # Each peer has an effect of its own meanwhile, so that its size is not taken for a store's.
    fit = EffectFit(peers, [(mode,), *PEERS[new]])
    expected = float(peers.units.sum() / plain.sum()) * plain
    for rough in (True, False, False):
        expected = fit.sweep(expected, rough)
    (_, member), effects = fit.groupings[0], fit.effects[1:]
    weight = peers.recency(HALF_LIFE_MONTHS)
    due = sum_by(member, weight * plain * peers.each(lambda rows: effect_ratio(effects, rows)))
    sold, row = sum_by(member, weight * peers.units), np.empty(len(due), int)
    row[member] = np.arange(len(member))
    members = peers[row]
    labels, label = Grouping.of(members.codes, list({STANDARD_MODES[mode]} & set(peers.codes)))
    by_price = None
    if mode == "product" and PRICE_BAND in members.covariates:
        by_price = _price_slope(members, labels, label, sold, due)
        due = due * by_price.ratio(members)
    rate, ratios = _label_rates(label, sold, due)
    found = ColdStart(new, rate, (*effects, Effect(labels, np.log(ratios))), by_price)
    due = due * rate * ratios[label]
    scatter = float(np.sum((sold - due) ** 2) / (due @ due))
    return replace(found, launch=_launch(found, history, shared, scatter))


def _launch(cold_start: ColdStart, history: History, shared: Floats, scatter: float) -> float:
    """Return how launches differed from the rest, as far as that is clear of two standard errors.

    `scatter` is the variance of one peer's sales over its forecast.
    """
    calendar, member = history.calendar, history.codes[cold_start.new[-1]]
    first = np.full(int(member.max()) + 1, history.origin, history.period.dtype)
    np.minimum.at(first, member, history.period)
    late = first >= history.period.min() + calendar.span(SETTLED_MONTHS)
    young = np.flatnonzero(history.period < gather(late * (first + calendar.span(YEAR)), member))
    if not len(young):
        return 1.0
    young = young[:: len(young) // SAMPLE_ROWS + 1]
    due = sum_by(member[young], shared[young] * cold_start.ratio(history[young]))
    effect = np.log(history.units[young].sum() / due.sum() + 1e-3)
    error = (scatter + COHORTS**2) / effective_count(due) + COHORTS**2
    return float(np.exp(effect * (1 - 4 * error / max(effect**2, 4 * error))))


def _price_slope(
    members: Rows, labels: Grouping, label: Ints, sold: Floats, due: Floats
) -> PriceSlope:
    """Regress log size on log price within labels, and shrink the slope by its standard error."""
    price = BAND_WIDTH * members.covariates[PRICE_BAND]
    weight = due * (members.planned(PRICE_BAND) & (sold > 0)) + 1e-12 * due
    usual, level = (
        sum_by(label, weight * each) / sum_by(label, weight)
        for each in (price, _log_size(sold, due))
    )
    x = np.clip(price - usual[label], -FURTHEST, FURTHEST)
    y = _log_size(sold, due) - level[label]
    spread, freedom = (
        np.average(x**2, weights=weight),
        max(effective_count(weight) - len(labels), 0),
    )
    noise = np.average(y**2, weights=weight) / SLOPE_SPREAD**2 + 1e-9
    slope = freedom * np.average(x * y, weights=weight) / (freedom * spread + noise)
    return PriceSlope(labels, usual, float(slope))


def _log_size(sold: Floats, due: Floats) -> Floats:
    return np.log(sold / due + 0.05 * sold.sum() / due.sum())


def _label_rates(label: Ints, sold: Floats, due: Floats) -> tuple[float, Floats]:
    """Return the overall rate and each label's ratio to it, by Buhlmann's credibility.

    The rate is such that forecasting each peer from all the others gives their true total.
    """
    sums = [sum_by(label, each) for each in (sold, due, due**2)]
    size = _log_size(sold, due)
    count, mean = sums[1] ** 2 / sums[2], sum_by(label, due * size) / sums[1]
    squares = sum_by(label, due * (size - mean[label]) ** 2) / sums[1]
    within = (count @ squares + 0.1) / (np.sum(count - 1) + 1)
    between = spread_between((mean - np.average(mean, weights=count)) ** 2, within / count)
    prior = within / (between + LEAST_BETWEEN * within)
    overall = float(sold.sum() / due.sum())

    def rates(sold: Floats, due: Floats, squares: Floats) -> Floats:
        count = due**2 / (squares + 1e-30)
        own = np.maximum(sold / (due + 1e-30) / overall, 1e-3)
        return overall * own ** (count / (count + prior))

    if len(sold) < 3:
        return overall, np.ones(len(count))
    others = [np.maximum(a[label] - b, 0) for a, b in zip(sums, (sold, due, due**2), strict=True)]
    alone = np.bincount(label)[label] == 1
    left_out = np.where(alone, overall, rates(*others))
    return overall * float(sold.sum() / (due @ left_out)), rates(*sums) / overall
