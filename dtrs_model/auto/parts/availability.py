"""The chance that a series whose history ends in a run of zeros will be on sale again.

It comes from how long the history's other runs lasted, and leans on the general odds of
`features/activity.py` where those are few.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.parts.part import Part
from dtrs_model.auto.set_aside import BEFORE_LAUNCH, BY_HAND, OUT_OF_STOCK, RETURNS, SPIKE, SetAside
from dtrs_model.auto.shrinkage import shrunken_mean
from dtrs_model.common.arrays import Floats, Ints, run_starts
from dtrs_model.features.activity import chance_active
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored

# The general odds count as this many of the history's runs, so that a handful cannot decide.
PRIOR_RUNS = 10
# Forecasts are of demand, so an item that is back within this time counts as on sale throughout.
# Likewise, a stock-out that `in_stock` reports is no sign of an end until it has lasted as long.
GRACE_MONTHS = 3
# Quantiles divide the forecast by the chance, so it must not be zero.
LEAST_CHANCE = 0.001


@stored(
    "availability",
    *("series", "prior", "origin"),
    silence="run_length",
    lasting="survival",
    reaching="at_risk",
)
@dataclass(frozen=True)
class Availability(Part):
    """For a series n periods into a run of zeros, and a row h periods ahead:

        ratio = 1 - survival[n + h] / survival[n], shrunk toward `prior` by at_risk[n]

    Attributes:
        series: Those that were in such a run at `origin`.
        run_length: (series,) n, or 0 for a reported stock-out, which has only its `prior`.
        prior: (series,) the chance by the general odds.
        survival: The share of the history's runs that last n periods or more (Kaplan-Meier).
        at_risk: How many runs showed whether they end after n periods.
    """

    series: Grouping
    run_length: Ints
    prior: Floats
    survival: Floats
    at_risk: Floats
    origin: int

    name = "chance of being on sale"
    shown_as = name
    needs_history = True
    multiplies_trees = True
    is_availability = True
    by_series = True

    @classmethod
    def learn(cls, history: History, runs: SetAside) -> "Availability | None":
        """Learn from the `runs` that were set aside, and the whole `history` with them."""
        starts = run_starts([history.codes[mode] for mode in SERIES])
        all_series, _ = Grouping.of(history[starts].codes, SERIES)
        series = all_series.find({"store": runs.store, "product": runs.product})
        last_sale = np.maximum.reduceat(history.period * (history.units > 0), starts)[series]
        last_row = np.maximum.reduceat(history.period, starts)[series]

        is_off_sale = ~np.isin(runs.reason, (BEFORE_LAUNCH, SPIKE, BY_HAND, RETURNS))
        is_inferred = is_off_sale & (runs.reason != OUT_OF_STOCK)
        no_sale_since = runs.last > last_sale
        ongoing = np.flatnonzero(is_off_sale & no_sale_since & (runs.last == last_row))
        if not len(ongoing):
            return None
        ongoing = ongoing[np.argsort(series[ongoing])]
        length = (last_row - np.maximum(last_sale, runs.first - 1))[ongoing]
        grace = np.where(is_inferred[ongoing], 0, GRACE_MONTHS)
        prior = chance_active(length / history.calendar.per_month - grace)

        # Runs that are still going on are the censored cases of the Kaplan-Meier estimate.
        ongoing_lengths = length * is_inferred[ongoing]
        ended_lengths = (runs.last - runs.first + 1)[is_inferred & ~no_sale_since]
        # Room for every length from 0 to the whole history's, and one beyond.
        size = int(np.ptp(history.period)) + 3
        ended = np.bincount(ended_lengths, minlength=size)
        censored = np.bincount(ongoing_lengths, minlength=size)
        at_risk = np.cumsum((ended + censored)[::-1])[::-1] - censored
        # The small term keeps the survival above zero, since `ratio` divides by it.
        survival = np.append(1, np.cumprod(1 - ended / (at_risk + 1e-3))[:-1])
        return cls(
            series=Grouping(all_series.names, all_series.sizes, all_series.keys[series[ongoing]]),
            run_length=ongoing_lengths,
            prior=prior,
            survival=survival,
            at_risk=at_risk.astype(float),
            origin=history.origin,
        )

    def ratio(self, rows: Rows) -> Floats:
        series = self.series.find(rows.codes)
        ahead = rows.period - self.origin
        length_now = self.run_length[series]
        length_then = length_now + np.maximum(ahead, rows.calendar.span(GRACE_MONTHS))
        length_then = np.minimum(length_then, len(self.survival) - 1)
        share_back = 1 - self.survival[length_then] / self.survival[length_now]
        runs = np.where(length_now > 0, self.at_risk[length_now], 0)
        chance = shrunken_mean(runs * share_back, runs, self.prior[series], PRIOR_RUNS)
        return np.where((series == UNSEEN) | (ahead < 1), 1, np.maximum(chance, LEAST_CHANCE))
