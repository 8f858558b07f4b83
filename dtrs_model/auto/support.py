"""The values that a series can plausibly take, to which its quantiles are held."""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.intervals import Outlook
from dtrs_model.common.arrays import Floats, run_starts
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import Grouping, pick, placed
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored

# With fewer rows, the most that a series has sold says little about the most that it can.
LEAST_ROWS = 24
# For each normal score, a quantile may pass the series' peak by this much on the log scale,
# and by as much again for each half year ahead.
HEADROOM = 0.25
# Sales are counts if this share of them is whole.
WHOLE_SHARE = 0.99


@stored("support", "series", "peaks", "counts", "least")
@dataclass(frozen=True)
class Support:
    """Each series' highest rate, or -1 where it has too few rows, and whether sales are `counts`.

    The `least` count is 1 where only sales are recorded, and else 0.

    Errors are pooled over series. Without a limit of its own, one that has been closed would get
    the errors of all that reopened, stretched further by how little it is now forecast to sell.
    """

    series: Grouping
    peaks: Floats
    counts: bool
    least: float

    @classmethod
    def learn(cls, history: History) -> "Support":
        starts = run_starts([history.codes[mode] for mode in SERIES])
        series, group = Grouping.of({m: history.codes[m][starts] for m in SERIES}, SERIES)
        highest = np.maximum.reduceat(history.units / history.exposure, starts)
        known = (np.diff(starts, append=len(history)) >= LEAST_ROWS) & (highest > 0)
        peaks = np.empty(len(series), np.float32)
        peaks[group] = np.where(known, highest, -1)
        whole = np.mean(history.units == np.rint(history.units))
        return cls(series, peaks, bool(whole >= WHOLE_SHARE), float(history.units.min() > 0))

    @classmethod
    def joined(cls, parts: list["Support"]) -> "Support":
        """Join those of separate products."""
        series, group = Grouping.joined([part.series for part in parts])
        peaks = placed(group, [part.peaks for part in parts])
        return cls(series, peaks, all(p.counts for p in parts), min(p.least for p in parts))

    def hold(self, quantiles: Floats, scores: Floats, rows: Rows, outlook: Outlook) -> Floats:
        """Limit the (scores, rows) `quantiles` in place, and round counts that are often `least`.

        Larger counts stay unrounded, since whole bounds would cover more than their level.
        """
        peak = pick(self.peaks, self.series.find(rows.codes), -1) * rows.exposure
        forecast, room = outlook.forecast, 1 + outlook.ahead / rows.calendar.span(YEAR / 2)
        base, room = np.where(peak > 0, np.maximum(peak, forecast), np.inf), np.minimum(room, 10)
        small = np.flatnonzero(self.counts & (forecast < self.least + 1))
        for values, reach in zip(quantiles, np.maximum(scores, 0), strict=True):
            high = np.flatnonzero(values > base)
            most = base[high] * np.exp(HEADROOM * room[high] * reach) + self.counts * reach
            values[high] = np.minimum(values[high], most)
            values[small] = np.rint(values[small])
        return quantiles
