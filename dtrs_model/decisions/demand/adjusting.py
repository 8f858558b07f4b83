"""Adjustments applied to demand.

A line holds from one day to another, which may lie within a period. So periods are cut into spans
wherever a line starts or ends. All days of a period sell alike, and a span gets its share of them.
"""

from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Bools, Floats, Ints
from dtrs_model.decisions.demand.adjustments import SELECTORS, Line, each_line
from dtrs_model.panel.calendar import Calendar

NO_ROWS = np.zeros(0, int)


class Adjusted(NamedTuple):
    """What the lines made of some items' periods.

    Attributes:
        units: (items,) the demand.
        is_set: (items,) whether a `set` line that names the product gave it any.
        matched: The numbers of the lines that matched.
        by_span, span_days: (items, spans) the units, and the days over which they are spread.
    """

    units: Floats
    is_set: Bools
    matched: set[int]
    by_span: Floats
    span_days: Ints

    def by_day(self, most_days: int) -> Floats:
        """Return the (items, most_days) units, with zeros past the end of a shorter period."""
        ends = self.span_days.cumsum(axis=1)
        rates = self.by_span / np.maximum(self.span_days, 1)
        days = np.arange(most_days)
        units = np.zeros((len(rates), len(days)))
        for rate, end, length in zip(rates.T, ends.T, self.span_days.T, strict=True):
            is_within = (days >= (end - length)[:, None]) & (days < end[:, None])
            units += rate[:, None] * is_within
        return units


def adjusted(
    items: pl.DataFrame,
    model_units: Floats,
    with_likes: Floats,
    lines: pl.DataFrame,
    calendar: Calendar,
    end: date,
) -> Adjusted:
    """Apply `lines` in turn to the forecasts of `items`.

    Args:
        items: A row for each item and period, with its ids, labels and date.
        model_units: Each one's forecast by the model.
        with_likes: The same, but where a `like` line holds, the forecast that it copies.
        lines: The adjustments.
        calendar: That of the dates.
        end: The last day of demand. A line that starts later needs only its ids to match.
    """
    applied = list(each_line(lines, calendar, "set", "scale", "stop", "like"))
    dates, period = np.unique(items["date"].to_numpy(), return_inverse=True)
    spans = _Spans.of(dates.tolist(), applied, calendar)
    share = spans.days / spans.days.sum(axis=1, keepdims=True)
    # (items, spans)
    units = model_units[:, None] * share[period]
    # Nothing revives what a line has stopped.
    is_stopped = np.zeros(units.shape, bool)
    is_set = np.zeros(len(items), bool)
    index = _RowIndex(items)
    matched = set()
    for line in applied:
        during = spans.within(line)
        rows = index.rows(line.selection)
        # The target of a `like` may be new, so it is the source that must exist.
        required = index.rows(line.source) if line.action == "like" else rows
        if len(required) and (line.first > end or during[period[required]].any()):
            matched.add(line.number)

        place, span = np.nonzero(during[period[rows]] & ~is_stopped[rows])
        item = rows[place]
        if line.action == "stop":
            units[item, span] = 0
            is_stopped[item, span] = True
        elif line.action == "like":
            units[item, span] = with_likes[item] * share[period[item], span]
        elif line.action == "scale":
            units[item, span] *= float(line.value)
        else:
            # `set` shares a total out among the items of each period and span.
            group = np.ravel_multi_index((period[item], span), share.shape)
            totals = spans.units_set_by(line).ravel()[group]
            units[item, span] = totals * _shares(group, units[item, span], np.abs(with_likes[item]))
            is_set[item] |= "product" in line.selection
    return Adjusted(units.sum(axis=1), is_set, matched, units, spans.days[period])


def _shares(group: Ints, units: Floats, model_units: Floats) -> Floats:
    """Return each item's share of its `group`: by the model, if earlier lines left that nothing."""
    size = np.where(np.bincount(group, units)[group] > 0, units, model_units)
    total = np.bincount(group, size)[group]
    return size / np.where(total > 0, total, 1)


@dataclass(frozen=True)
class _Spans:
    """Periods cut wherever a line starts or ends: (periods, spans) `first` days, and their `days`.

    A period with fewer cuts than others ends in spans of no days.
    """

    first: np.ndarray
    days: Ints

    @classmethod
    def of(cls, dates: list[date], lines: list[Line], calendar: Calendar) -> "_Spans":
        starts = {line.first for line in lines}
        ends = {line.last for line in lines}
        # A week may lie in two months, whose days have different shares of a monthly figure.
        by_month = any(line.per == "month" for line in lines)
        bounds = []
        for days in map(calendar.days_in, dates):
            cuts = [
                place
                for place, day in enumerate(days)
                if place == 0
                or day in starts
                or days[place - 1] in ends
                or (by_month and day.day == 1)
            ]
            bounds.append(np.datetime64(days[0]) + np.array([*cuts, len(days)]))
        width = max(map(len, bounds))
        padded = np.array([np.pad(edges, (0, width - len(edges)), "edge") for edges in bounds])
        return cls(padded[:, :-1], np.diff(padded).astype(int))

    def within(self, line: Line) -> Bools:
        """Tell which (periods, spans) lie within a line's days."""
        first, last = np.datetime64(line.first), np.datetime64(line.last)
        return (first <= self.first) & (self.first <= last) & (self.days > 0)

    def units_set_by(self, line: Line) -> Floats:
        """Return (periods, spans) the units that a `set` line gives each.

        Its value is for each month, week or day, or else for all its days if they are fewer.
        """
        month = self.first.astype("datetime64[M]")
        month_days = (month + 1).astype("datetime64[D]") - month.astype("datetime64[D]")
        period_days = {"month": month_days.astype(int), "week": 7, "day": 1}[str(line.per)]
        line_days = (line.last - line.first).days + 1
        return float(line.value) * (self.days / np.minimum(period_days, line_days))


class _RowIndex:
    """The rows of each id and label, so that a line costs no more than the rows that it selects."""

    def __init__(self, items: pl.DataFrame) -> None:
        self._items = items.select(name for name in SELECTORS if name in items.columns)
        self._by_columns: dict[tuple[str, ...], dict[tuple[str, ...], Ints]] = {}

    def rows(self, selection: dict[str, str]) -> Ints:
        """Return the places of the rows that have these ids and labels."""
        names = tuple(selection)
        if not names:
            return np.arange(len(self._items))
        if not set(names) <= set(self._items.columns):
            return NO_ROWS
        if names not in self._by_columns:
            groups = self._items.with_row_index("row").group_by(names).agg("row")
            ends = groups["row"].list.len().cum_sum().to_list()
            places = np.split(groups["row"].explode().to_numpy(), ends)
            self._by_columns[names] = dict(zip(groups[list(names)].rows(), places, strict=False))
        return self._by_columns[names].get(tuple(selection.values()), NO_ROWS)
