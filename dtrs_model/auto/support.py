"""The values that a series can plausibly take, to which its quantiles are held.

Errors are pooled over series. Without a limit of its own, one that has been closed would get the
errors of all that reopened, and bounds many times its highest sales.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.intervals import PointForecasts
from dtrs_model.common.arrays import Floats, run_starts
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import Grouping, pick, placed
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored

# With fewer rows, the most that a series has sold says little about the most that it can.
LEAST_ROWS = 24
NO_PEAK = -1
# For each unit of its normal score, a quantile may pass the series' peak by this much on the log
# scale. A month ahead, that puts the top of a 95% interval at no more than 1.8 times the peak.
HEADROOM = 0.25
# It may pass it by as much again for each half year ahead, since sales grow, up to so many times.
MOST_HEADROOMS = 10
# Sales are counts if this share of them is whole, which allows for a few corrections.
WHOLE_SHARE = 0.99


@stored("support", "series", "peaks", counts="are_counts", least="least_count")
@dataclass(frozen=True)
class Support:
    """What the history shows of the range of sales.

    Attributes:
        peaks: The highest units per exposure of each of `series`, or `NO_PEAK`.
        are_counts: Whether sales are whole numbers.
        least_count: 1 where only rows with a sale are recorded, and else 0.
    """

    series: Grouping
    peaks: Floats
    are_counts: bool
    least_count: float

    @classmethod
    def learn(cls, history: History) -> "Support":
        starts = run_starts([history.codes[mode] for mode in SERIES])
        series, group = Grouping.of({mode: history.codes[mode][starts] for mode in SERIES}, SERIES)
        highest = np.maximum.reduceat(history.units / history.exposure, starts)
        has_peak = (np.diff(starts, append=len(history)) >= LEAST_ROWS) & (highest > 0)
        peaks = np.empty(len(series), np.float32)
        peaks[group] = np.where(has_peak, highest, NO_PEAK)
        whole_share = np.mean(history.units == np.rint(history.units))
        return cls(series, peaks, bool(whole_share >= WHOLE_SHARE), float(history.units.min() > 0))

    @classmethod
    def joined(cls, blocks: list["Support"]) -> "Support":
        """Join those of separate products."""
        series, group = Grouping.joined([block.series for block in blocks])
        return cls(
            series,
            peaks=placed(group, [block.peaks for block in blocks]),
            are_counts=all(block.are_counts for block in blocks),
            least_count=min(block.least_count for block in blocks),
        )

    def clip(
        self, quantiles: Floats, scores: Floats, rows: Rows, forecasts: PointForecasts
    ) -> Floats:
        """Limit the (scores, rows) `quantiles` in place. At a normal score z above 0:

            quantile <= max(peak, forecast) * exp(HEADROOM * z * n)
            n = min(1 + half years ahead, MOST_HEADROOMS)

        Counts may be z units higher still. They are rounded where forecast < `least_count` + 1.
        Larger ones are not, since whole bounds would cover more than their level.
        """
        peak = pick(self.peaks, self.series.find(rows.codes), NO_PEAK) * rows.exposure
        ceiling = np.where(peak > 0, np.maximum(peak, forecasts.forecast), np.inf)
        half_years = forecasts.ahead / rows.calendar.span(YEAR / 2)
        headroom = HEADROOM * np.minimum(1 + half_years, MOST_HEADROOMS)
        slow = np.flatnonzero(self.are_counts & (forecasts.forecast < self.least_count + 1))
        for values, score in zip(quantiles, np.maximum(scores, 0), strict=True):
            high = np.flatnonzero(values > ceiling)
            limit = ceiling[high] * np.exp(headroom[high] * score)
            if self.are_counts:
                limit += score
            values[high] = np.minimum(values[high], limit)
            values[slow] = np.rint(values[slow])
        return quantiles
