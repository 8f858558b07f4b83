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
from dtrs_model.auto.yearly.smoothing import moving_mean
from dtrs_model.auto.yearly.tables import YearTable
from dtrs_model.common.arrays import Bools, Floats, Ints, spans
from dtrs_model.panel.calendar import Calendar
from dtrs_model.storage.schema import stored

# Groups are searched this many at a time, to bound memory.
_BLOCK_GROUPS = 500
# A window whose centred x has a smaller sum of squares hardly moved, and cannot be estimated.
_LEAST_MOVEMENT = 0.05
# A window must show in this share of its periods, so that one odd day or year makes none.
_MOST_PERIODS = 0.75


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
    least_variance = settings.yearly.recurrence.least_noise**2
    information = _products(seen, x * centred_x)
    information[information < _LEAST_MOVEMENT] = np.inf
    plain_information = _products(seen, x * x) + 1e-9
    # How many periods a window touches in a year.
    widths = np.maximum(np.count_nonzero(x, axis=2).max(axis=1), 1)

    lifts = np.zeros((len(y), len(x)), np.float32)
    groups = np.arange(len(y))
    for _ in range(search.most_windows):
        errors = _centred(y, seen[groups])
        scores = _products(errors, x)
        within_lifts = scores / information[groups]
        plain_lifts = _products(y, x) / plain_information[groups]
        gains = within_lifts * scores

        # Windows that moved alike fit alike. What they say of the sales that did not move decides.
        is_tied = gains >= (1 - search.tie_share) * gains.max(axis=1, keepdims=True)
        plain_gains = (plain_lifts * within_lifts > 0) * plain_lifts**2 * plain_information[groups]
        best = np.argmax(is_tied * (plain_gains + 1e-9), axis=1)
        chosen = np.arange(len(groups)), best

        # The within estimate magnifies noise where a holiday hardly moved. The plain one cannot.
        plain_lift = plain_lifts[chosen]
        lift = np.clip(within_lifts[chosen], np.minimum(plain_lift, 0), np.maximum(plain_lift, 0))
        in_window = x[best] * seen[groups]
        rest = y - lift[:, None, None] * in_window

        noise = _noise(_centred(rest, seen[groups]), seen[groups], widths[best]) + least_variance
        share = credibility(excess(gains[chosen] / noise, 1, search.chance), 1)
        recurs = _recurs(lift, y, in_window, search.least_recurring_share)
        lifts[groups, best] += recurs * share * lift

        # What did not recur is taken out too, or it would be chosen again.
        y = rest[share > 0]
        groups = groups[share > 0]
        if not len(groups):
            break
    return lifts


def _products(by_group: np.ndarray, by_window: Floats) -> Floats:
    """Return the (groups, windows) sums of products of two (n, years, places) tables."""
    return by_group.reshape(len(by_group), -1) @ by_window.reshape(len(by_window), -1).T


def _centred(values: Floats, seen: Bools) -> Floats:
    """Take from (n, years, places) `values` the mean of their place, over the years `seen`."""
    years = seen.sum(axis=1, keepdims=True, dtype=np.float32)
    means = np.sum(values * seen, axis=1, keepdims=True) / np.maximum(years, 1)
    return (values - means) * seen


def _noise(errors: Floats, seen: Bools, widths: Ints) -> Floats:
    """Return each group's variance of a period, as sums over its width of periods show it.

    Errors of adjacent periods go together, so a long window is less sure than it looks.
    """
    freedom = np.maximum(seen.sum(axis=1) - 1, 0).sum(axis=1)
    squares = np.sum(errors**2, axis=(1, 2))
    for width in np.unique(widths):
        groups = widths == width
        of_sums = width * np.sum(moving_mean(errors[groups], width) ** 2, axis=(1, 2))
        squares[groups] = np.maximum(squares[groups], of_sums)
    return squares / np.maximum(freedom, 1)


def _recurs(lift: Floats, y: Floats, x: Floats, least_share: float) -> Bools:
    """Tell whether each group's `lift` shows in most periods of its window, in two years or more.

    `y` and `x` are (groups, years, places). A period shows it if it has `least_share` of it.
    """
    lift = lift[:, None, None]
    # A period with only the edge of the window says nothing.
    is_inside = x > x.max(axis=(1, 2), keepdims=True) / 2
    shows = is_inside & (y * lift > least_share * lift**2 * x)
    in_most = shows.sum(axis=(1, 2)) >= _MOST_PERIODS * is_inside.sum(axis=(1, 2))
    return in_most & (shows.any(axis=2).sum(axis=1) >= 2)
