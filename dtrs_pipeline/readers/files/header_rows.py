"""Where a table's header stands, below any titles, in one row or in two."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, zip_longest

from dtrs_pipeline import limits
from dtrs_pipeline.readers.cells.dates import readings, without_time
from dtrs_pipeline.readers.cells.names import meanings_in

# Scores a row as a header, from 0 to 1. At 1 it has every column that is needed.
Fit = Callable[[Sequence[str]], float]
_FIGURE = re.compile(r"[-+(]?[$€£]?\s*\d[\d\s.,']*\)?")
# The query that a database shell prints above its answer.
_PROMPT = re.compile(r"(?i)\w*(?:=?>|=#) |select\s+\S+$")
_YEAR = re.compile(r"(?:19|20)\d\d")
# What the fullest row gains over an empty one. It is less than any one role counts.
FULLNESS = 0.15


@dataclass(frozen=True)
class Header:
    """The `names` of the columns, which end in the row `last`, and their `score`."""

    score: float
    last: int
    names: list[str]
    titles: str = ""


def find_header(rows: Sequence[Sequence[str]], fit: Fit) -> Header:
    """Return the first of the rows, or pairs of rows, that fit best."""
    widest = max((sum(map(bool, row)) for row in rows), default=0) or 1
    best, in_data = Header(-1, 0, []), False

    def scored(names: Sequence[str], last: int) -> Header:
        figures, days = _kinds(names[: limits.COLUMNS])
        score = 0 if figures and (days or in_data) else fit(names[: limits.COLUMNS])
        if names and _PROMPT.match(names[0]):
            return Header(0, last, list(names))
        if score < 0.9 and not (figures and not score):
            # Where names say little, the header is the first full row that is not figures.
            score += FULLNESS * (sum(map(bool, names)) > max(1, 0.6 * widest))
            score += min(sum(map(bool, names)), 2) / 1000
        return Header(score, last, list(names))

    for place, row in enumerate(rows):
        own, below = scored(row, place), rows[place + 1] if place + 1 < len(rows) else []
        if own.score < 1 and _may_stack(row, below):
            stacked = scored(_stacked(row, below), place + 1)
            # `Forecast` above some of the months must not be lost as a title.
            needed = any("other_figure" in meanings_in(cell) for cell in row[1:])
            if stacked.score + 0.005 * needed > max(own.score, scored(below, place + 1).score, 0.6):
                own = stacked
        if own.score > best.score and (own.score >= 0.9 or not in_data):
            best = own
        if own.score >= 1:
            break
        in_data |= (
            best.score >= FULLNESS
            and _kinds(row[: limits.COLUMNS])[0]
            and 2 * sum(map(bool, row)) > widest
        )
    return replace(best, titles=" ".join(cell for row in rows[: best.last] for cell in row[:20]))


def _kinds(row: Sequence[str]) -> tuple[bool, bool]:
    """Say whether a row has any figure that is no date or year, and whether it has any date."""
    digits = [cell for cell in row if len(cell) < 40 and re.search(r"\d", cell)]
    days = [bool(readings(without_time(cell))) for cell in digits]
    pairs = zip(digits, days, strict=True)
    figures = (_FIGURE.fullmatch(c) and not (day or _YEAR.fullmatch(c)) for c, day in pairs)
    return any(figures), any(days)


def _may_stack(top: Sequence[str], bottom: Sequence[str]) -> bool:
    if sum(map(bool, bottom)) < 2 or not any(top) or _kinds(bottom[: limits.COLUMNS])[0]:
        return False
    # A lone cell at the left is a title.
    return any(top[1:]) and not all(a and b for a, b in zip_longest(top, bottom, fillvalue=""))


def _stacked(top: Sequence[str], bottom: Sequence[str]) -> list[str]:
    """A name in the top row spans the empty cells to its right, if they have a name below."""
    pairs = list(zip_longest(top, bottom, fillvalue=""))
    spans = accumulate(
        pairs, lambda left, own: (own[0] or left[0] * bool(left[1] and own[1]), own[1])
    )
    return [" ".join(filter(None, pair)) for pair in spans]
