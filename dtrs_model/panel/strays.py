"""Stray dates: a few lines after the true end of the sales, as when a date is mistyped.

Forecasts would start from them, and every other item would seem to have stopped selling.
"""

from datetime import date
from itertools import pairwise
from statistics import median

import polars as pl

from dtrs_model.panel.calendar import Calendar, Period
from dtrs_model.panel.frequency import PERIOD_OF, Frequency

# These limits were set by judgement, to err toward keeping real sales.
# Lines are compared with the median of so many dates before them.
USUAL_DATES = 12
# A gap counts if it is the longest yet, and at least this long.
GAP_DAYS = 21
# The last dates are strays if each has at most this share of the usual lines.
SHARE_AFTER_A_GAP = 0.5
SHARE_WITHOUT_A_GAP = 0.1
# More dates than this at the end are a change of business.
MOST_STRAYS = 5


def stray_dates(lines: pl.DataFrame, period: Period) -> list[date]:
    """Return the last dates, if their few lines cannot be the sales of that time.

    After thirty months of 500 lines each, one line that is dated half a year later is a stray.

    Args:
        lines: Each distinct `date` with the number of its `lines`.
        period: That of the forecasts. Within one, a thin last date does no harm.
    """
    calendar = Calendar(PERIOD_OF[Frequency.detect(lines["date"]).grain])
    periods = lines.group_by(number=calendar.numbers()).agg(pl.sum("lines"), "date").sort("number")
    numbers = periods["number"].to_list()
    counts = periods["lines"].to_list()
    count_of = dict(zip(numbers, counts, strict=True))
    for end in range(max(len(numbers) - MOST_STRAYS, 3), len(numbers)):
        usual = median(counts[max(end - USUAL_DATES, 0) : end])
        gaps = [later - earlier for earlier, later in pairwise(numbers[: end + 1])]
        if gaps[-1] > max(gaps[:-1]) and (gaps[-1] - 1) * calendar.days >= GAP_DAYS:
            most = SHARE_AFTER_A_GAP * usual
        elif calendar.period == period:
            most = SHARE_WITHOUT_A_GAP * usual
        else:
            continue
        # A quiet Sunday or an off-season was as quiet the last time.
        earlier = (count_of.get(number - calendar.season_length) for number in numbers[end:])
        was_quiet = any(count and count <= min(2 * most, usual / 2) for count in earlier)
        if max(counts[end:]) <= most and not was_quiet:
            return sorted(periods["date"][end:].explode())
    return []
