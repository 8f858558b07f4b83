"""Users' sales and plans, checked and brought to a row for each period."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date

import polars as pl
import pyarrow as pa

from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import (
    DataFrame,
    DataFrameOrQuery,
    batches,
    column_names,
    is_pandas,
    plain_text,
    refuse,
    refuse_blanks,
    refuse_non_numbers,
    streamed,
    text_of,
    to_lazy,
    to_polars,
    value_of,
)
from dtrs_model.common.warn import warn
from dtrs_model.panel.absent import Absent, with_zeros
from dtrs_model.panel.aggregation import period_sales, refuse_odd_exposure, regular_promotion
from dtrs_model.panel.attributes import AttributeTables, cell_text, read_attributes
from dtrs_model.panel.calendar import Calendar, Period, Weekday
from dtrs_model.panel.frequency import Frequency, gap_notice, iso_dates
from dtrs_model.panel.layout import COST, IN_STOCK, PRICES, UNLABELLED, Context, Layout
from dtrs_model.panel.midnights import next_days, why_next_day
from dtrs_model.panel.money import MONEY, with_prices, with_sound_costs
from dtrs_model.panel.nixtla import NixtlaFrame, in_our_names
from dtrs_model.panel.plans import redated_notices, tidied
from dtrs_model.panel.strays import stray_dates
from dtrs_model.panel.tally import from_frame, tally

NO_MARGIN = f"The model has no price, so the plan's {COST} gives no margin."


@dataclass(frozen=True)
class Sales:
    """A checked panel, with a row for each offer and period.

    Attributes:
        rows: A query, so that a large panel is never held as a table.
        layout: Its columns.
        calendar: Its periods.
        dates: Those of the periods that have rows, in order.
        from_pandas: Whether the user gave a pandas frame.
        adjust: Changes the history once it is `filled`, so that no zeros replace what it drops.
        adjustments: What `adjust` has done.
        nixtla: How the user's table was written, if it had `unique_id`, `ds` and `y`.
        is_stored: Whether the rows lie in files by period, which any worker can read.
        derived: The columns that follow from one id, each with its expression. They can be worked
            out for each member, and not for each row.
        are_finer: Whether the user's lines were summed into the periods, as days are into months.
        attributes: What is known of the stores and products. They need not have sold yet.
        later_days: How many days those lines went on for after the last complete period.
        as_sold: Once the rows are `filled`, those that were given.
    """

    rows: pl.LazyFrame
    layout: Layout
    calendar: Calendar
    dates: list[date]
    from_pandas: bool = False
    adjust: Callable[["Sales"], "Sales"] | None = None
    adjustments: tuple[str, ...] = ()
    nixtla: NixtlaFrame | None = None
    is_stored: bool = False
    derived: Mapping[str, pl.Expr] = field(default_factory=dict)
    are_finer: bool = False
    attributes: AttributeTables = field(default_factory=dict)
    later_days: int = 0
    as_sold: pl.LazyFrame | None = None
    _counted: dict[tuple[str, ...], pl.DataFrame] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @property
    def origin(self) -> int:
        """The number of the last period."""
        return self.calendar.number(self.dates[-1])

    def during(self, dates: list[date]) -> "Sales":
        """Keep a run of the periods."""
        rows = self.rows.filter(pl.col("date").is_between(dates[0], dates[-1]))
        later_days = self.later_days if dates[-1] == self.dates[-1] else 0
        return replace(self, rows=rows, dates=dates, later_days=later_days)

    def source_of(self, name: str) -> str:
        """Return the id column from which a `derived` one follows. Any other is its own."""
        return self.derived[name].meta.root_names()[0] if name in self.derived else name

    def counts(self, *names: str) -> pl.DataFrame:
        """Return the distinct values of some columns, with their `rows_` and their `last_` date."""
        keys = tuple(dict.fromkeys(map(self.source_of, names)))
        if keys not in self._counted:
            counts = self.rows.group_by(keys).agg(rows_=pl.len(), last_=pl.max("date"))
            self._counted[keys] = streamed(counts)
        derived = {name: self.derived[name] for name in names if name in self.derived}
        return self._counted[keys].with_columns(**derived)

    def without_prices(self, kept: tuple[str, ...] = ()) -> "Sales":
        """Drop the columns of prices, but for those `kept`."""
        prices = tuple(name for name in self.layout.prices if name in kept)
        layout = replace(self.layout, prices=prices) if prices else self.layout.without_prices()
        return replace(self, rows=self.rows.select(layout.columns), layout=layout)

    def filled(self, absent: Absent) -> "Sales":
        """Add the zeros that `absent` calls for, and then apply any adjustments."""
        as_sold = self.rows if self.as_sold is None else self.as_sold
        sales = replace(self, adjust=None, as_sold=as_sold)
        if absent != "unobserved":
            rows = with_zeros(self.rows, self.layout, self.calendar)
            sales = replace(sales, rows=rows, is_stored=False, derived={})
        return self.adjust(replace(sales, derived={})) if self.adjust else sales


def read_sales(
    sales: DataFrameOrQuery | Sales,
    context: Context,
    period: Period = "month",
    week_start: Weekday | None = None,
    drivers: Sequence[str] | None = (),
    until: date | None = None,
) -> Sales:
    """Return the complete periods of daily, weekly or monthly `sales`, unless they are `Sales`.

    With None for `drivers`, prices and stock are not read either. With the date of a period as
    `until`, later lines have no say: not even in a label, or in which promotion is the regular one.
    """
    if isinstance(sales, Sales):
        return sales.during([day for day in sales.dates if day <= until]) if until else sales
    nixtla = NixtlaFrame.of(sales, period)
    lines, layout = _standard_lines(in_our_names(sales), context, drivers)
    by_date = streamed(lines.group_by("date").agg(lines=pl.len()))
    if by_date.is_empty():
        raise InputError("The sales table has no rows.")
    refuse_non_numbers(lines, "units")
    lines, dates = _without_strays(lines, by_date, period)

    frequency = Frequency.detect(dates)
    calendar = frequency.calendar(period, week_start)
    if until:
        end = frequency.placing(calendar).last_day(until)
        lines = lines.filter(pl.col("date") <= end)
        dates = dates.filter(dates <= end)
        frequency = replace(Frequency.detect(dates, frequency.grain), last=end)
    lines = _labelled(lines.cast({"units": pl.Float64}), layout)
    dated = frequency.placing(calendar).dates()
    are_finer = frequency.is_finer_than(period)
    rows = lines.with_columns(dated)
    if are_finer:
        rows = _by_period(lines, layout, frequency, calendar)
    elif period != "month" and _has_repeats(lines, layout):
        rows = _by_period(rows, layout, frequency, calendar)
    # Summing may have added exposure and the paid price.
    layout = Layout.of(rows.collect_schema().names(), context, drivers or ())

    periods = set(dates.to_frame().select(dated)["date"])
    complete = sorted(periods - {frequency.incomplete(calendar)})
    if not complete:
        raise InputError(f"The sales cover no complete {period}. Add more history.")
    if notice := gap_notice(complete, calendar):
        warn(notice, UserWarning)
    panel = Sales(
        rows, layout, calendar, complete, is_pandas(sales), nixtla=nixtla, are_finer=are_finer
    )
    later_days = 0 if until else frequency.days_after(calendar, complete[-1])
    return replace(panel, later_days=later_days).during(complete)


def _standard_lines(
    table: DataFrameOrQuery, context: Context, drivers: Sequence[str] | None
) -> tuple[pl.LazyFrame, Layout]:
    """Return the columns that the model will use, in their types, and their layout."""
    layout = Layout.of(column_names(table), context)
    required = replace(layout.without_prices(), has_stock=False).columns
    if drivers is None:
        lines = to_lazy(table, required)
    else:
        taken = {*context, *context.values(), *({COST} & set(drivers))}
        money = [name for name in MONEY if name not in taken]
        stock = [IN_STOCK] if layout.has_stock else []
        lines = with_prices(to_lazy(table, [*required, *drivers], [*money, *stock]), money)
        if layout.has_stock:
            lines = _with_stock(lines)
    layout = Layout.of(lines.collect_schema().names(), context, drivers or ())
    return _typed(lines.select(layout.columns), layout), layout


def _without_strays(
    lines: pl.LazyFrame, by_date: pl.DataFrame, period: Period
) -> tuple[pl.LazyFrame, pl.Series]:
    """Return the lines before any stray dates, and their distinct dates."""
    strays = stray_dates(by_date, period)
    if not strays:
        return lines, by_date["date"]
    sound = pl.col("date") < strays[0]
    dates = by_date.filter(sound)["date"]
    message = (
        f"The sales end on {dates.max()!s}, but for {by_date.remove(sound)['lines'].sum():,} stray "
        f"line(s) dated {', '.join(map(str, strays[:5]))}, which are left out. If those dates are "
        "right, add the other sales of that time."
    )
    warn(message)
    return lines.filter(sound), dates


def read_plan(
    plan: DataFrame,
    layout: Layout,
    calendar: Calendar,
    spellings: Mapping[str, Iterable[str]],
    attributes: Mapping[str, str] = {},
) -> pl.DataFrame:
    """Return the rows to forecast, in the caller's order, each dated as its period is.

    Its ids are in the sales' `spellings`. It keeps a `weight` that is a chance, and any
    `attributes`, which are given with their modes. One row is enough to give a member's value.
    """
    plan = in_our_names(plan)
    optional = [*layout.labels, *layout.covariates, "exposure", "weight", *attributes]
    given = to_polars(plan, layout.keys, [*optional, *[COST] * layout.takes_cost])
    if layout.takes_cost and COST in given.columns:
        if not (given.schema[COST].is_numeric() or given[COST].is_null().all()):
            raise InputError(
                f"The plan's {COST} holds {given.schema[COST]}. Convert it to numbers."
            )
        given = with_sound_costs(given.lazy()).collect()
    rows, notices = tidied(_typed(given.lazy(), layout).collect(), spellings)
    for name in filter(rows.columns.__contains__, attributes):
        value = cell_text(name, rows.schema[name])
        rows = rows.with_columns(value.fill_null(value.drop_nulls().last().over(attributes[name])))
    dated = calendar.dates()
    period = calendar.period
    off = rows.filter(dated != pl.col("date"))
    if len(off) and "exposure" not in rows.columns:
        refuse(
            rows,
            pl.col("date").n_unique().over(*layout.ids, dated) > 1,
            f"plan the same offer on several dates of one {period}",
            f"Forecasts are {calendar.adjective}: give one row per {period}, with its weeks as "
            "exposure.",
        )
    for name in (set(PRICES) & set(column_names(plan))) - set(layout.columns):
        notices.append(f"The model has no {name}, so the plan's has no effect.")
    if COST in column_names(plan) and COST not in rows.columns:
        notices.append(NO_MARGIN)
    for notice in notices + redated_notices(off["date"], calendar):
        warn(notice, UserWarning)
    return rows.with_columns(dated)


def _with_stock(lines: pl.LazyFrame) -> pl.LazyFrame:
    """Keep `in_stock` if it holds shares or flags. A count of units on hand is something else."""
    kind = lines.collect_schema()[IN_STOCK]
    share = pl.col(IN_STOCK).cast(pl.Float64).fill_nan(None)
    if not (kind.is_numeric() or kind in (pl.Boolean, pl.Null)):
        fault = f"holds {kind}"
    elif count := value_of(lines, (~share.is_between(0, 1)).sum()):
        fault = f"has {count:,} value(s) outside 0 to 1"
    elif value_of(lines, (share.max() == 0) & ~share.has_nulls()):
        fault = "is 0 on every row"
    else:
        return lines.with_columns(share)
    fix = "Give the share of the period that it was in stock, or a flag."
    warn(f"The column {IN_STOCK} {fault}, and is not used. {fix}")
    return lines.drop(IN_STOCK)


def _has_repeats(lines: pl.LazyFrame, layout: Layout) -> bool:
    """Whether lines may share their ids and date, as transactions do."""
    hashes = pl.struct(layout.keys).hash()
    return value_of(lines, hashes.n_unique() < pl.len())


def days_of(rows: pl.LazyFrame, name: str = "date") -> pl.Expr:
    """Read a column of dates, times or ISO text as days."""
    column = pl.col(name)
    if not isinstance(rows.collect_schema()[name], pl.Date | pl.Datetime):
        text = column.cast(pl.String)
        day = iso_dates(text, streamed(rows.select(text).unique())[name])
        fix = "Give dates, or text such as 2024-01-31."
        refuse(rows.select(name), day.is_null(), f"have an unreadable {name}", fix)
        return day
    if reason := why_next_day(rows.select(name)):
        warn(reason)
        return next_days(column)
    return column.dt.date()


def with_attributes(
    sales: Sales, table: DataFrameOrQuery, names: Sequence[str], until: date | None = None
) -> Sales:
    """Add the attributes that the user's `table` has, up to any period `until`."""
    rows = to_lazy(in_our_names(table), ["store", "product", "date", *names])
    if until:
        rows = rows.filter(days_of(rows) <= sales.calendar.last_day(until))
    return replace(sales, attributes=read_attributes(rows, names))


