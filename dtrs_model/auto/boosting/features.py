"""What was known of series at past origins: their levels, their groups', and the year before.

The model's own seasons are not among them. Those were fitted to the whole history, and so would
leak the future into the trees' training rows.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.boosting.smoothing import (
    LATEST,
    LONG,
    LONGEST,
    MEDIUM,
    RECENT,
    SHORT,
    WEEK,
    Smoother,
)
from dtrs_model.auto.points import SalesPoints, group_by_period
from dtrs_model.common.arrays import Floats, Ints, run_starts, sum_by
from dtrs_model.panel.grouping import Grouping, distinct_groupings
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored

GROUPINGS = [SERIES, ("product",), ("store", "category"), ("category",), ("store",)]
# This share of the mean size is added to each series', so that one that never sold has a size.
SIZE_FLOOR = 0.03
# Added to last year's ratios before they are divided by each other, since one may be zero.
RATIO_OFFSET = 0.1
# Last year's level at the origin is taken over so many months, to average out their noise.
ORIGIN_MONTHS = 3


@stored("known", "level", "recent", "ahead", state="past")
@dataclass(frozen=True)
class OriginFeatures:
    """Some series, each at an origin.

    Attributes:
        level: (series,) its smoothed sales without any offer.
        past: (series, features) of its past and its groups'.
        recent: (series, numbers, 2) the usual and the latest value of its log lift, and of each
            covariate that is a number.
        ahead: (series, steps, features) of the periods ahead. The first is the weekday's ratio.
    """

    level: Floats
    past: Floats
    recent: Floats
    ahead: Floats

    # In a model file, NaN here means "not known", and is no fault.
    has_blanks = True

    def at(self, series: Ints, step: Ints | int) -> "OriginFeatures":
        """Pick some series, each with one of its steps."""
        ahead = self.ahead[series, step, None]
        return OriginFeatures(self.level[series], self.past[series], self.recent[series], ahead)


class FeatureMaker:
    """Makes the `OriginFeatures` of a `history`, in which offers multiplied sales by `lift`.

    Attributes:
        size: (series,) mean units for each unit of exposure, without any offer.
        base: (rows,) that size times the exposure.
    """

    def __init__(self, history: History, lift: Floats) -> None:
        self.history = history
        self.lift = lift
        self.series, series = Grouping.of(history.codes, SERIES)
        self.series_of_row = series
        self.size = sum_by(series, history.units) / sum_by(series, history.exposure * lift)
        self.size += SIZE_FLOOR * self.size.mean() + 1e-9
        self.base = self.size[series] * history.exposure

        # For each grouping: its names, each series' group, and the groups' sales.
        self._groupings = []
        first_rows = run_starts([series])
        for grouping, group in distinct_groupings(history.codes, GROUPINGS):
            points, of_row = group_by_period(history, group)
            units = sum_by(of_row, history.units)
            expected = sum_by(of_row, self.base * lift)
            sales = SalesPoints(points.starts, points.period, units, expected, of_row)
            self._groupings.append((grouping.names, group[first_rows], sales))

    def features(self, series: Ints, origin: Ints, steps: Ints) -> OriginFeatures:
        """Describe `series` at their `origin`, and the periods that are (series, k) `steps` on."""
        history = self.history
        by_day = history.calendar.season_length == WEEK
        targets = origin[:, None] + steps
        past = []
        ahead: list[Floats] = [] if by_day else [np.ones(targets.shape)]
        for names, group_of_series, points in self._groupings:
            group = group_of_series[series]
            smoother = Smoother(points, group, origin, history.calendar)
            smoothed = smoother.smooth(points.units, points.expected)
            past += smoothed.over_level(LATEST, RECENT, LONGEST)
            if by_day:
                ahead.append(np.take_along_axis(smoothed.weekdays, targets % WEEK, axis=1))
            ahead += self._year_before(points, group, origin, targets)

            if names == SERIES:
                level = self.size[series] * smoothed.level
                recent = self._recent_offers(smoother, points.of_row)
                past += [*smoothed.over_level(SHORT, LONG), *smoothed.statistics.T]
                if by_day:
                    # On holidays, a store is often as it is on Sundays.
                    past.append(smoothed.weekdays[:, -1])
        return OriginFeatures(
            level=level.astype(np.float32),
            past=_half_precision(np.column_stack(past)),
            recent=recent,
            ahead=_half_precision(np.stack(ahead, axis=-1)),
        )

    def _recent_offers(self, smoother: Smoother, point_of_row: Ints) -> Floats:
        """Return `OriginFeatures.recent`, from the `smoother` of the series."""
        history = self.history
        numbers = [values for values in history.covariates.values() if values.dtype.kind == "f"]
        rows = sum_by(point_of_row)
        means = []
        for values in (np.log(self.lift), *numbers):
            totals = sum_by(point_of_row, np.nan_to_num(values))
            means.append(smoother.smooth(totals, rows).ratios[:, [MEDIUM, LATEST]])
        return np.stack(means, axis=1)

    def _year_before(
        self, points: SalesPoints, group: Ints, origin: Ints, targets: Ints
    ) -> list[Floats]:
        """Return two features of each target as it was a year before, if the history is so long.

        They are how it stood out from the months around it, and how those stood to the origin.
        """
        calendar = self.history.calendar
        year = calendar.year_before
        if np.ptp(points.period) < year:
            return []
        group = group[:, None]
        origin = origin[:, None]
        running_units = np.append(0, points.units.cumsum())
        running_expected = np.append(0, points.expected.cumsum())

        def ratio(first_period: Ints, last_period: Ints) -> Floats:
            first = points.first_after(group, first_period - 1)
            end = points.first_after(group, np.minimum(last_period, origin))
            total = np.where(end > first, running_expected[end] - running_expected[first], np.nan)
            return (running_units[end] - running_units[first]) / total + RATIO_OFFSET

        month = calendar.span(1)
        then = targets - year
        around_then = ratio(then - month, then + month)
        at_origin = ratio(origin - year - ORIGIN_MONTHS * month, origin - year)
        return [ratio(then, then) / around_then, around_then / at_origin]


def _half_precision(features: Floats) -> Floats:
    """That is plenty for a split, and a model keeps these for every series."""
    return np.minimum(features, np.finfo(np.float16).max).astype(np.float16)
