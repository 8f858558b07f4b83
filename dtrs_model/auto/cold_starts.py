"""The mean rate of a store or product that has never sold, from the recent sales of its peers.

Evidence is counted in products or stores, not in rows: one best-seller is one case, however many
stores sell it.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dtrs_model.auto.attribute_effects import AttributeEffects, fit_attribute_effects
from dtrs_model.auto.parts.effects import Backfitter, Effect, effect_ratio
from dtrs_model.auto.settings import AutoSettings
from dtrs_model.auto.settings.newcomers import ColdStartSettings
from dtrs_model.auto.shrinkage import between_variance, credibility, shrunken_alone
from dtrs_model.auto.weights import effective_sample_size
from dtrs_model.common.arrays import Floats, Ints, gather, sum_by
from dtrs_model.features.prices import BAND_WIDTH, PRICE_BAND
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import STANDARD_MODES
from dtrs_model.storage.schema import stored

# For each thing that can be new, the groupings whose effects still apply. So does the effect of a
# label: a new product's category, or a new store's market.
PEER_GROUPINGS = {
    ("product",): [("store",), ("store", "category")],
    ("store",): [("category",), ("product",), ("market", "product")],
    ("store", "product"): [("market",), ("market", "category")],
}
# A log price counts as at most this far from the usual, so the slope is not carried to extremes.
LARGEST_PRICE_GAP = 1.0
# Further than any two log prices lie apart.
NO_END = 100.0


@stored("price_slope", "labels", "usual", "slope", "ends")
@dataclass(frozen=True)
class PriceSlope:
    """ratio = exp(slope * (log price - usual)), with the `usual` log price of the row's label.

    Dear products often sell as well as cheap ones, since they are also better. That says nothing of
    a price that no peer asks. Beyond the (2, labels) `ends` of their log prices, the slope is at
    least as steep as -1, which keeps the revenue level. Files before format 7 have no ends.
    """

    labels: Grouping
    usual: Floats
    slope: float
    ends: Floats | None = None

    def ratio(self, rows: Rows) -> Floats:
        band = rows.covariates[PRICE_BAND]
        label = self.labels.find(rows.codes)
        gap = np.clip(BAND_WIDTH * band - self.usual[label], -LARGEST_PRICE_GAP, LARGEST_PRICE_GAP)
        has_both = (band != UNSEEN) & (label != UNSEEN)
        log_ratio = self.slope * gap
        if self.ends is not None:
            beyond = BAND_WIDTH * band - np.clip(BAND_WIDTH * band, *self.ends[:, label])
            log_ratio -= max(1 + self.slope, 0) * np.maximum(beyond, -LARGEST_PRICE_GAP)
        return np.exp(log_ratio * has_both)


@stored("cold_start", "new", "rate", "effects", "by_price", "launch", "by_attributes")
@dataclass(frozen=True)
class ColdStart:
    """ratio = launch * rate * effects * by_price * by_attributes.

    It stands in place of every part that needs a history.

    Attributes:
        new: The modes in which a row is new: its store, its product, or both.
        rate: The peers' mean rate of sale.
        effects: Those of the `PEER_GROUPINGS`, and of the label.
        launch: How the history's launches sold in their first year, against like peers.
        by_attributes: For each of the `new` modes that has attributes, what those say.
    """

    new: tuple[str, ...]
    rate: float
    effects: tuple[Effect, ...]
    by_price: PriceSlope | None = None
    launch: float = 1.0
    by_attributes: tuple[AttributeEffects, ...] = ()

    def ratio(self, rows: Rows) -> Floats:
        ratio = self.launch * self.rate * effect_ratio(self.effects, rows)
        for effects in self.by_attributes:
            ratio = ratio * effects.ratio(rows)
        return ratio * self.by_price.ratio(rows) if self.by_price else ratio


def fit_cold_starts(
    history: History, common: Floats, settings: AutoSettings
) -> tuple[ColdStart, ...]:
    """Fit one for a new product, one for a new store, and one for both."""
    product, store, both = (
        fit_cold_start(new, history, common, settings) for new in PEER_GROUPINGS
    )
    return product, store, replace(both, by_attributes=both.by_attributes + store.by_attributes)


def fit_cold_start(
    new: tuple[str, ...], history: History, common: Floats, auto_settings: AutoSettings
) -> ColdStart:
    """Fit the forecast of rows that are `new` in some modes, to the last year of `history`.

    `common` is, for each row of `history`, the product of the parts that need no history.
    """
    settings = auto_settings.cold_starts
    mode = new[-1]
    in_last_year = history.within(YEAR)
    recent = history[in_last_year]
    recent_common = common[in_last_year]
    if not recent.units.any():
        return ColdStart(new, 0.0, ())

    # Each peer has an effect of its own meanwhile, so that its size is not taken for a store's.
    backfitter = Backfitter(recent, [(mode,), *PEER_GROUPINGS[new]], auto_settings)
    by_row = float(recent.units.sum() / recent_common.sum()) * recent_common
    for rough in (True, False, False):
        by_row = backfitter.sweep(by_row, rough)
    _, peer = backfitter.groupings[0]
    effects = backfitter.effects[1:]

    # From here on, arrays are by peer. Its size is what it sold, over what was expected without it.
    recency = recent.recency(settings.half_life_months)
    sold = sum_by(peer, recency * recent.units)
    expected = sum_by(
        peer, recency * recent_common * recent.map_chunks(partial(effect_ratio, effects))
    )
    last_row = np.empty(len(sold), int)
    last_row[peer] = np.arange(len(peer))
    peers = recent[last_row]
    labels, label = Grouping.of(peers.codes, list({STANDARD_MODES[mode]} & set(peers.codes)))

    by_price = None
    if mode == "product" and PRICE_BAND in peers.covariates:
        by_price = _fit_price_slope(peers, labels, label, sold, expected, settings)
        expected = expected * by_price.ratio(peers)
    by_attributes: tuple[AttributeEffects, ...] = ()
    left_out = np.ones(int(history.codes[mode].max()) + 1)
    if mode in peers.described:
        log_size = _log_size(sold, expected, settings)
        rows = (recent, peer, peers, by_row, recent_common)
        if fit := fit_attribute_effects(mode, *rows, log_size, expected, auto_settings.attributes):
            by_attributes = (fit[0],)
            expected = expected * fit[1]
            left_out[peers.codes[mode]] = fit[1]
    rate, label_ratios = _label_rates(label, sold, expected, settings)
    effects = (*effects, Effect(labels, np.log(label_ratios)))
    cold_start = ColdStart(new, rate, effects, by_price)

    expected = expected * rate * label_ratios[label]
    peer_variance = float(np.sum((sold - expected) ** 2) / (expected @ expected))
    if by_attributes:
        # Past launches are peers too. Each is judged by what the others' attributes said of it.
        common = common * gather(left_out, history.codes[mode], np.float32)
    launch = _launch_ratio(cold_start, history, common, peer_variance, settings)
    return replace(cold_start, launch=launch, by_attributes=by_attributes)


def _launch_ratio(
    cold_start: ColdStart,
    history: History,
    common: Floats,
    peer_variance: float,
    settings: ColdStartSettings,
) -> float:
    """Estimate the ratio of newcomers' sales in their first year to their `cold_start` forecast.

    It is that of past launches, shrunk on the log scale: to exactly 1 unless it is significant.
    `peer_variance` is the variance of one peer's sales over its forecast.
    """
    calendar = history.calendar
    member = history.codes[cold_start.new[-1]]
    first = np.full(int(member.max()) + 1, history.origin, history.period.dtype)
    np.minimum.at(first, member, history.period)
    was_launched = first >= history.period.min() + calendar.span(settings.launch_after_months)
    first_year_end = np.where(was_launched, first + calendar.span(YEAR), 0)
    young = np.flatnonzero(history.period < gather(first_year_end, member))
    if not len(young):
        return 1.0
    young = young[:: len(young) // settings.sample_rows + 1]

    forecast = sum_by(member[young], common[young] * cold_start.ratio(history[young]))
    effect = np.log(history.units[young].sum() / forecast.sum() + settings.lowest_ratio)
    cohort_variance = settings.cohort_sd**2
    variance = (peer_variance + cohort_variance) / effective_sample_size(forecast) + cohort_variance
    return float(np.exp(shrunken_alone(effect, variance, settings.clear_errors)))


def _fit_price_slope(
    peers: Rows,
    labels: Grouping,
    label: Ints,
    sold: Floats,
    expected: Floats,
    settings: ColdStartSettings,
) -> PriceSlope:
    """Regress the peers' log size y on their log price x, within labels, under a normal prior.

        slope = n * mean(x y) / (n * mean(x**2) + mean(y**2) / prior variance)

    Here n is the degrees of freedom, and x and y are centred on their label's mean.
    """
    log_price = BAND_WIDTH * peers.covariates[PRICE_BAND]
    log_size = _log_size(sold, expected, settings)
    is_usable = peers.planned(PRICE_BAND) & (sold > 0)
    weight = expected * is_usable + 1e-12 * expected
    usual_price = sum_by(label, weight * log_price) / sum_by(label, weight)
    usual_size = sum_by(label, weight * log_size) / sum_by(label, weight)
    x = np.clip(log_price - usual_price[label], -LARGEST_PRICE_GAP, LARGEST_PRICE_GAP)
    y = log_size - usual_size[label]

    n = max(effective_sample_size(weight) - len(labels), 0)
    ridge = np.average(y**2, weights=weight) / settings.price_slope_sd**2 + 1e-9
    slope = n * np.average(x * y, weights=weight) / (n * np.average(x**2, weights=weight) + ridge)
    ends = np.array([usual_price, usual_price])
    np.minimum.at(ends[0], label[is_usable], log_price[is_usable])
    np.maximum.at(ends[1], label[is_usable], log_price[is_usable])
    # Few peers show less of the range than there is, and none show nothing.
    count = sum_by(label, is_usable)
    margin = np.where(count > 0, settings.price_margin / np.maximum(count, 1), NO_END)
    return PriceSlope(labels, usual_price, float(slope), ends + np.outer([-1, 1], margin))


def _log_size(sold: Floats, expected: Floats, settings: ColdStartSettings) -> Floats:
    return np.log(sold / expected + settings.size_offset * sold.sum() / expected.sum())


def _label_rates(
    label: Ints, sold: Floats, expected: Floats, settings: ColdStartSettings
) -> tuple[float, Floats]:
    """Return the overall rate, and each label's ratio to it by Buhlmann's credibility.

    For a label of n peers, on the log scale:

        ratio = (its rate / the overall rate) ** Z,     Z = n / (n + within / between)

    where `within` and `between` are the variances of log size within and between labels. The
    overall rate is then scaled, so that forecasting each peer from the others gives their total.
    """
    label_sold = sum_by(label, sold)
    label_expected = sum_by(label, expected)
    label_squares = sum_by(label, expected**2)
    count = label_expected**2 / label_squares

    log_size = _log_size(sold, expected, settings)
    mean = sum_by(label, expected * log_size) / label_expected
    variance = sum_by(label, expected * (log_size - mean[label]) ** 2) / label_expected
    within = (count @ variance + settings.prior_within) / (np.sum(count - 1) + 1)
    between = between_variance((mean - np.average(mean, weights=count)) ** 2, within / count)
    prior_peers = within / (between + settings.least_between * within)
    overall = float(sold.sum() / expected.sum())

    def shrunken_rates(sold: Floats, expected: Floats, squares: Floats) -> Floats:
        peers = expected**2 / (squares + 1e-30)
        raw_ratio = np.maximum(sold / (expected + 1e-30) / overall, settings.lowest_ratio)
        return overall * raw_ratio ** credibility(peers, prior_peers)

    if len(sold) < settings.least_peers:
        return overall, np.ones(len(count))
    from_others = shrunken_rates(
        np.maximum(label_sold[label] - sold, 0),
        np.maximum(label_expected[label] - expected, 0),
        np.maximum(label_squares[label] - expected**2, 0),
    )
    is_alone = np.bincount(label)[label] == 1
    from_others = np.where(is_alone, overall, from_others)
    rate = overall * float(sold.sum() / (expected @ from_others))
    return rate, shrunken_rates(label_sold, label_expected, label_squares) / overall
