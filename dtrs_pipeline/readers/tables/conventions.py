"""A file's order of day and month, and its decimal mark, each settled once from a whole column."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_pipeline.readers.cells import dates, numbers
from dtrs_pipeline.readers.questions import Question, UnsureError
from dtrs_pipeline.settings import DateOrder, DecimalMark

# Yields ever more evidence, as distinct cells: the whole column, and then that of like files.
Evidence = Callable[[], Iterable[pl.Series]]


def settle_order(
    path: Path, by_month: bool | None, evidence: Evidence, notes: list[str]
) -> DateOrder:
    """Find the one order that fits the dates, or else the one in which they run on regularly.

    `by_month` says whether the table's lines are for months, if anything but the dates shows that.
    """
    own: list[str] = []
    for cells in evidence():
        texts = [text for text in cells.drop_nulls().sort() if dates.needs_order(text)]
        own, orders = own or texts, dates.possible_orders(texts)
        _refuse_mixed_orders(path, own)
        if len({tuple(dates.date_of(text, order) for text in own) for order in orders}) == 1:
            return orders[0]
    regular = dates.likely_orders(texts, orders)
    if (short := dates.within_a_month(texts, orders)) and not _are_months(by_month, texts):
        # 3/4 to 3/8 are five days, and not the third of five months. 1/1 to 1/5 may be either.
        firsts = any(
            all(getattr(dates.date_of(t, o), "day", 0) == 1 for t in texts) for o in regular
        )
        regular = [] if firsts else [short]
    example = next(t for t in own if len({dates.date_of(t, order) for order in orders}) > 1)
    if len({tuple(dates.date_of(text, order) for text in own) for order in regular}) == 1:
        notes.append(
            f"Dates are read as {regular[0]}, the one order in which they run on regularly. If "
            "that is wrong, set reading.date_order."
        )
        return regular[0]
    by_day = {dates.date_of(example, order): order for order in reversed(orders)}
    choices = {str(order): f"{example} is {day}" for day, order in reversed(by_day.items())}
    question = Question("reading.date_order", "In which order are they written?", choices)
    raise UnsureError(f"{path}: the dates are ambiguous.", question)


def _are_months(by_month: bool | None, texts: list[str]) -> bool:
    """Dotted dates are day-first, and exactly twelve are more likely a year than twelve days."""
    if by_month or all(re.match(r"0?1\.", text) for text in texts):
        return True
    january = any(re.match(r"0?1\D0?1\D", text) for text in texts)
    return by_month is None and len(texts) == 12 and january


def _refuse_mixed_orders(path: Path, texts: list[str]) -> None:
    """Otherwise the majority would decide, and the minority's early days be misread."""
    only = {next(iter(found)): t for t in texts if len(found := dates.readings(t)) == 1}
    if {"day-first", "month-first"} <= set(only):
        raise InputError(
            f"{path}: the dates mix day-first, as in {only['day-first']}, with month-first, as in "
            f"{only['month-first']}. Write all one way. With reading.date_order set, the lines "
            "that differ are listed."
        )


def refuse_misleading_dates(path: Path, texts: list[str]) -> None:
    """Refuse dates that can each be read, but together show that they would be read wrongly."""

    def like(pattern: str) -> list[str]:
        return sorted(filter(re.compile(pattern).fullmatch, texts))

    short = like(r"[^\W\d]+\W+\d\d|\d\d\W+[^\W\d]+")
    if {re.sub(r"\D", "", text) for text in short} >= {"01", "28", "29", "30"}:
        raise InputError(f"{path}: dates such as {short[0]} have no year. Add it.")
    # A spreadsheet that expects the other order swaps the dates that it can, and leaves the rest.
    days = {text[-2:] for text in like(r"\d{4}-\d\d-\d\d")}
    left = like(r"\d\d?[-./]\d\d?[-./]\d{4}")
    if left and days and max(days) <= "12" and all(len(dates.readings(t)) == 1 for t in left):
        raise InputError(
            f"{path}: dates such as {left[0]} are text, and only days up to 12 are true dates. A "
            "spreadsheet has likely swapped their days and months. Import them there as text."
        )


def settle_decimal(
    path: Path, evidence: Evidence, usual: DecimalMark | None, notes: list[str]
) -> DecimalMark:
    """Find the decimal mark of a column with numbers such as 1,234."""
    example = None
    for cells in evidence():
        if len(marks := numbers.proven_marks(cells)) == 1 or (marks and example is None):
            return marks[0]
        example = example or numbers.doubtful(cells).sort()[0]
    if (mark := None if marks else numbers.likely_mark(cells, usual)) is None:
        first = usual or ","
        choices = {
            str(each): f"{example} is {numbers.as_numbers(pl.Series([example]), each)[0]:g}"
            for each in (first, numbers.OTHER_MARK[first])
        }
        question = Question("reading.decimal", "Which is the decimal mark?", choices)
        raise UnsureError(f"{path}: the numbers are ambiguous.", question)
    value = numbers.as_numbers(pl.Series([example]), mark)[0]
    if mark != "." or "," in str(example):
        notes.append(f"{example} is read as {value:g}. If that is wrong, set reading.decimal.")
    return mark
