"""Wide tables: a column for each date, or a column for each product."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_pipeline.readers.cells import fiscal
from dtrs_pipeline.readers.cells.dates import readings, without_time
from dtrs_pipeline.readers.cells.names import WEAK, meanings_in, name_score, words_of
from dtrs_pipeline.readers.cells.total_labels import TOTAL
from dtrs_pipeline.readers.cells.words import month_named
from dtrs_pipeline.readers.roles.sample import Column

_SUMMARY = re.compile(rf"\b(?:{TOTAL}|q[1-4]|h[12]|fy\d*|ytd)\b|^\d{{4}}$|^$", re.IGNORECASE)
_NO_UNITS = {"revenue", "amount", "price", "cost", "stock", "other_figure"}
_FIGURES = {"quantity", "sold", "volume", "demand", *_NO_UNITS}
_NO_PRODUCT = {"void", "promotion", "conditions", "total", *_NO_UNITS}


def date_columns(header: Sequence[str], beside_year: bool = False) -> dict[int, str]:
    """Return the date of each column of units, such as `Jan 2024` or `Jan 2024 Qty`."""
    by_measure: dict[str, dict[int, str]] = {}
    for place, name in enumerate(header):
        if found := _dated(name[:80], beside_year):
            by_measure.setdefault(found[1], {})[place] = found[0]
    bare = by_measure.get("", {})
    if 0 < sum(map(str.isdigit, bare.values())) < len(bare) <= 3:
        # A line of sales: its date, and a figure that could be a spreadsheet's number of a day.
        return {}
    measures = {each: name_score("units", each) if each else WEAK + 0.1 for each in by_measure}
    best = max(measures, key=measures.__getitem__, default="")
    return by_measure[best] if measures and measures[best] >= WEAK else {}


def measure_of(header: str) -> str:
    """Return the words beside the date in the name of a column."""
    return (_dated(header[:80], False) or _dated(header[:80], True) or ("", ""))[1]


@lru_cache(maxsize=2**14)
def _dated(header: str, month_alone: bool) -> tuple[str, str] | None:
    def is_date(text: str) -> bool:
        return bool(month_named(text) if month_alone else readings(text) or fiscal.numbered(text))

    if is_date(text := without_time(header)):
        return text, ""
    for gap in re.finditer(r"[\s_|:(]+", header):
        sides = header[: gap.start()].strip(" -"), header[gap.end() :].strip(" -)")
        for text, measure in (sides, sides[::-1]):
            known = all(words_of(measure)) and not re.search(r"\d", measure)
            if known and meanings_in(measure) & _FIGURES and is_date(without_time(text)):
                return without_time(text), measure
    return None


def is_summary(header: str) -> bool:
    return bool(_SUMMARY.search(header))


def is_broken(header: Sequence[str], wide: Mapping[int, str]) -> bool:
    """Whether more than totals and other measures stands among the dates, or one repeats."""
    between = (header[place] for place in range(min(wide), max(wide)) if place not in wide)
    strays = any(not name or not (is_summary(name) or measure_of(name)) for name in between)
    return strays or len(set(wide.values())) < len(wide)


def refuse_odd_dates(
    path: Path, header: Sequence[str], wide: Mapping[int, str], unused: list[int]
) -> None:
    """Refuse a wide table in which a column of figures would be lost, doubled or misplaced."""
    for place in (place for place in unused if not measure_of(header[place])):
        words = re.findall(r"[^\W\d]+|\d+", name := header[place])
        dated = len(words) > 1 and any(re.fullmatch(r"(19|20)?\d\d", word) for word in words)
        if (dated or min(wide) < place < max(wide)) and not _SUMMARY.fullmatch(name):
            if is_summary(name) and not any(map(month_named, words)):
                continue
            raise InputError(
                f"{path}: the column {name!r} stands among the months, but is no date. "
                "Correct or remove it."
            )
    texts = list(wide.values())
    if twice := [text for text, count in Counter(texts).items() if count > 1]:
        raise InputError(
            f"{path} has several columns for {twice[0]}. Keep only those that hold units."
        )
    if all(months := [month_named(text) or 0 for text in texts]) and months != sorted(months):
        raise InputError(
            f"{path}: the months run from {texts[0]} to {texts[-1]}, so they cannot all lie in the "
            "row's year. Give each column its year."
        )


def product_columns(columns: Sequence[Column]) -> list[Column]:
    """Return the columns of figures that are named as products might be: `Kettle`, `SKU 7`."""

    def could_be(column: Column) -> bool:
        words = words_of(column.header)
        own = any(word <= {"numeral", "bin"} for word in words)
        if not own or meanings_in(column.header) & _NO_PRODUCT:
            return False
        index = re.fullmatch(r"Unnamed: \d+", column.header)
        return not index and (column.is_numeric or column.blank == 1) and not column.has_currency

    return list(filter(could_be, columns))


def add_up(products: Sequence[Column], others: Sequence[Column]) -> bool:
    """Whether `products` make up one of the totals among `others`, if there are any."""
    totals = [c for c in others if "total" in meanings_in(c.header) and c.is_numeric]
    sums = pl.DataFrame([column.figures for column in products]).sum_horizontal()
    close = (((sums - each.figures).abs() <= 0.01 * sums.abs() + 0.01).all() for each in totals)
    return not totals or any(close)
