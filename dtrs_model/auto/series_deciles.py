"""How each series' own sales were spread over the last year.

The calibration (intervals.py) pools the shape of errors over series. But one series sells evenly,
and the next lives on rare deals that no column tells of. So a row's quantiles are averaged with
its series' own deciles, scaled to its forecast. Those are the deciles of

    ratio = units / (pattern * level)

The pattern is what the model's drivers and seasons give the row. The level scales that pattern to
the sales of the months around the row, so that a trend is not taken for noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from dtrs_model.auto.shrinkage import credibility
from dtrs_model.common.arrays import Floats, Ints, run_starts, sum_by
from dtrs_model.features.covariates import partly_planned
from dtrs_model.panel.grouping import UNSEEN, Grouping, placed
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored

DECILES = np.arange(1, 10) / 10
DECILE_SCORES = ndtri(DECILES)
# The level is that of so many months on each side of a row.
LEVEL_MONTHS = 2
# A row whose pattern is under this share of that of the rows around it, as on a closed day, says
# nothing of the others' spread.
LEAST_PATTERN_SHARE = 0.1
# The most weight that a series' own deciles get. On validation, 0.55 to 0.75 did alike.
MOST_WEIGHT = 0.7
# Deciles of this many rows get half of that weight.
PRIOR_ROWS = 10


@dataclass(frozen=True)
class RowDeciles:
    """(rows, 9) the `ratios` of each row's series, and (rows,) the `count` behind them, or 0."""

    ratios: Floats
    count: Ints

    def __getitem__(self, which: Ints | slice) -> "RowDeciles":
        return RowDeciles(self.ratios[which], self.count[which])

    def averaged_with(
        self, pooled: Floats, scores: Floats, pooled_ends: Floats, forecast: Floats
    ) -> Floats:
        """Average the (scores, rows) `pooled` quantiles with these deciles times the `forecast`.

        Let r be the width from the first decile to the ninth by the (2, rows) `pooled_ends`, over
        that by the series' own. With n the count, those get the weight

            MOST_WEIGHT * n / (n + PRIOR_ROWS) * min(r, 1)**2

        So they count little where the model foresaw most of their spread. Where r > 1 they are
        stretched by sqrt(r), since they lack the error of a level that is not yet known. Past the
        outer deciles, a quantile moves as far as those do.
        """
        own = self.ratios.T * forecast
        r = (pooled_ends[1] - pooled_ends[0] + 1e-9) / (own[-1] - own[0] + 1e-9)
        weight = MOST_WEIGHT * credibility(self.count.astype(float), PRIOR_ROWS)
        weight *= np.minimum(r, 1) ** 2
        median = own[len(DECILES) // 2]
        own = np.maximum(median + (own - median) * np.sqrt(np.maximum(r, 1)), 0)

        place = np.interp(scores, DECILE_SCORES, np.arange(len(DECILES)))
        below = np.minimum(place.astype(int), len(DECILES) - 2)
        fraction = (place - below)[:, None]
        own_quantiles = own[below] + fraction * (own[below + 1] - own[below])
        return np.maximum(pooled + weight * (own_quantiles - np.clip(pooled, *pooled_ends)), 0)


@stored("series_deciles", "series", "planned", "unplanned", "count")
@dataclass(frozen=True)
class SeriesDeciles:
    """The deciles of each series' ratios.

    Attributes:
        series: Those that had a row in the last year.
        planned: (series, 9) for a pattern that knows the prices and drivers.
        unplanned: (series, 9) for one that does not, so that deals count as noise.
        count: (series,) the rows behind them.
    """

    series: Grouping
    planned: Floats
    unplanned: Floats
    count: Ints

    @classmethod
    def learn(cls, recent: History, planned: Floats, unplanned: Floats) -> "SeriesDeciles":
        """Take the `recent` rows, with their pattern when `planned` and when `unplanned`."""
        series, group = Grouping.of(recent.codes, SERIES)
        planned_deciles, count = _deciles(recent, group, planned)
        unplanned_deciles, _ = _deciles(recent, group, unplanned)
        return cls(series, planned_deciles, unplanned_deciles, count)

    @classmethod
    def joined(cls, blocks: list["SeriesDeciles"]) -> "SeriesDeciles":
        """Join those of separate products."""
        series, group = Grouping.joined([block.series for block in blocks])
        return cls(
            series,
            planned=placed(group, [block.planned for block in blocks]),
            unplanned=placed(group, [block.unplanned for block in blocks]),
            count=placed(group, [block.count for block in blocks]),
        )

    def of(self, rows: Rows) -> RowDeciles:
        """Look up the deciles of each row's series."""
        series = self.series.find(rows.codes)
        is_planned = partly_planned(rows)[:, None]
        ratios = np.where(is_planned, self.planned[series], self.unplanned[series])
        return RowDeciles(ratios, np.where(series == UNSEEN, 0, self.count[series]))


def _deciles(history: History, series: Ints, pattern: Floats) -> tuple[Floats, Ints]:
    """Return the (series, 9) deciles of the ratios, and (series,) how many ratios there are."""
    units = np.maximum(history.units, 0)
    first, end = _rows_around(history, series)

    def mean_around(values: Floats) -> Floats:
        running = np.append(0, np.cumsum(values, dtype=float))
        return (running[end] - running[first]) / (end - first)

    mean_units = mean_around(units)
    mean_pattern = mean_around(pattern)
    counts = (mean_units > 1e-6) & (pattern > LEAST_PATTERN_SHARE * mean_pattern)
    ratio = (units * mean_pattern)[counts] / (pattern * mean_units)[counts]
    # Each row is among the n behind its own level, which takes 1 / n of its variance away.
    n = np.maximum(end - first, 2)[counts]
    ratio = np.maximum(1 + (ratio - 1) * np.sqrt(n / (n - 1)), 0)

    count = sum_by(series[counts], count=int(series.max()) + 1).astype(int)
    # A last value stands for the series that have none.
    ordered = np.append(ratio[np.lexsort((ratio, series[counts]))], 1)
    # Weibull's positions, at which a new value falls below each decile with just that chance.
    ranks = np.clip(np.outer(count + 1, DECILES) - 1, 0, np.maximum(count - 1, 0)[:, None])
    places = (np.cumsum(count) - count)[:, None] + ranks
    deciles = np.interp(places, np.arange(len(ordered)), ordered)
    return deciles.astype(np.float32), count.astype(np.int16)


def _rows_around(history: History, series: Ints) -> tuple[Ints, Ints]:
    """Return the first row within `LEVEL_MONTHS` of each row, and the one after the last."""
    starts = np.append(run_starts([series]), len(history))
    lengths = np.diff(starts)
    row = np.arange(len(history))
    reach = history.calendar.span(LEVEL_MONTHS)
    first = np.maximum(row - reach, starts[:-1].repeat(lengths))
    end = np.minimum(row + reach + 1, starts[1:].repeat(lengths))
    return first, end
