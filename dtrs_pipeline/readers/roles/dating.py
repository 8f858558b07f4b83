"""Where a table has its dates: in a column, in a year beside a month or week, or in its header."""

import re
from calendar import month_name
from datetime import timedelta

import polars as pl

from dtrs_pipeline.readers.cells.names import STRONG, is_named, meanings_in
from dtrs_pipeline.readers.cells.words import month_named
from dtrs_pipeline.readers.roles.choice import Choice
from dtrs_pipeline.readers.roles.evidence import date_kind, evidence
from dtrs_pipeline.readers.roles.sample import Column
from dtrs_pipeline.readers.roles.wide import date_columns

FISCAL = r"(?i)fisc|financ|\bfy|gesch|exercice|ejercicio|boekjaar"
# The parts that are of no use beside each.
_NEEDLESS = {"month": ("week", "period"), "week": ("period", "day"), "period": ("day",)}


def find_end(choice: Choice) -> None:
    """Find a deal's last day. Without another date beside it, `Week ending` is the date itself."""
    others = (each for each in choice.sample.columns if each.score("end") < STRONG)
    if any(each.is_dates or evidence("date", each) > 0 for each in others):
        choice.find("end")
    if "end" in choice.chosen and choice.is_open("date"):
        starts = [c for c in choice.free() if "start" in meanings_in(c.header) and c.reads_as_dates]
        choice.take("date", starts[:1])


def find_date(choice: Choice) -> None:
    dated = choice.chosen.get("date") or next((each for _, each in choice.ranked("date")), None)
    if not _is_whole_date(choice, dated) and _find_parts(choice):
        return
    for part in choice.wanted.settings.date_parts:
        choice.chosen.pop(part, None)
    if choice.wanted.is_sales and "date" not in choice.chosen:
        across = date_columns([column.header for column in choice.sample.columns])
        if across and (dated is None or (len(across) > 1 and evidence("date", dated) < STRONG)):
            _take_headers(choice, across)
            return
    choice.find("date")
    if (column := choice.chosen.get("date")) is not None:
        choice.roles.kind = date_kind(column)
    elif choice.is_open("date"):
        # Named as a date but unreadable: reading it lists the lines at fault.
        named = [each for each in choice.free() if each.score("date") >= STRONG]
        texts = [c for c in named if not c.is_numeric or "date" in meanings_in(c.header)]
        choice.take("date", texts[:1])


def _is_whole_date(choice: Choice, column: Column | None) -> bool:
    if column is None or is_named("month", column.header):
        return False
    return "date" in choice.chosen or evidence("date", column) >= 2


def _find_parts(choice: Choice) -> bool:
    before = dict(choice.chosen)
    choice.find("year")
    if "year" not in choice.chosen:
        return False
    if "date" in choice.chosen:
        choice.chosen["month"] = choice.chosen.pop("date")
    for part in choice.wanted.settings.date_parts:
        choice.find(part)
    if "month" in choice.chosen and _are_weeks_wanted(choice):
        choice.chosen.pop("period", None)
        choice.roles.kind = "week"
        return True
    if finer := next(filter(choice.chosen.__contains__, _NEEDLESS), None):
        for part in _NEEDLESS[finer]:
            choice.chosen.pop(part, None)
        choice.roles.kind = "week" if finer == "week" else "period" if finer == "period" else None
        if finer == "month":
            _find_fiscal_year(choice)
        return True
    header = [column.header for column in choice.sample.columns]
    if choice.wanted.is_sales and (across := date_columns(header, beside_year=True)):
        _take_headers(choice, across)
        return True
    choice.chosen = before
    return False


def _are_weeks_wanted(choice: Choice) -> bool:
    """Whether forecasts are by week, and the finest part is a week of the year, not of a month."""
    week, by_week = choice.chosen.get("week"), choice.wanted.settings.forecast.period == "week"
    if week is None or "day" in choice.chosen or not by_week:
        return False
    return week.share(r"(?:[1-5]\d|[7-9])(?:\.0)?$") > 0 or choice.sample.is_long


def _take_headers(choice: Choice, across: dict[int, str]) -> None:
    choice.chosen.pop("units", None)
    choice.roles.wide = across


def _find_fiscal_year(choice: Choice) -> None:
    """Place months that stand beside a fiscal year, in which July may come before January."""
    year, month, roles = choice.chosen["year"], choice.chosen["month"], choice.roles
    spans = year.share(r"\d[/-]\d") > 0.5
    fiscal = spans or re.search(FISCAL, f"{year.header} {year.examples()}")
    if not fiscal or month.reads_as_dates:
        return
    start, shown = choice.wanted.settings.reading.year_start, _first_month_shown(year, month)
    if month.is_numeric and shown == 1:
        roles.kind = "period"
        return
    # A retail year from the 29th of January starts with February.
    roles.first_month = (start + timedelta(15)).month if start else shown
    roles.year_offset = 0 if spans else -(roles.first_month > 6)
    if not start:
        roles.notes.append(
            f"The years under {year.name!r} are read as starting in {month_name[shown]}. If they "
            "do not, give the first day of one as reading.year_start."
        )


def _first_month_shown(year: Column, month: Column) -> int:
    """Find the month at which the year goes up, in rows that run on from month to month."""
    steps = pl.DataFrame([year.cells, month.cells]).drop_nulls().unique(maintain_order=True).rows()
    numbers = [int(text) if text.isdecimal() else month_named(text) or 0 for _, text in steps]
    for at in range(1, len(steps)):
        if steps[at][0] > steps[at - 1][0] and numbers[at] == numbers[at - 1] % 12 + 1:
            return numbers[at]
    return 1
