"""Rows of a report that are not data: totals, repeated headers and closing remarks."""

import re
from collections.abc import Sequence

from dtrs_pipeline.readers.tables.headers import TOTAL, plain

_IS_TOTAL = re.compile(rf"\W*(?:{TOTAL})\W*", re.IGNORECASE)
_NAMES_A_TOTAL = re.compile(rf"^(?:{TOTAL})\b|\b(?:{TOTAL})\W*$", re.IGNORECASE)

Row = Sequence[str]


def is_total_label(cell: str) -> bool:
    return bool(_IS_TOTAL.fullmatch(cell))


def is_total(cells: Row, keys: Row) -> bool:
    """Judge a row that cannot be read as data, by its `cells` and those among them that are `keys`.

    A toothpaste may be called Total too, but then its row has most of its keys.
    """
    if sum(map(bool, keys)) > 1 and not any(map(is_total_label, keys)):
        return False
    # With every key there, the fault lies in the figure.
    if all(keys) and sum(map(is_total_label, keys)) < 2:
        return False
    lone = sum(not key for key in keys) >= 2
    return any(is_total_label(cell) or (lone and _NAMES_A_TOTAL.search(cell)) for cell in cells)


def repeats_header(cells: dict[int, str], header: Row) -> bool:
    return all(plain(cell) == plain(header[place]) for place, cell in cells.items())


def is_remark(cells: Row) -> bool:
    """Whether a row has words in its first filled cell, and nothing else."""
    filled = list(filter(None, cells))
    return len(filled) == 1 and bool(re.search(r"[^\W\d]{2}", filled[0]))
