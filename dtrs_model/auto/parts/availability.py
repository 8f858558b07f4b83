"""The chance that a series which was silent at the end of the history is on sale again."""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.parts.part import Part
from dtrs_model.auto.set_aside import BEFORE_LAUNCH, BY_HAND, OUT_OF_STOCK, RETURNS, SPIKE, SetAside
from dtrs_model.common.arrays import Floats, Ints, run_starts
from dtrs_model.features.activity import chance_active
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored

# The general odds count as this many silences of the history's own.
PRIOR_SILENCES = 10
# Forecasts are of demand, so an item that is back within this time counts as on sale throughout.
# A stock-out that `in_stock` reports casts no doubt on it until it has lasted as long.
PATIENCE_MONTHS = 3


@stored("availability", "series", "silence", "prior", "lasting", "reaching", "origin")
@dataclass(frozen=True)
class Availability(Part):
    """Each of `series` had a `silence` of so many periods at `origin`, or 0 if it had no stock.

    Attributes:
        prior: Each one's chance by the general odds.
        lasting: The share of the history's silences that last n periods or more (Kaplan-Meier).
        reaching: How many of them showed whether they end after n periods.
    """

    series: Grouping
    silence: Ints
    prior: Floats
    lasting: Floats
    reaching: Floats
    origin: int
    name, needs_history, applies_to_all = "chance of being on sale", True, True
    shown_as, by_series = name, True

    @classmethod
    def learn(cls, history: History, aside: SetAside) -> "Availability | None":
        """`history` is the whole one, with what was set `aside`."""
        calendar, starts = history.calendar, run_starts([history.codes[mode] for mode in SERIES])
        every = Grouping.of(history[starts].codes, SERIES)[0]
        last_sale = np.maximum.reduceat(history.period * (history.units > 0), starts)
        last_row = np.maximum.reduceat(history.period, starts)
        series = every.find({"store": aside.store, "product": aside.product})
        silent = ~np.isin(aside.reason, (BEFORE_LAUNCH, SPIKE, BY_HAND, RETURNS))
        inferred, goes_on = silent & (aside.reason != OUT_OF_STOCK), aside.last > last_sale[series]
        still = np.flatnonzero(silent & goes_on & (aside.last == last_row[series]))
        if not len(still):
            return None
        still = still[np.argsort(series[still])]
        length = last_row[series[still]] - np.maximum(last_sale[series], aside.first - 1)[still]
        months = length / calendar.per_month - PATIENCE_MONTHS * ~inferred[still]
        ended = (aside.last - aside.first + 1)[inferred & ~goes_on]
        own = length * inferred[still]

        size = int(np.ptp(history.period)) + 3
        ends, opens = (np.bincount(each, minlength=size) for each in (ended, own))
        at_risk = np.cumsum((ends + opens)[::-1])[::-1] - opens
        lasting = np.append(1, np.cumprod(1 - ends / (at_risk + 1e-3))[:-1])
        grouping = Grouping(every.names, every.sizes, every.keys[series[still]])
        return cls(grouping, own, chance_active(months), lasting, at_risk * 1.0, history.origin)

    def ratio(self, rows: Rows) -> Floats:
        series, ahead = self.series.find(rows.codes), rows.period - self.origin
        silence, patience = self.silence[series], rows.calendar.span(PATIENCE_MONTHS)
        then = np.minimum(silence + np.maximum(ahead, patience), len(self.lasting) - 1)
        back = 1 - self.lasting[then] / self.lasting[silence]
        seen = self.reaching[silence] * (silence > 0)
        chance = (seen * back + PRIOR_SILENCES * self.prior[series]) / (seen + PRIOR_SILENCES)
        return np.where((series == UNSEEN) | (ahead < 1), 1, np.maximum(chance, 0.001))
