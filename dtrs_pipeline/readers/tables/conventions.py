"""A file's order of day and month, and its decimal mark, each settled once from a whole column."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_pipeline.readers.tables import dates, numbers
from dtrs_pipeline.settings import DateOrder, DecimalMark

# Yields ever more evidence, as distinct cells: the whole column, and then that of like files.
Evidence = Callable[[], Iterable[pl.Series]]


def settle_order(path: Path, evidence: Evidence, notes: list[str]) -> DateOrder:
    """Find the one order that fits the dates, or else the one in which they run on regularly."""
    own: list[str] = []
    for cells in evidence():
        texts = [text for text in cells.drop_nulls().sort() if dates.needs_order(text)]
        own, orders = own or texts, dates.possible_orders(texts)
        _refuse_mixed_orders(path, own)
        if len({tuple(dates.date_of(text, order) for text in own) for order in orders}) == 1:
            return orders[0]
    regular = dates.likely_orders(texts, orders)
    example = next(t for t in own if len({dates.date_of(t, order) for order in orders}) > 1)
    if len({tuple(dates.date_of(text, order) for text in own) for order in regular}) == 1:
        notes.append(
            f"Dates are read as {regular[0]}, the one order in which they run on from month to "
            "month. If that is wrong, set reading.date_order."
        )
        return regular[0]
    by_day = {dates.date_of(example, order): order for order in reversed(orders)}
    meanings = " or ".join(f"{day} ({order})" for day, order in reversed(by_day.items()))
    raise InputError(
        f"{path}: the dates are ambiguous. {example} may be {meanings}. Say which in a --config "
        f'file: [reading] date_order = "{orders[0]}".'
    )


def _refuse_mixed_orders(path: Path, texts: list[str]) -> None:
    """Otherwise the majority would decide, and the minority's early days be misread."""
    only = {next(iter(found)): t for t in texts if len(found := dates.readings(t)) == 1}
    if {"day-first", "month-first"} <= set(only):
        raise InputError(
            f"{path}: the dates mix day-first, as in {only['day-first']}, with month-first, as in "
            f"{only['month-first']}. Write all one way. With reading.date_order set, the lines "
            "that differ are listed."
        )


def refuse_misleading_dates(path: Path, header: str, texts: list[str]) -> None:
    """Refuse dates that can each be read, but together show that they would be read wrongly."""

    def like(pattern: str) -> list[str]:
        return sorted(filter(re.compile(pattern).fullmatch, texts))

    if "week" in header.lower() and (weeks := like(r"\d{4}[-./]?\d\d?|\d\d?[-./]\d{4}")):
        raise InputError(
            f"{path}: the column {header} holds week numbers, such as {weeks[0]}. Give a date in "
            "each week, or ISO weeks such as 2024-W05."
        )
    short = like(r"[^\W\d]+\W+\d\d")
    if {text[-2:] for text in short} >= {"01", "28", "29", "30"}:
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
        raise InputError(
            f"{path}: the numbers are ambiguous. The mark in {example} may set off thousands or "
            'decimals. Name the decimal mark in a --config file: [reading] decimal = "." or ",".'
        )
    value = numbers.as_numbers(pl.Series([example]), mark)[0]
    if mark != "." or "," in str(example):
        notes.append(f"{example} is read as {value:g}. If that is wrong, set reading.decimal.")
    return mark
