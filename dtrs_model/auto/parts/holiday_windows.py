"""Holiday windows: the days or weeks around a holiday that move with it, as Ramadan does."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from dtrs_model.auto.parts.drivers import Driver
from dtrs_model.auto.parts.part import Fit
from dtrs_model.auto.yearly.tables import year_tables
from dtrs_model.auto.yearly.windows import Window, fit_lifts, shares
from dtrs_model.common.arrays import Floats, Ints, numbered
from dtrs_model.features.holidays import ANY_HOLIDAY, HOLIDAY, holiday_dates
from dtrs_model.panel.calendar import DAYS
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import Rows
from dtrs_model.storage.schema import stored

# A single series among many is too noisy to show a window that its product does not.
GROUPINGS = [(), ("category",), ("store",), ("product",)]
# Later parts divide by what is expected, so a window that is wrong must not bring it near zero.
LOWEST_RATIO = 0.1
# Dates of one holiday that lie within so many days of each other are one feast.
LONGEST_BREAK = 7


@stored("holiday_windows", "name", "covariate", "usual", "windows", "lifts")
@dataclass(frozen=True)
class HolidayWindows(Driver):
    """ratio = product over the groupings of (1 + sum over the `windows` of lift * x)

    Here x is the share of a row's period that lies in the window. For each grouping, `lifts` has
    (groups, windows) values for the groups that have any.
    """

    windows: tuple[Window, ...]
    lifts: tuple[tuple[Grouping, Floats], ...]

    by_series = True

    def effect(self, rows: Rows) -> Floats:
        effect = np.zeros(len(rows))
        if not len(rows):
            return effect
        periods, period = numbered(rows.period)
        x = shares(list(self.windows), rows.calendar, periods)
        for grouping, lifts in self.lifts:
            group = grouping.find(rows.codes)
            # Window by window, so that a row's rounding does not depend on the other rows.
            by_period = np.ones((len(lifts), len(periods)))
            for window in np.flatnonzero(lifts.any(axis=0) & x.any(axis=1)):
                by_period += lifts[:, window, None] * x[window]
            log_ratios = np.log(np.maximum(by_period, LOWEST_RATIO))
            effect += np.where(group == UNSEEN, 0, log_ratios[group, period])
        return effect

    def overall_effects(self) -> list[tuple[str, float]]:
        """Return each window that all sales have, by name, with its effect on log units."""
        by_window = [lifts[0] for grouping, lifts in self.lifts if not grouping.names]
        return [
            (window.name, float(np.log(max(1 + lift, LOWEST_RATIO))))
            for lifts in by_window
            for window, lift in zip(self.windows, lifts, strict=True)
            if lift
        ]


def fit_holiday_windows(fit: Fit, expected: Floats, region: str) -> HolidayWindows | None:
    """Learn the windows from what the `expected` units leave, if any is clear."""
    history = fit.history
    calendar = history.calendar
    first = int(history.period.min())
    if history.origin - first < calendar.year_before:
        return None
    last = history.origin + calendar.longest_horizon
    settings = fit.settings.yearly.windows
    dates = holiday_dates(region, calendar, first, last)
    first_days = {name: _first_days(days) for name, days in dates.items()}
    shortest = settings.shortest_by_day if calendar.period == "day" else 1
    candidates = [
        Window(name, days, sign * length)
        # The shortest first, since of windows that fit alike the first is chosen.
        for length in range(shortest, settings.longest_days + 1)
        for sign in (1, -1)
        for name, days in first_days.items()
    ]

    if ANY_HOLIDAY in history.covariates:
        # The days next to a holiday have effects of their own, and a closure is no window.
        is_ordinary = history.covariates[ANY_HOLIDAY] == 0
        if not is_ordinary.any():
            return None
        history, expected = history[is_ordinary], expected[is_ordinary]

    width = settings.level_periods[calendar.period]
    x = None
    found = []
    for table in year_tables(history, expected, GROUPINGS, width, fit.settings):
        if x is None:
            x = shares(candidates, calendar, table.periods.ravel()).reshape(
                -1, *table.periods.shape
            )
        lifts = fit_lifts(table, x, fit.settings)
        groups = np.flatnonzero(lifts.any(axis=1))
        if len(groups):
            found.append((table.grouping.only(groups), lifts[groups]))
    if not found:
        return None
    used = np.flatnonzero(np.any([lifts.any(axis=0) for _, lifts in found], axis=0))
    return HolidayWindows(
        name="around holidays",
        covariate=HOLIDAY,
        usual=(),
        windows=tuple(candidates[number] for number in used),
        lifts=tuple((grouping, lifts[:, used]) for grouping, lifts in found),
    )


def _first_days(dates: list[date]) -> Ints:
    """Return as day numbers the first of each run of `dates`, since some holidays last days."""
    days = np.unique([DAYS.number(day) for day in dates])
    return days[np.diff(days, prepend=0) > LONGEST_BREAK]
