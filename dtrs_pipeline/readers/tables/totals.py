"""Rows of a report that are not data: totals, repeated headers and closing remarks."""

import re
from collections.abc import Container, Sequence

from dtrs_pipeline.readers.tables.headers import TOTAL, plain

_IS_TOTAL = re.compile(rf"\W*(?:{TOTAL})\W*", re.IGNORECASE)
_NAMES_A_TOTAL = re.compile(rf"^(?:{TOTAL})\b|\b(?:{TOTAL})\W*$", re.IGNORECASE)

Row = Sequence[str]


def is_total_label(cell: str) -> bool:
    return bool(_IS_TOTAL.fullmatch(cell))


def names_a_total(cell: str) -> bool:
    return bool(_NAMES_A_TOTAL.search(cell))


def is_total(cells: Row, keys: Row, ids: Container[str]) -> bool:
    """Judge a row that cannot be read as data, by its `cells` and those among them that are `keys`.

    A toothpaste may be called Total too. But its row lacks one key at most, and the rest of its
    name is none of the table's `ids`.
    """
    labels, empty = sum(map(is_total_label, keys)), sum(not key for key in keys)
    if not empty:
        return labels >= 2
    if labels or any(
        _NAMES_A_TOTAL.sub("", key).strip() in ids for key in keys if names_a_total(key)
    ):
        return True
    bare = empty == len(keys) and any(map(is_total_label, cells))
    return bare or (empty >= 2 and any(map(names_a_total, cells)))


def repeats_header(cells: dict[int, str], header: Row) -> bool:
    return all(plain(cell) == plain(header[place]) for place, cell in cells.items())


def is_remark(cells: Row) -> bool:
    """Whether a row has words in its first filled cell, and nothing else."""
    filled = list(filter(None, cells))
    return len(filled) == 1 and bool(re.search(r"[^\W\d]{2}", filled[0]))
