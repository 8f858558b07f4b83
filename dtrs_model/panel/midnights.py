"""Local midnights that were stored in UTC, and so east of Greenwich fall on the day before."""

import polars as pl

from dtrs_model.common.tables import streamed

MINUTES_A_DAY = 24 * 60
# Midnight in New Zealand's winter. Alone, noon is more likely the middle of its own day.
NOON = 12 * 60


def why_next_day(times: pl.LazyFrame) -> str | None:
    """Say why the timestamps in the one column of `times` stand for the next day, if they do.

    They do if they are in UTC, and all lie on one quarter of an hour after noon, or on two that
    summer time sets apart.
    """
    if getattr(times.collect_schema().dtypes()[0], "time_zone", None) != "UTC":
        return None
    # From nanoseconds to minutes.
    of_day = pl.first().drop_nulls().dt.time().cast(pl.Int64) / 60e9
    distinct = streamed(times.select(of_day).unique()).to_series()
    minutes = sorted(minute or MINUTES_A_DAY for minute in distinct.head(3))
    if not minutes or minutes[0] == MINUTES_A_DAY or any(minute % 15 for minute in minutes):
        return None
    is_one_time = len(minutes) == 1 and minutes[0] > NOON
    has_summer_time = len(minutes) == 2 and minutes[1] - minutes[0] == 60 and minutes[1] >= NOON
    if not (is_one_time or has_summer_time):
        return None
    hour, minute = divmod(int(minutes[0]), 60)
    return (
        f"Dates at {hour}:{minute:02} UTC are midnights of a time zone further east, and are read "
        "as the next day. If they are not, give dates without a time."
    )


def next_days(times: pl.Expr) -> pl.Expr:
    """Return the day of the first midnight at or after each of `times`."""
    return (times + pl.duration(minutes=MINUTES_A_DAY - 1)).dt.date()
