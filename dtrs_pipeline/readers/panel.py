"""Parsed extracts to monthly rows, a few months at a time."""

from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from pathlib import Path

import polars as pl
import pyarrow as pa

from dtrs_model import InputError
from dtrs_model.panel.calendar import MONTH, Calendar, doubt_about
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.monthly import monthly_sales, regular_promotion
from dtrs_model.panel.tally import with_label
from dtrs_pipeline import limits
from dtrs_pipeline.readers.extracts import part_columns, read_part
from dtrs_pipeline.readers.iri.format import PROMOTION_IDS
from dtrs_pipeline.readers.lookups import read_lookups
from dtrs_pipeline.readers.repeats import Rule, refused_months
from dtrs_pipeline.readers.tables.headers import is_known_as
from dtrs_pipeline.settings import DATE_PARTS, MONEY, Settings
from dtrs_pipeline.workspace.files import digest

BATCH_LINES = 1_000_000


def month_key(month: date) -> str:
    """Name a month as partitions and settings do: YYYY-MM."""
    return month.isoformat()[:7]


def complete_months(dates: pl.Series, settings: Settings) -> list[date]:
    """Return the months of `dates` that are over, and within the settings' range."""
    incomplete = Calendar.detect(dates, settings.sales.grain).incomplete_month
    first, last = settings.input.first_month or "0000-01", settings.input.last_month or "9999-12"
    seen = dates.dt.month_start().unique().sort()
    months = [month for month in seen if month != incomplete and first <= month_key(month) <= last]
    if not months:
        raise InputError(
            f"No complete month is left: the sales run from {dates.min()!s} to {dates.max()!s}. "
            "Check --from and --to, or add more history."
        )
    if months[-1].year - months[0].year > limits.SPAN_YEARS:
        raise InputError(
            f"The sales run from {month_key(months[0])} to {month_key(months[-1])}, and the limit "
            f"is {limits.SPAN_YEARS} years. Correct the dates, or give --from and --to."
        )
    if doubt := doubt_about(months):
        raise InputError(doubt)
    return months


@dataclass(frozen=True)
class Batch:
    """Some months of the panel, with all that a worker needs to build them."""

    months: list[date]
    parts: list[Path]
    layout: Layout
    calendar: Calendar
    regular: str
    lookups: list[pl.DataFrame]
    latest_label_wins: bool
    repeats: Rule

    def rows(self) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
        """Return the sorted rows, keys in several `copies` that must not be, and lines by month.

        Of the last, `summed` counts the repeats that were added up as transactions.
        """
        tallies = pa.concat_tables(
            (read_part(part, self.months) for part in self.parts), promote_options="default"
        )
        for pairs in self.lookups:
            if pairs.columns[0] in self.layout.modes:
                tallies = with_label(tallies, pairs)
        rules = (self.calendar, self.regular, self.latest_label_wins)
        rows = monthly_sales(tallies, self.layout, *rules)
        layout = replace(self.layout, has_exposure="exposure" in rows.columns)
        extra = pl.col("lines").cast(pl.Int64) - pl.col("periods")
        copies = (pl.col("lines") / pl.col("periods")).ceil().cast(pl.Int32)
        repeats, refused = rows.filter(extra > 0).select(*layout.keys, copies=copies), pl.lit(False)
        if len(repeats):
            refused = pl.col("date").is_in(refused_months(rows, tallies, self.repeats).implode())
        lines = rows.group_by("date").agg(
            pl.col("lines").cast(pl.Int64).sum(), summed=(extra * ~refused).sum()
        )
        repeats = repeats.filter(refused)
        return rows.select(layout.columns), repeats, lines


