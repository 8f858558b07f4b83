"""A column of cells as ids, dates or numbers."""

from collections.abc import Callable, Iterable
from datetime import date
from functools import partial

import polars as pl

from dtrs_model.common.tables import as_text
from dtrs_model.panel.calendar import MONTHS, YEAR
from dtrs_model.panel.layout import NO_PROMOTION
from dtrs_model.panel.midnights import next_days, why_next_day
from dtrs_pipeline import limits
from dtrs_pipeline.readers.cells import dates, fiscal, ids, numbers
from dtrs_pipeline.readers.files.grid import Grid
from dtrs_pipeline.readers.roles.wanted import Roles
from dtrs_pipeline.readers.tables.conventions import (
    refuse_misleading_dates,
    settle_decimal,
    settle_order,
)
from dtrs_pipeline.settings import DecimalMark, Settings

NUMBERS = ("units", "exposure", "on_hand", "due_units", "due_days")
# More distinct dates than this in a block are timestamps, which the next will not repeat.
MOST_DATES = 20_000
YEARS = (date(limits.FIRST_YEAR, 1, 1), date(limits.LAST_YEAR, 12, 31))
AS_TEXT = "Export again, with the column formatted as text."

# Which rows have a fault, the role that it lies in, the fault, and its fix.
Fault = tuple[pl.Series, str, str, str]


