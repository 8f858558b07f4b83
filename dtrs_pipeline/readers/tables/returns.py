"""Returns that an export writes with a positive quantity, and lines that may not have been sold."""

from collections.abc import Sequence

import polars as pl

from dtrs_model.common.tables import as_text
from dtrs_pipeline.readers.cells.names import meanings_in, share_sold
from dtrs_pipeline.readers.roles.wanted import Telltales

MINUS = "[-(\u2212\u2013]"
NEGATIVE = rf"^[^\d]*{MINUS}.*[1-9]|[1-9].*-\s*$"
# A column with more values is no status, and the rest of them are not looked at.
MOST_STATUSES = 30


class Returns:
    """Watches a table block by block, since its first refund may come on any line.

    A status such as `Refund` or `Cancelled` says by itself what became of a line. A vaguer one,
    such as `Credit`, makes a return only with negative money. The first two columns that say so of
    a line are the `signs` for the whole table.
    """

    def __init__(self, telltales: Telltales, names: Sequence[str]) -> None:
        self.telltales, self.names = telltales, names
        self.signs: tuple[int, ...] = ()
        self.marks: set[str] = set()
        self.credited: set[int] = set()
        self.statuses: dict[int, list[str]] = {place: [] for place in telltales.statuses}
        self.not_sold: dict[int, set[str]] = {}

    @property
    def used(self) -> set[int]:
        """The places of the columns that have changed any units."""
        return {*self.signs, *self.not_sold}

    def by_status(self, cells: pl.DataFrame, units: pl.Series) -> pl.Series:
        """Return `units`, with those of refunds below 0, and those of cancelled lines at 0."""
        for place in self.telltales.statuses:
            statuses = as_text(cells[str(place)])
            distinct = statuses.unique().drop_nulls()
            if len(distinct) > MOST_STATUSES:
                continue
            for status in (each for each in distinct if share_sold(each) < 1):
                lines = ((statuses == status) & (units > 0)).arg_true()
                if len(lines):
                    self.not_sold.setdefault(place, set()).add(status.strip())
                    units = units.clone().scatter(lines, share_sold(status) * units.gather(lines))
        return units

    def with_signs(self, cells: pl.DataFrame, units: pl.Series, dates: pl.Series) -> pl.Series:
        """Return `units`, with those of returns below 0."""
        for amount in self.signs[1:] or self.telltales.amounts:
            lines = _below_zero(cells[str(amount)])
            # A total has no date.
            lines = lines.filter((units.gather(lines) > 0) & dates.gather(lines).is_not_null())
            if lines.is_empty():
                continue
            self.credited.add(amount)
            for kind in self.signs[:1] or self.telltales.kinds:
                named = as_text(cells[str(kind)].gather(lines)).str.strip_chars()
                if marks := list(filter(_is_void, named.unique().drop_nulls())):
                    self.signs = (kind, amount)
                    self.marks.update(marks)
                    returned = lines.filter(named.is_in(marks))
                    return units.clone().scatter(returned, -units.gather(returned))
        return units

    def watch(self, cells: pl.DataFrame, sound: pl.Series | None) -> None:
        """Gather the statuses of the lines, or of those that are `sound`."""
        for place, seen in self.statuses.items():
            if len(seen) < MOST_STATUSES:
                column = cells[str(place)] if sound is None else cells[str(place)].filter(sound)
                values = as_text(column.unique(maintain_order=True)).drop_nulls().str.strip_chars()
                seen[:] = dict.fromkeys([*seen, *values.head(MOST_STATUSES)])

    @property
    def notes(self) -> list[str]:
        notes = [
            f"Lines with {status!r} under {self.names[place]!r} "
            + (
                "are returns, and their units are subtracted."
                if share_sold(status)
                else "count as no sale."
            )
            for place, statuses in self.not_sold.items()
            for status in sorted(statuses)
        ]
        if not self.signs:
            return [*notes, *(self._void_lines() or self._credit_lines() * (not notes))]
        kind, amount = (self.names[place] for place in self.signs)
        return [
            f"Lines with {' or '.join(map(repr, sorted(self.marks)))} under {kind!r} and a "
            f"negative {amount!r} are returns, and their units are subtracted.",
            *notes,
            *self._void_lines(),
        ]

    def _void_lines(self) -> list[str]:
        """Only the user knows how much of a partly refunded order was sold."""
        for place, seen in self.statuses.items():
            others = (value for value in seen[:MOST_STATUSES] if value not in self.marks)
            if marks := [
                repr(value) for value in others if _is_void(value) and share_sold(value) == 1
            ]:
                return [
                    f"Some lines have {', '.join(marks[:4])} under {self.names[place]!r}. Their "
                    "units count as they stand. If they were not sold, remove them or make them "
                    "negative."
                ]
        return []

    def _credit_lines(self) -> list[str]:
        return [
            f"Some lines have units above 0 and {self.names[place]!r} below. They count as sold. "
            "If they are returns, make their units negative."
            for place in self.telltales.revenues
            if place in self.credited
        ][:1]


def _is_void(status: str) -> bool:
    return "void" in meanings_in(status)


def _below_zero(amounts: pl.Series) -> pl.Series:
    """Return the places of the negative `amounts`."""
    if amounts.dtype.is_numeric():
        return (amounts < 0).arg_true()
    texts = as_text(amounts)
    signed = texts.str.contains(MINUS).arg_true()
    return signed.filter(texts.gather(signed).str.contains(NEGATIVE))