def _typed(rows: pl.LazyFrame, layout: Layout) -> pl.LazyFrame:
    """Check the keys and exposure, and convert ids to text, dates to days, numbers to floats."""
    schema = rows.collect_schema()
    day = days_of(rows)
    texts = [
        text_of(name, schema[name]) for name in (*layout.ids, *layout.labels) if name in schema
    ]
    rows = rows.with_columns(*texts, day)
    for name in filter(schema.__contains__, layout.covariates):
        number = schema[name].is_numeric() or schema[name] in (pl.Boolean, pl.Null)
        rows = rows.cast({name: pl.Float64 if number else pl.String})
    refuse_blanks(rows, layout.keys)
    if "exposure" in schema:
        refuse_odd_exposure(rows)
        rows = rows.cast({"exposure": pl.Float64})
    return rows


def _labelled(lines: pl.LazyFrame, layout: Layout) -> pl.LazyFrame:
    """Give a line without a label the one that its member has elsewhere."""
    for mode, label in layout.modes.items():
        if label is not None and value_of(lines, pl.col(label).null_count()):
            labels = streamed(lines.group_by(mode).agg(pl.max(label).fill_null(UNLABELLED)))
            lines = lines.with_columns(pl.coalesce(label, pl.col(mode).replace_strict(*labels)))
    return lines


def _by_period(
    lines: pl.LazyFrame, layout: Layout, frequency: Frequency, calendar: Calendar
) -> pl.LazyFrame:
    """Sum `lines` into a row for each offer and period, a batch at a time."""
    regular = None
    if "promotion" in layout.modes:
        regular = regular_promotion(streamed(lines.group_by("promotion").agg(lines=pl.len())))
    tallies = pa.concat_tables(
        tally(from_frame(batch), layout, calendar) for batch in batches(lines)
    )
    rows = period_sales(tallies, layout, frequency, calendar, regular)
    return plain_text(rows.drop("dates_", "lines")).lazy()
