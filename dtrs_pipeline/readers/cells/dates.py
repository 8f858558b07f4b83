"""Dates as people write them. Each distinct text is read once."""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from datetime import date, timedelta
from functools import lru_cache
from itertools import pairwise
from statistics import median
from unicodedata import normalize

import polars as pl

from dtrs_pipeline.readers.cells.words import is_weekday, month_named
from dtrs_pipeline.settings import DateOrder

# What a text means under each order. Under None stands a meaning that needs none.
Readings = dict[DateOrder | None, date]

# A time of day with any zone, or the fraction of a day after an Excel serial number.
_TIME = (
    r"(?i)([\d)日])(?:[T\s,:]+\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[ap]\.?\s?m\.?)?"
    r"\s*(?:[a-z]{1,4})?\s*(?:[+-]\d\d(?::?\d\d)?)?|T\d{4,6}Z?)$"
)
_UTC = r"[T ](\d\d:\d\d:00)(?:\.0+)?(?:Z|\+00(?::?00)?| UTC)$"
_FRACTION = r"^(\d{5,8})[.,]\d+$"
_FILLERS = re.compile(
    r"^(?:[145] )?(?:(?:weeks?|wks?|month|period|semaine|woche|semana)[\s_-]*"
    r"(?:end(?:ing|ed)?|start(?:ing)?|beginning|commencing|of|du|vom|bis|del)|w[/.]?[ecb]\b\.?):?"
    r"|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b|(?<=\d)\s*(?:[年月日号]|\u0433(?:ода?)?\b)"
)
# A word at either end of a date, which may be its weekday.
_OUTER_WORD = re.compile(r"^[^\W\d]+(?:-feira)?|\(?[^\W\d]+(?:-feira)?\W*$")
# A week that is given from its first day to its last is dated by the last.
_SPAN = re.compile(r"(.{3,20}?)\s+(?:[-\u2013]|to|bis|au)\s+(.{6,20})")
EXCEL_ZERO, EXCEL_DAYS = date(1899, 12, 30), range(20_000, 73_051)
# Two-digit years below this lie in this century.
PIVOT = 70
# Days of the month that are read as years span about 25 of them, and sales seldom half as many.
ABSURD_YEARS = 12
MOST_MONTHS = 300


def without_times(texts: pl.Series) -> pl.Series:
    """Keep the day as it is written, whatever the time zone."""
    return texts.str.strip_chars().str.replace(_TIME, "${1}").str.replace(_FRACTION, "${1}")


def in_utc(cells: pl.Series) -> pl.Series:
    """Return text such as `2024-01-31T23:00:00Z` as timestamps, and any other cells as they are."""
    if cells.dtype != pl.String or not cells.head(100).str.contains(_UTC).any():
        return cells
    bare = cells.str.replace(_UTC, " ${1}")
    return bare.str.to_datetime("%Y-%m-%d %H:%M:%S", time_zone="UTC", strict=False)


def without_time(header: str) -> str:
    return re.sub(_TIME, r"\1", header.strip())


@lru_cache(maxsize=2**16)
def readings(text: str) -> Readings:
    """Return every date that a text without a time may stand for."""
    if (span := _SPAN.fullmatch(text)) and (last := readings(span[2])) and not span[1].isdigit():
        return last
    text = _FILLERS.sub(" ", normalize("NFKC", text).lower()).strip(" ,")
    if found := _readings(text):
        return found
    # Only one word is dropped, since `mar` is both a Tuesday and a March.
    for word in _OUTER_WORD.finditer(text):
        found = _readings(text[: word.start()] + text[word.end() :])
        if found and is_weekday(word[0]):
            return found
    return {}


def _readings(text: str) -> Readings:
    if len(text) > 40 or re.search(r"[^\w\s,./'-]", text) or text.startswith("-"):
        return {}
    tokens = re.findall(r"[0-9]+|[^\W0-9_]+", text)
    shape = "".join(str(min(len(t), 9)) if t.isascii() and t.isdigit() else "w" for t in tokens)
    found: Readings = {}
    for order, parts in _parts(tokens, shape.replace("1", "2"), text).items():
        with suppress(ValueError, TypeError):
            found[order] = _date(*parts)
    if shape == "5" and int(tokens[0]) in EXCEL_DAYS:
        found[None] = EXCEL_ZERO + timedelta(int(tokens[0]))
    return found


