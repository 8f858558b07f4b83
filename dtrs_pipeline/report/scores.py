"""The table `test_scores`, laid out for a page."""

import polars as pl

from dtrs_model.panel.calendar import Calendar, Period

TITLES = {
    "model": "This forecast",
    "mean_12": "The 12-month mean",
    "seasonal_naive": "The same month last year",
    "dtrs_in": "DTRSin",
    "dtrs_ar": "DTRSar",
    "bptf": "BPTF",
    "rem": "REM",
}
# What seasonal naive repeats, given a long enough history.
LAST_SEASON = {
    "month": "the same month last year",
    "week": "the same week last year",
    "day": "the same day of the last week",
}


def naive_name(calendar: Calendar, periods_known: int) -> str:
    """Say what the seasonal naive forecast repeats, when it was made from so many periods."""
    has_season = periods_known >= calendar.season_length
    return LAST_SEASON[calendar.period] if has_season else f"the last {calendar.period}"


def by_period(
    scores: pl.DataFrame, period: Period, measure: str, methods: list[str]
) -> pl.DataFrame:
    """Return one measure of the test, with a column for each of `methods`."""
    day = pl.col("key").str.to_date(Calendar(period).key_format)
    dated = scores.filter(grouping=period).with_columns(date=day)
    return dated.pivot("method", index="date", values=measure).select("date", *methods)
