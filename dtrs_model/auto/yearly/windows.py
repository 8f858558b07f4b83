"""The search for the days before and after a holiday in which a group's sales differ.

A *window* is the last L days before a holiday, or the first L from it. With x the share of a
period's days that lie in the window, a group's sales are

    units / level = 1 + lift * x + an effect of the place in the year + noise

The effects of places are removed by centring both sides within each place (the within estimator).
So a window is learnt only from how sales moved when its holiday did, and what keeps to its date is
left for the yearly peaks. Windows are added one at a time, the best first (forward selection).
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.settings import AutoSettings
from dtrs_model.auto.shrinkage import credibility
from dtrs_model.auto.yearly.recurrence import excess
from dtrs_model.auto.yearly.smoothing import moving_mean, seen_median
from dtrs_model.auto.yearly.tables import YearTable
from dtrs_model.common.arrays import Bools, Floats, Ints, spans
from dtrs_model.panel.calendar import Calendar
from dtrs_model.storage.schema import stored

# Groups are searched this many at a time, to bound memory.
_BLOCK_GROUPS = 500
# A window whose centred x has a smaller sum of squares hardly moved, and cannot be estimated.
_LEAST_MOVEMENT = 0.05
# The median absolute value of a normal variable is its standard deviation over this.
_SD_PER_MEDIAN = 1.4826


@stored("window", "holiday", "days", "length")
@dataclass(frozen=True)
class Window:
    """So many days from a `holiday` on, or with a negative `length` before it.

    `days` has the holiday's first day in each year, as numbers of `Calendar("day")`.
    """

    holiday: str
    days: Ints
    length: int

    @property
    def name(self) -> str:
        count = abs(self.length)
        if self.length == 1:
            return self.holiday
        days = "the day" if count == 1 else f"the {count} days"
        return f"{days} {'before' if self.length < 0 else 'from'} {self.holiday}"


def shares(windows: list[Window], calendar: Calendar, periods: Ints) -> Floats:
    """Return (windows, periods): the share of each period's days that lie in each window."""
    starts = calendar.first_day_numbers(periods)
    ends = calendar.first_day_numbers(periods + 1)
    first_day = int(starts.min())
    day_count = int(ends.max()) - first_day
    result = np.empty((len(windows), len(periods)), np.float32)
    for row, window in zip(result, windows, strict=True):
        offsets = np.arange(min(window.length, 0), max(window.length, 0))
        days = (window.days[:, None] + offsets).ravel() - first_day
        is_inside = np.zeros(day_count + 1, bool)
        is_inside[days[(days >= 0) & (days < day_count)] + 1] = True
        days_before = is_inside.cumsum()
        row[:] = (days_before[ends - first_day] - days_before[starts - first_day]) / (ends - starts)
    return result


def fit_lifts(table: YearTable, x: Floats, settings: AutoSettings) -> Floats:
    """Return (groups, windows) lifts, most of them 0. `x` is (windows, years, places)."""
    # Scaled to a largest value of 1, a day's window in a month compares with a long one by day.
    largest = x.max(axis=(1, 2)) + 1e-9
    x = x / largest[:, None, None]
    centred_x = _centred(x, np.max(table.seen, axis=0, keepdims=True))
    y = table.ratios(table.values) - 1
    by_block = [
        _select(y[block], table.seen[block], x, centred_x, settings)
        for block in spans(len(y), _BLOCK_GROUPS)
    ]
    return np.vstack(by_block) / largest