def _parts(tokens: list[str], shape: str, text: str) -> dict[DateOrder | None, tuple[str, ...]]:
    """Return the year, month and day. `shape` has each number's length, and w for a word."""
    a, b, c = (*tokens, "", "", "")[:3]
    match shape:
        case "6":
            return {None: (a[:4], a[4:], "1")}
        case "8":
            return {None: (a[:4], a[4:6], a[6:])}
        # As a number, 2023.10 loses its zero.
        case "42" if "." not in text or len(b) == 2:
            return {None: (a, b, "1")}
        case "4w" | "2w":
            return {None: (a, b, "1")}
        case "24" | "w4" | "w2":
            return {None: (b, a, "1")}
        case "4w2" if b == "m":
            return {None: (a, c, "1")}
        case "422" | "4w2":
            return {None: (a, b, c)}
        case "2w4":
            return {None: (c, b, a)}
        case "w24" | "w22":
            return {None: (c, a, b)}
        case "2w2":
            return {"day-first": (c, b, a), "month-first": (c, b, a), "year-first": (a, b, c)}
        case "224":
            return {"day-first": (c, b, a), "month-first": (c, a, b)}
        case "222":
            return {"day-first": (c, b, a), "month-first": (c, a, b), "year-first": (a, b, c)}
    return {}


def _date(year: str, month: str, day: str) -> date:
    if len(year) == 1:
        raise ValueError("A year has two digits or four.")
    century = 0 if len(year) == 4 else 2000 if int(year) < PIVOT else 1900
    number = int(month) if month.isdigit() else month_named(month)
    return date(century + int(year), number or 0, int(day))


def date_of(text: str, order: DateOrder | None) -> date | None:
    found = readings(text)
    return found.get(None) or found.get(order)


def is_month(text: str) -> bool:
    """Whether a text without a time names a month and no day of it, as `Jan 2024` does."""
    runs_of_digits = re.findall(r"[0-9]+", text)
    has_name = any(map(month_named, re.findall(r"[^\W0-9_]+", text)))
    if len(runs_of_digits) == 1 and not has_name:
        return len(runs_of_digits[0]) == len("202401")
    return len(runs_of_digits) + has_name == 2


def needs_order(text: str) -> bool:
    return bool(found := readings(text)) and None not in found


def possible_orders(texts: Iterable[str]) -> list[DateOrder]:
    """Return the orders under which the most `texts` are dates, and their span is not absurd."""
    open_ = [readings(text) for text in texts if needs_order(text)]
    by_order: dict[DateOrder, list[date]] = {
        order: sorted(each[order] for each in open_ if order in each)
        for order in ("day-first", "month-first", "year-first")
    }
    # A mistyped date or two must not hand the file to an order that scatters it over decades.
    fitting = {order: days for order, days in by_order.items() if len(days) >= 0.9 * len(open_)}
    shortest = min(map(_span, fitting.values()), default=0)
    for order, days in fitting.items():
        if _span(days) > max(ABSURD_YEARS * 365, 2 * shortest) and not _are_months(days):
            del by_order[order]
    most = max(map(len, by_order.values()))
    orders = [order for order, days in by_order.items() if len(days) == most]
    # Hardly anyone writes 23/01/31, so that must also look like a history of sales.
    if len(orders) > 1 and "year-first" in orders and not looks_regular(by_order["year-first"]):
        orders.remove("year-first")
    return orders


def _span(days: list[date]) -> int:
    """Count the days from the first to the last of sorted `days`, less a tenth at either end."""
    tenth = len(days) // 10
    return (days[-1 - tenth] - days[tenth]).days if days else 0


def _are_months(days: Collection[date]) -> bool:
    """Whether there is a date each month. One year's days, read as years, make up more months."""
    return len(days) < MOST_MONTHS and looks_regular(days)


def likely_orders(texts: list[str], orders: list[DateOrder]) -> list[DateOrder]:
    """Return the `orders` under which `texts` look most like the dates of sales."""
    days = {order: set(filter(None, (date_of(text, order) for text in texts))) for order in orders}
    regular = [order for order in orders if looks_regular(days[order])]
    if {"day-first", "month-first"} <= set(orders):
        # No day is past the 12th. Unless that is one day in each month, a rhythm is mere chance.
        regular = [order for order in regular if len({day.day for day in days[order]}) == 1]
    # 01.04.22 may be a month of 2022, or the 22nd day of one in 2001.
    firsts = [o for o in regular if all(day.day == 1 for day in days[o]) and _are_months(days[o])]
    return firsts or ([] if regular == ["year-first"] else regular)


def within_a_month(texts: list[str], orders: list[DateOrder]) -> DateOrder | None:
    """Return the order, if any, under which `texts` are a few days of one month."""
    for order in (order for order in orders if order != "year-first"):
        days = set(filter(None, (date_of(text, order) for text in texts)))
        if len(days) > 1 and len({day.replace(day=1) for day in days}) == 1:
            return order
    return None


def looks_regular(days: Iterable[date | None]) -> bool:
    """Whether dates run on from month to month, as those of sales do."""
    ordered = sorted(set(filter(None, days)))
    gaps = [(later - earlier).days for earlier, later in pairwise(ordered)]
    if len(gaps) < 2 or sum(gaps) < 28:
        return False
    return max(gaps) <= 62 or (median(gaps) <= 31 and all(day.day == 1 for day in ordered))