@dataclass(frozen=True)
class Extracts:
    """The parsed sources in `cache`, as `ledger` lists them."""

    cache: Path
    ledger: pl.DataFrame
    settings: Settings

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar.detect(self.ledger["date"], self.settings.sales.grain)

    @cached_property
    def months(self) -> list[date]:
        return complete_months(self.ledger["date"].unique(), self.settings)

    @cached_property
    def totals(self) -> pl.DataFrame:
        """The `lines` and `units` of each month as the files have them, its dates and parts."""
        by_month = self.ledger.with_columns(day="date").group_by(MONTH)
        parts = pl.col("part", "digest").unique(maintain_order=True)
        periods = pl.col("day").n_unique().alias("periods")
        return by_month.agg(pl.sum("lines", "units"), periods, parts).sort("date")

    @cached_property
    def is_iri(self) -> bool:
        return bool(self.ledger["promotion"].is_in(PROMOTION_IDS).all())

    @cached_property
    def regular(self) -> str:
        chosen = self.settings.sales.regular_promotion
        if chosen is not None and chosen not in self.ledger["promotion"]:
            known = self.ledger["promotion"].unique().sort().head(10).to_list()
            raise InputError(f"sales.regular_promotion is {chosen!r}; the sales have {known}.")
        return chosen or (PROMOTION_IDS[0] if self.is_iri else regular_promotion(self.ledger))

    @cached_property
    def latest_label_wins(self) -> bool:
        """IRI's own store lists disagree now and then, and its users cannot mend them."""
        rule = self.settings.sales.label_changes
        return rule == "latest" or (rule is None and self.is_iri)

    @cached_property
    def repeats(self) -> Rule:
        """Monthly and weekly figures are sums already. With other dates, each month is judged."""
        weekdays = self.ledger["date"].unique().dt.weekday() - 1
        weekly = self.calendar.grain == "weekly" and weekdays.is_in(self.calendar.weekdays).all()
        periodic = weekly or self.calendar.grain == "monthly"
        return self.settings.sales.repeats or ("refuse" if periodic else None)

    @cached_property
    def lookups(self) -> list[pl.DataFrame]:
        return read_lookups(self.settings)

    @cached_property
    def layout(self) -> Layout:
        """The layout of the lines, which all sources must share."""
        parts = self.ledger.unique("source", keep="first", maintain_order=True)
        columns = {
            part_columns(self.cache / part): source
            for source, part in parts.select("source", "part").iter_rows()
        }
        if len(columns) > 1:
            listed = "\n".join(f"  {file}: {', '.join(sorted(c))}" for c, file in columns.items())
            raise InputError(f"The files differ in their columns:\n{listed}\nGive all the same.")
        names = {*next(iter(columns)), *(pairs.columns[1] for pairs in self.lookups)}
        layout = Layout.of(names, self.settings.context_modes)
        if missing := sorted(set(layout.labels) - names):
            raise InputError(f"[context] names {missing}, which neither sales nor lookups have.")
        # A plan may have exposure where that of the sales is derived.
        excused = {*DATE_PARTS, *MONEY, *["exposure"] * bool(self.settings.input.plan)}
        given = self.settings.columns.items()
        named = {role for role, name in given if name and not is_known_as(role, name)} - excused
        if missing := [self.settings.columns[role] for role in sorted(named - names)]:
            raise InputError(f"[columns] names {missing}, which neither sales nor lookups have.")
        return layout

    def fingerprints(self) -> dict[date, str]:
        """Digest everything that each month's rows depend on."""
        calendar, lookups = self.calendar, [pairs.rows() for pairs in self.lookups]
        choices = (self.layout, self.regular, lookups, self.latest_label_wins, self.repeats)
        rules = digest(calendar.grain, calendar.weekdays, *choices)
        return {
            month: digest(rules, month, max(month, calendar.first), sorted(parts))
            for month, parts in self.totals.select("date", "digest").iter_rows()
        }

    def notices(self) -> list[str]:
        notices = []
        month, last = self.calendar.incomplete_month, self.settings.input.last_month
        if month is not None and (last is None or last >= month_key(month)):
            notices.append(
                f"{month_key(month)} is incomplete: the sales end on {self.calendar.last}. "
                "It is left out of training, and forecast instead."
            )
        return notices

    def batches(self, months: list[date]) -> list[Batch]:
        """Divide `months` into runs of about `BATCH_LINES` lines, or one month if that is more."""
        sizes = self.totals.filter(pl.col("date").is_in(months))
        runs = sizes.with_columns(run=pl.col("lines").cum_sum() // BATCH_LINES)
        rules = (self.layout, self.calendar, self.regular, self.lookups, self.latest_label_wins)
        return [
            Batch(
                run["date"].to_list(),
                [self.cache / part for part in run["part"].explode().unique(maintain_order=True)],
                *rules,
                self.repeats,
            )
            for run in runs.partition_by("run")
        ]