def _select(y: Floats, seen: Bools, x: Floats, centred_x: Floats, settings: AutoSettings) -> Floats:
    """Run the forward selection for some groups' (groups, years, places) lifts `y`."""
    search = settings.yearly.windows

    def flat(table: np.ndarray) -> np.ndarray:
        return table.reshape(len(table), -1)

    errors = _centred(y, seen)
    information = flat(seen) @ flat(x * centred_x).T
    information[information < _LEAST_MOVEMENT] = np.inf
    plain_information = flat(seen) @ flat(x * x).T + 1e-9
    # How many periods a window touches in a year, for the noise of their sum.
    widths = np.maximum(np.count_nonzero(x, axis=2).max(axis=1), 1)
    noise = _noise_by_width(errors, seen, int(widths.max()))
    noise += settings.yearly.recurrence.least_noise**2

    lifts = np.zeros((len(y), len(x)), np.float32)
    groups = np.arange(len(y))
    for _ in range(search.most_windows):
        scores = flat(errors) @ flat(x).T
        gains = scores**2 / information[groups]
        top = gains.max(axis=1, keepdims=True)
        # Windows that moved alike fit alike. What they say of the sales that did not move decides.
        is_tied = gains >= top * (1 - search.tie_share) - search.tie_errors**2 * noise[groups, :1]
        plain_lifts = (flat(y) @ flat(x).T) / plain_information[groups]
        plain_gains = (plain_lifts * scores > 0) * plain_lifts**2 * plain_information[groups]
        best = np.argmax(is_tied * (plain_gains + 1e-9), axis=1)
        statistic = gains[np.arange(len(groups)), best] / noise[groups, widths[best] - 1]
        share = credibility(excess(statistic, 1, search.chance), 1)

        score_by_year = np.sum(errors * x[best], axis=2)
        information_by_year = np.sum(seen[groups] * x[best] * centred_x[best], axis=2)
        lift = score_by_year.sum(axis=1) / information[groups, best]
        recurs = _recurs(lift, score_by_year, information_by_year, search.least_recurring_share)
        lifts[groups, best] += recurs * share * lift

        # What did not recur is taken out too, or it would be chosen again.
        y = (y - lift[:, None, None] * x[best] * seen[groups])[share > 0]
        groups = groups[share > 0]
        errors = _centred(y, seen[groups])
        if not len(groups):
            break
    return lifts


def _centred(values: Floats, seen: Bools) -> Floats:
    """Take from (n, years, places) `values` the mean of their place, over the years `seen`."""
    years = seen.sum(axis=1, keepdims=True, dtype=np.float32)
    means = np.sum(values * seen, axis=1, keepdims=True) / np.maximum(years, 1)
    return (values - means) * seen


def _noise_by_width(errors: Floats, seen: Bools, widest: int) -> Floats:
    """Return (groups, widths) a period's variance, as the sums of 1 to `widest` periods show it.

    Errors of adjacent periods go together, so a long window is less sure than it looks. Medians
    keep the windows' own lifts out of the estimate, and means serve where most errors are 0.
    """
    years = seen.sum(axis=1, keepdims=True)
    has_repeats = (seen & (years > 1)).reshape(len(seen), -1)
    # Centring took a degree of freedom from each place.
    errors = errors * np.sqrt(years / np.maximum(years - 1, 1))
    count = np.maximum(has_repeats.sum(axis=1), 1)
    widths = np.unique(np.geomspace(1, widest, 4).round()).astype(int)
    variances = []
    for width in widths:
        sizes = np.abs(moving_mean(errors, width)).reshape(has_repeats.shape) * has_repeats
        median = seen_median(sizes, has_repeats)[:, 0]
        sd = np.maximum(_SD_PER_MEDIAN * median, sizes.sum(axis=1) / count)
        variances.append(width * sd**2)
    at_least_as_wide = widths.searchsorted(np.arange(1, widest + 1))
    return np.maximum.accumulate(variances)[at_least_as_wide].T


def _recurs(lift: Floats, scores: Floats, information: Floats, least_share: float) -> Bools:
    """Tell whether each `lift` holds without any one of the (groups, years) that it sums."""
    others_score = scores.sum(axis=1, keepdims=True) - scores
    others_information = information.sum(axis=1, keepdims=True) - information
    is_known = others_information > _LEAST_MOVEMENT / 2
    holds = others_score * lift[:, None] > least_share * lift[:, None] ** 2 * others_information
    return np.all(is_known & holds, axis=1)
