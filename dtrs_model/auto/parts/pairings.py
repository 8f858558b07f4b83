"""New pairings: a known product in a known store that has not sold it.

It is expected to do as the product now does in other stores. But stores list first what suits
them, so that is corrected by how the history's own late pairings sold.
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
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored


@stored("pairings", "log_ratio", known="seen_series")
@dataclass(frozen=True)
class Pairings(Part):
    """ratio = exp(log_ratio[product]) outside the `seen_series`, and 1 in them.

    `log_ratio` has a last entry of 0, for new products.
    """

    seen_series: Grouping
    log_ratio: Floats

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
        total = sum_by(product, np.exp(static) * level, len(stores))
        log_ratio = np.log((total + 1e-9) / (stores + 1e-9))
        # What few stores show may be peculiar to them, but only up to a point.
        peculiar = np.clip(log_ratio, -settings.largest_store_effect, settings.largest_store_effect)
        log_ratio -= peculiar * (1 - credibility(stores, settings.prior_stores))
        log_ratio[stores > 0] += late_effect
        return cls(local.grouping, log_ratio.astype(np.float32))

    def ratio(self, rows: Rows) -> Floats:
        product = np.minimum(rows.codes["product"], len(self.log_ratio) - 1)
        is_new = self.seen_series.find(rows.codes) == UNSEEN
        return np.exp(self.log_ratio[product] * is_new)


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
    if not is_late.any():
        return 0.0

    first_year_end = np.where(is_late, first_period + calendar.span(YEAR), 0)
    in_first_year = history.period < first_year_end.repeat(np.diff(starts, append=len(history)))
    sold = np.add.reduceat(history.units * in_first_year, starts)
    forecast = np.add.reduceat(expected * in_first_year, starts) / np.exp(static)
    log_ratio = np.log(sold.sum() / forecast.sum() + settings.ratio_offset)
    count = effective_sample_size(forecast)
    return float(log_ratio * credibility(count, settings.prior_pairings))