class Values:
    """Reads one table's columns block by block, keeping to the conventions that it has settled.

    Args:
        evidence: Yields a role's distinct cells: in the whole table, and then in its peers too.
        decimal_elsewhere: Returns the decimal mark that other columns prove.
    """

    def __init__(
        self,
        grid: Grid,
        roles: Roles,
        settings: Settings,
        evidence: Callable[[str], Iterable[pl.Series]],
        decimal_elsewhere: Callable[[], DecimalMark | None],
    ) -> None:
        self.decimal_elsewhere = decimal_elsewhere
        self.grid, self.roles, self.evidence = grid, roles, evidence
        self.labels = set(settings.modes.values())
        self.money = settings.money
        self.order, self.decimal = settings.reading.date_order, settings.reading.decimal
        self.year_start = settings.reading.year_start
        self.years: fiscal.Years | None = None
        self.may_be_midnights = True
        self.notes: list[str] = []
        self._days = pl.DataFrame(schema={"text": pl.String, "day": pl.Date})

    def read(self, cells: pl.Series, tidy: bool, faults: list[Fault]) -> pl.Series:
        """Return the values of a role's `cells`, and add what is wrong with them to `faults`."""
        role = cells.name
        if role in self.money and cells.dtype == pl.String:
            cells = cells.str.replace_all(numbers.CURRENCY, "")
        if role in NUMBERS or role in self.money:
            values = self.as_numbers(cells)
            fix = "Give a number. An empty cell is not zero."
            if not values.count() and role in self.roles.places:
                fix += f" If {self._header(role)!r} is the wrong column, set columns.{role}."
            fault = (f"have no number for {role}", fix)
        elif role == "weight":
            return self.as_numbers(cells).alias(role)
        elif role == "bin":
            return cells
        elif role in ("date", "end", "origin"):
            values = self.as_dates(cells)
            fault = (f"have no readable {role}", "Write dates as 2024-01-31.")
            outside = f"have a date outside {limits.FIRST_YEAR} to {limits.LAST_YEAR}"
            far = ~values.is_between(*YEARS).fill_null(True)
            faults.append((far, role, outside, "Correct the year."))
            if role == "end":
                texts = as_text(cells).str.strip_chars().replace("", None)
                faults.append((values.is_null() & texts.is_not_null(), role, *fault))
                months = list(
                    filter(dates.is_month, dates.without_times(texts.drop_nulls().unique()))
                )
                return values.dt.month_end().zip_with(texts.is_in(months), values).alias(role)
        else:
            values = cells if tidy else self.as_ids(cells, faults)
            fault = (f"have no {role}", "Fill it in, or remove the line.")
            if role == "promotion":
                values = values.fill_null(NO_PROMOTION) if values.null_count() else values
        if values.null_count() and role not in self.labels:
            faults.append((values.is_null(), role, *fault))
        return values.alias(role)

    def as_ids(self, cells: pl.Series, faults: list[Fault]) -> pl.Series:
        role, texts = cells.name, as_text(cells)
        distinct = texts.unique().drop_nulls()
        clean = ids.cleaned(distinct)
        if not clean.equals(distinct):
            texts = texts.replace_strict(distinct, clean, default=None, return_dtype=pl.String)
        lost = f"have a {role} that a spreadsheet turned into a number, losing its last digits"
        patterns = {ids.CONTROL: (f"have a control character in their {role}", "Remove it.")}
        if role not in self.labels:
            patterns[ids.LINE_BREAK] = (
                f"have a line break in their {role}",
                "Look for a stray quote.",
            )
            patterns[ids.SCIENTIFIC] = (lost, AS_TEXT)
            if clean.str.contains(ids.TOO_LONG_FOR_A_NUMBER).any() and (
                cells.dtype.is_float()
                or self.grid.stored_as([self.roles.places[role]]) == {"numbers"}
            ):
                patterns[ids.TOO_LONG_FOR_A_NUMBER] = (lost, AS_TEXT)
        for pattern, fault in patterns.items():
            if clean.str.contains(pattern).any():
                faults.append((texts.str.contains(pattern).fill_null(False), role, *fault))
        return texts

    def as_dates(self, cells: pl.Series) -> pl.Series:
        if (local := self._local_days(cells)) is not None:
            return local
        if isinstance(cells.dtype, pl.Date | pl.Datetime):
            return cells.dt.date()
        texts = as_text(cells)
        # Most blocks have few dates that the one before had not.
        places = texts.cast(pl.Enum(self._days["text"]), strict=False).to_physical()
        if places.null_count() > texts.null_count():
            distinct = texts.unique().drop_nulls()
            self._days = pl.DataFrame({"text": distinct, "day": self._days_of(distinct)})
            if len(distinct) > MOST_DATES:
                days, self._days = self._days, self._days.clear()
                return texts.replace_strict(*days, default=None, return_dtype=pl.Date)
            places = texts.cast(pl.Enum(distinct)).to_physical()
        return self._days["day"].gather(places)

    def _local_days(self, cells: pl.Series) -> pl.Series | None:
        """Return the days, if the cells are local midnights in UTC and no earlier ones were not."""
        if not self.may_be_midnights:
            return None
        times = dates.in_utc(cells)
        if reason := why_next_day(times.to_frame().lazy()):
            self.notes += [reason] * (reason not in self.notes)
            return times.to_frame().select(next_days(pl.first())).to_series()
        # London's winter is at midnight in UTC too.
        self.may_be_midnights = times.dtype == pl.Datetime and not times.dt.hour().sum()
        return None

    def _days_of(self, distinct: pl.Series) -> pl.Series:
        days = dates.without_times(distinct)
        written = days.unique().to_list()
        numbered = {text: self._numbered(text) for text in written}
        others = [text for text in written if not numbered[text]]
        refuse_misleading_dates(self.grid.path, others)
        if self.order is None and any(map(dates.needs_order, others)):
            evidence = partial(self.evidence, "date")
            self.order = settle_order(self.grid.path, self.roles.by_month, evidence, self.notes)
        if self.years is None and (first := next(filter(None, numbered.values()), None)):
            *_, texts = self.evidence("date")
            every = set(filter(None, map(self._numbered, texts)))
            self.years = fiscal.Years.of(every, self.year_start)
            self.notes.append(self.years.note(first[0]))
        parsed = [
            self.years.day(*own) if own and self.years else dates.date_of(text, self.order)
            for text, own in numbered.items()
        ]
        if (first_month := self.roles.first_month) > 1:
            offset = self.roles.year_offset
            parsed = [
                day
                and MONTHS.date_of(day, YEAR * (offset + (day.month < first_month)))
                + (day - day.replace(day=1))
                for day in parsed
            ]
        return days.replace_strict(written, pl.Series(parsed, dtype=pl.Date), return_dtype=pl.Date)

    def _numbered(self, text: str) -> fiscal.Numbered | None:
        return fiscal.numbered(text, self.roles.kind)

    def as_numbers(self, cells: pl.Series) -> pl.Series:
        if cells.dtype.is_integer():
            return cells.cast(pl.Float64)
        if cells.dtype.is_numeric():
            return numbers.finite(cells.cast(pl.Float64))
        texts = cells.cast(pl.String)
        if self.grid.usual_decimal and (self.decimal == "," or texts.str.contains(",").any()):
            # A workbook's own numbers come with a point, whatever its text has.
            places = list(self.roles.wide) or [self.roles.places[cells.name]]
            if "numbers" in self.grid.stored_as(places):
                stored = numbers.finite(texts.cast(pl.Float64, strict=False))
                return stored.fill_null(self._written(texts.set(stored.is_not_null(), None)))
        return self._written(texts)

    def _written(self, texts: pl.Series) -> pl.Series:
        if self.decimal is None:
            whole = texts.cast(pl.Int64, strict=False)
            if whole.null_count() == texts.null_count():
                return whole.cast(pl.Float64)
            distinct = texts.unique()
            if marks := numbers.proven_marks(distinct):
                self.decimal = marks[0]
            elif len(numbers.doubtful(distinct)):
                evidence = partial(self.evidence, texts.name)
                usual = self.grid.usual_decimal or self.decimal_elsewhere()
                self.decimal = settle_decimal(self.grid.path, evidence, usual, self.notes)
        return numbers.as_numbers(texts, self.decimal or ".")

    def _header(self, role: str) -> str:
        return self.grid.header[self.roles.places[role]] if role in self.roles.places else ""
