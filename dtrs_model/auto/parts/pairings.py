"""New pairings: a known product in a known store that has not sold it.

It is expected to do as the product now does in other stores, and as the store does with its other
products. But stores list first what suits them, so that is corrected by how the history's own late
pairings sold.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.log_scale import from_log_scale
from dtrs_model.auto.parts.dynamic_effects import DynamicEffect
from dtrs_model.auto.parts.part import Part
from dtrs_model.auto.settings.newcomers import PairingSettings
from dtrs_model.auto.shrinkage import credibility
from dtrs_model.auto.state_space.filter import FIRST_SEASON
from dtrs_model.auto.weights import effective_sample_size
from dtrs_model.common.arrays import Floats, run_starts, sum_by
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import UNSEEN, Grouping, look_up
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored


@stored("pairings", "log_ratio", "store_log_ratio", known="seen_series")
@dataclass(frozen=True)
class Pairings(Part):
    """ratio = exp(log_ratio[product] + store_log_ratio[store]), but 1 in the `seen_series`.

    Both have a last entry of 0, for new members. Files before format 7 have nothing for stores.
    """

    seen_series: Grouping
    log_ratio: Floats
    store_log_ratio: Floats | None

    name = "the product in other stores"
    needs_history = True
    by_series = True

    @classmethod
    def learn(
        cls, local: DynamicEffect, static: Floats, late_effect: float, settings: PairingSettings
    ) -> "Pairings":
        """Average over each product's stores their `static` log effects and `local` levels."""
        product = local.grouping.codes()["product"]
        level = from_log_scale(local.states[:, :FIRST_SEASON].sum(axis=1), local.offset)
        stores = sum_by(product, count=product.max() + 2)
        ratio = np.exp(static) * level
        total = sum_by(product, ratio, len(stores))
        log_ratio = np.log((total + 1e-9) / (stores + 1e-9))
        store_log_ratio = _store_effects(local.grouping, ratio, settings)
        # What few stores show may be peculiar to them, but only up to a point.
        peculiar = np.clip(log_ratio, -settings.largest_store_effect, settings.largest_store_effect)
        log_ratio -= peculiar * (1 - credibility(stores, settings.prior_stores))
        log_ratio[stores > 0] += late_effect
        return cls(local.grouping, log_ratio.astype(np.float32), store_log_ratio)

    def ratio(self, rows: Rows) -> Floats:
        is_new = self.seen_series.find(rows.codes) == UNSEEN
        log_ratio = look_up(self.log_ratio, rows.codes["product"])
        if self.store_log_ratio is not None:
            log_ratio = log_ratio + look_up(self.store_log_ratio, rows.codes["store"])
        return np.exp(log_ratio * is_new)


def _store_effects(series: Grouping, ratio: Floats, settings: PairingSettings) -> Floats:
    """Return how far each store's series stand above the same products elsewhere, as a logarithm.

    The store's own effect should have taken that up. But one odd product, such as a large seasonal
    one, can pull it aside, and then all the store's other series make up for it.
    """
    codes = series.codes()
    store = codes["store"]
    product = codes["product"]
    others = sum_by(product)[product] - 1
    elsewhere = (sum_by(product, ratio)[product] - ratio) / np.maximum(others, 1)
    count = store.max() + 2
    gap = np.log((np.abs(ratio) + 1e-9) / (np.abs(elsewhere) + 1e-9))
    is_compared = (others > 0) & (np.abs(gap) < settings.largest_gap)
    gap = (gap - gap @ is_compared / max(is_compared.sum(), 1)) * is_compared
    compared = sum_by(store, is_compared, count)
    mean = sum_by(store, gap, count) / np.maximum(compared, 1)
    squares = sum_by(store, (gap - mean[store]) ** 2 * is_compared, count)
    variance = (squares + settings.prior_gap**2) / np.maximum(compared, 1) ** 2
    return (mean * mean**2 / (mean**2 + settings.clear_errors**2 * variance)).astype(np.float32)


def late_pairing_effect(
    history: History, expected: Floats, static: Floats, settings: PairingSettings
) -> float:
    """Return the shrunken log ratio of late pairings' first year to what was expected of them.

    That is `expected` without each series' `static` log effect, which a new pairing lacks.
    """
    calendar = history.calendar
    starts = run_starts([history.codes[mode] for mode in SERIES])
    first_period = history.period[starts]
    is_late = np.ones(len(starts), bool)
    for mode in SERIES:
        member = history.codes[mode][starts]
        earliest = np.full(int(member.max()) + 1, history.origin, first_period.dtype)
        np.minimum.at(earliest, member, first_period)
        is_late &= first_period >= earliest[member] + calendar.span(settings.late_months)
    # Rows of zeros, or of a return, are no listing.
    is_late &= np.add.reduceat(history.units, starts) > 0
    if not is_late.any():
        return 0.0

    first_year_end = np.where(is_late, first_period + calendar.span(YEAR), 0)
    in_first_year = history.period < first_year_end.repeat(np.diff(starts, append=len(history)))
    sold = np.add.reduceat(history.units * in_first_year, starts)
    forecast = np.add.reduceat(expected * in_first_year, starts) / np.exp(static)
    log_ratio = np.log(sold.sum() / forecast.sum() + settings.ratio_offset)
    count = effective_sample_size(forecast)
    return float(log_ratio * credibility(count, settings.prior_pairings))
