"""Some months of the panel, built from the parts of the parsed files."""

from dataclasses import dataclass, replace
from datetime import date
from itertools import pairwise
from pathlib import Path

import polars as pl
import pyarrow as pa

from dtrs_model.common.tables import plain_text
from dtrs_model.panel.aggregation import period_sales
from dtrs_model.panel.calendar import MONTHS, Calendar
from dtrs_model.panel.frequency import Frequency
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.tally import redated, with_label
from dtrs_pipeline.readers.panel.repeats import Rule, refused_months
from dtrs_pipeline.readers.panel.spellings import Spellings, with_spellings
from dtrs_pipeline.readers.sources.extracts import read_part


@dataclass(frozen=True)
class Files:
    """The `parts` of the files that share a frequency, and what their repeated lines mean.

    `days` has the first and last day that each month's periods hold.
    """

    parts: list[Path]
    days: list[tuple[date, date]]
    frequency: Frequency
    repeats: Rule


@dataclass(frozen=True)
class Batch:
    """All that a worker needs to build `months`.

    Attributes:
        has_exposure: Whether any file of the panel, in any month, is finer than its periods.
        covariates: The type of each, since some months may have none of its values.
    """

    months: list[date]
    files: list[Files]
    calendar: Calendar
    layout: Layout
    has_exposure: bool
    regular: str
    lookups: list[pl.DataFrame]
    latest_label_wins: bool
    spellings: Spellings
    covariates: dict[str, type[pl.DataType]]

    def rows(self) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
        """Return the sorted rows, keys in several `copies` that must not be, and lines by date.

        Of the last, `summed` counts the repeats that were added up as transactions.
        """
        if len(self.files) == 1:
            return self._rows(self.files[0])
        found = zip(*map(self._rows, self.files), strict=True)
        rows, repeats, lines = (pl.concat(map(plain_text, tables)) for tables in found)
        if self._follow_each_other():
            figures = [name for name in ("units", "exposure") if name in rows.columns]
            given = (
                pl.max(n) if kind == pl.String else pl.mean(n)
                for n, kind in self.covariates.items()
            )
            offers = rows.group_by(pl.exclude(*figures, *self.covariates))
            rows = offers.agg(pl.sum(*figures), *given).select(rows.columns)
        return rows.sort("date", *self.layout.ids), repeats, lines.group_by("date").sum()

    def _follow_each_other(self) -> bool:
        """Whether a key in two grains is one period in two pieces, and not the same sales twice."""
        frequencies = sorted((each.frequency for each in self.files), key=lambda each: each.first)
        return all(
            one.last < other.first
            and all(f.is_finer_than(self.calendar.period) for f in (one, other))
            for one, other in pairwise(frequencies)
        )

    def _rows(self, files: Files) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
        tallies = pa.concat_tables(
            (read_part(part, files.days) for part in files.parts), promote_options="default"
        )
        for label in set(self.layout.labels) - set(tallies.column_names):
            no_labels = pa.nulls(len(tallies), pa.dictionary(pa.int32(), pa.string()))
            tallies = tallies.append_column(label, no_labels)
        tallies = with_spellings(tallies, self.spellings)
        for pairs in self.lookups:
            if pairs.columns[0] in self.layout.modes:
                tallies = with_label(tallies, pairs)
        rows = self._summed(tallies, files.frequency, files.frequency.placing(self.calendar))
        if self.has_exposure and "exposure" not in rows.columns:
            # A figure for the whole period covers it, and a product's promotions share it evenly.
            shelf = [name for name in self.layout.keys if name != "promotion"]
            rows = rows.with_columns(exposure=self.calendar.weeks() / pl.len().over(shelf))
        rows = rows.with_columns(
            pl.lit(None, kind).alias(name)
            for name, kind in self.covariates.items()
            if name not in rows
        )
        layout = replace(self.layout, has_exposure="exposure" in rows.columns)
        extra = pl.col("lines").cast(pl.Int64) - pl.col("dates_")
        copies = (pl.col("lines") / pl.col("dates_")).ceil().cast(pl.Int32)
        repeats, refused = rows.filter(extra > 0).select(*layout.keys, copies=copies), pl.lit(False)
        if len(repeats) and files.repeats in ("sum", "refuse"):
            refused = pl.lit(files.repeats == "refuse")
        elif len(repeats):
            by_month = (
                rows if self.calendar == MONTHS else self._summed(tallies, files.frequency, MONTHS)
            )
            refused = MONTHS.dates().is_in(
                refused_months(by_month, tallies, files.repeats).implode()
            )
        lines = rows.group_by("date").agg(
            pl.col("lines").cast(pl.Int64).sum(), summed=(extra * ~refused).sum()
        )
        return rows.select(layout.columns), plain_text(repeats.filter(refused)), lines

    def _summed(self, tallies: pa.Table, frequency: Frequency, calendar: Calendar) -> pl.DataFrame:
        if self.calendar != MONTHS:
            tallies = redated(tallies, calendar)
        rules = (self.regular, self.latest_label_wins)
        return period_sales(tallies, self.layout, frequency, calendar, *rules)
