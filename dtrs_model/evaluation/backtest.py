"""Forecasts of the past from rolling origins, each from the sales before it alone.

With the plan, each row that followed is forecast, given its promotion, price, drivers and exposure.
Without, demand is forecast as it would have been published, and then set against all that sold.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date

import polars as pl
from propcache import cached_property

from dtrs_model.common.errors import InputError, refuse_unless_whole
from dtrs_model.common.tables import plain_text, streamed, value_of
from dtrs_model.common.workers import thread_pool
from dtrs_model.decisions.demand.demand import Demand
from dtrs_model.decisions.demand.overlay import KEYS
from dtrs_model.evaluation.abc_classes import with_abc
from dtrs_model.evaluation.baselines import QUARTER, Baselines, with_item_baselines
from dtrs_model.forecasting import fitting
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.settings import ForecasterSettings
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.layout import IN_STOCK, PAID_PRICE, SERIES, UNLABELLED
from dtrs_model.panel.sales import Sales, days_of
from dtrs_model.uncertainty.levels import bound_names, quantile_name

# The later rows that are held and forecast at a time. It bounds memory, and changes no result.
CHUNK_ROWS = 450_000
# The periods that a fit needs: one to learn from, and one to tune on.
LEAST_HISTORY = 2


def history_lengths(
    sales: Sales,
    horizon: int,
    origins: int | Iterable[date],
    step: int | None = None,
    tuning: Tuning | None = None,
) -> list[int]:
    """Return how many periods each origin sees, the earliest first."""
    dates = sales.dates
    calendar = sales.calendar
    if isinstance(origins, date | str):
        raise InputError(f"origins is {origins!r}; use a whole number, or a list of dates.")
    if not isinstance(origins, Iterable):
        refuse_unless_whole("origins", origins, 1)
        step = horizon if step is None else step
        refuse_unless_whole("step", step, 1)
        seen = sorted(len(dates) - horizon - n * step for n in range(origins))
        if seen[0] < LEAST_HISTORY:
            raise InputError(
                f"{origins} origin(s) with a horizon of {horizon} do not fit into {len(dates)} "
                f"{calendar.period}s. Use fewer origins or a shorter horizon."
            )
    elif step is not None:
        raise InputError("The origins are given as dates, so they need no step. Leave it out.")
    else:
        seen = _lengths_until(sales, origins)
    first_origin = dates[seen[0] - 1]
    tuned_until = tuning.calendar.date(tuning.last_period) if tuning else first_origin
    if tuned_until > first_origin:
        raise InputError(
            f"The tuning saw sales up to {calendar.key(tuned_until)}, past the origin "
            f"{calendar.key(first_origin)}. Tune on the {calendar.period}s up to that, or "
            "give no tuning."
        )
    return seen


def possible_origins(sales: Sales) -> list[date]:
    """List the periods with enough history to fit, and with sales after them."""
    return sales.dates[LEAST_HISTORY - 1 : -1]


def _lengths_until(sales: Sales, origins: Iterable[date]) -> list[int]:
    calendar = sales.calendar
    given = pl.LazyFrame({"origin": list(origins)})
    days = given.select(calendar.dates(days_of(given, "origin")).unique().sort()).collect()
    periods = days.to_series().to_list()
    unfit = sorted(set(periods) - set(possible_origins(sales)))
    if unfit or not periods:
        first, last = map(calendar.key, (sales.dates[0], sales.dates[-1]))
        raise InputError(
            f"The origins {[calendar.key(day) for day in unfit]} do not fit into sales from "
            f"{first} to {last}. Give {calendar.period}s with sales before, in and after them."
        )
    return [sales.dates.index(day) + 1 for day in periods]


@dataclass(frozen=True)
class Origin:
    """The sales up to an origin, and the `later` ones that are forecast from it."""

    past: Sales
    later: Sales
    baselines: Baselines

    @classmethod
    def of(
        cls,
        sales: Sales,
        settings: ForecasterSettings,
        seen: int,
        filled: Sales | None = None,
        past: Sales | None = None,
    ) -> "Origin":
        """Cut `sales` after `seen` periods. Several origins may share all of them as `filled`.

        The past is filled with zeros by itself, since later rows tell which items stayed active.
        They may also have changed a label or an attribute, unless the `past` was read by itself.
        """
        past = (past or sales.during(sales.dates[:seen])).filled(settings.absent)
        filled = filled or sales.filled(settings.absent)
        later = filled.during(sales.dates[seen : seen + settings.horizon])
        return cls(past, later, Baselines(past.rows, past.layout, past.calendar))

    def fit(
        self, settings: ForecasterSettings, resources: fitting.Resources, tuning: Tuning | None
    ) -> FittedForecaster:
        """Fit to the past. No kind of forecast is marked as failed, since this is its test."""
        return replace(fitting.fit(self.past, settings, resources, tuning), outcomes=None)

    def chunks(self) -> list[pl.Expr]:
        """Return a filter for each chunk of whole items, since an item's prices go together."""
        if value_of(self.later.rows, pl.len()) <= CHUNK_ROWS:
            return [pl.lit(True)]
        # A stored panel is in the order of its stores, so a run of them is the quicker to read.
        for mode in SERIES:
            sizes = self.later.counts(mode).sort(mode)
            if (sizes["rows_"] <= CHUNK_ROWS).all():
                break
        # Worked out now, or else every chunk on a worker would do so for itself.
        self.baselines.keep_group_means(YEAR)
        numbered = sizes.with_columns(chunk_=pl.col("rows_").cum_sum() // CHUNK_ROWS)
        ends = (map(pl.lit, chunk[mode][[0, -1]]) for chunk in numbered.partition_by("chunk_"))
        return [pl.col(mode).is_between(first, last) for first, last in ends]

    def answered(
        self,
        fitted: FittedForecaster,
        chunk: pl.Expr,
        levels: list[float],
        threads: int,
        quantiles: Sequence[float] = (),
    ) -> pl.DataFrame:
        """Return one chunk of the later rows, with their forecasts and baselines."""
        rows = streamed(self.later.rows.filter(chunk))
        results = fitted.predict(self._as_plan(rows), levels, threads, quantiles)
        rows = rows.hstack(results).with_columns(forecast_kind=fitted.kinds(rows))
        return self.baselines.added(rows, chunk).with_columns(origin=self.past.dates[-1])

    def _as_plan(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Drop what is known only afterwards, and describe what is new, as a plan would."""
        plan = rows.drop("units", IN_STOCK, PAID_PRICE, strict=False)
        for mode, described in self.later.attributes.items():
            known = self.past.attributes.get(mode, described.clear())
            if len(new := described.join(known, mode, "anti")):
                plan = plan.join(new, mode, "left", maintain_order="left")
        return plan


@dataclass(frozen=True)
class Fold:
    """A model that was fitted at an origin, and forecasts what followed with or without a plan."""

    origin: Origin
    fitted: FittedForecaster
    n_jobs: int

    def rows(
        self, planned: bool, levels: list[float], quantiles: Sequence[float] = ()
    ) -> pl.DataFrame:
        """Return the rows of `Forecaster.backtest` for this origin."""
        past = self.origin.past
        with thread_pool(self.n_jobs) as threads:
            answer = self._with_the_plan if planned else self._without_the_plan
            rows = answer(levels, quantiles, threads)
        horizon = past.calendar.numbers() - past.origin
        rows = rows.with_columns(origin=past.dates[-1], horizon=horizon.cast(pl.Int64))
        return with_abc(rows, self._volumes)

    @cached_property
    def _volumes(self) -> pl.DataFrame:
        """What each item sold in the year up to the origin."""
        past = self.origin.past
        calendar = past.calendar
        last_year = past.rows.filter(calendar.numbers() > past.origin - calendar.span(YEAR))
        # Rounded, because the streaming engine adds its batches in any order.
        return streamed(last_year.group_by(SERIES).agg(volume=pl.sum("units").round(6)))

    def _with_the_plan(
        self, levels: list[float], quantiles: Sequence[float], threads: int
    ) -> pl.DataFrame:
        origin = self.origin
        parts = []
        for chunk in origin.chunks():
            rows = origin.answered(self.fitted, chunk, levels, threads, quantiles).drop("origin")
            parts.append(
                rows.with_columns(mean_3=origin.baselines.recent_mean(rows, QUARTER, chunk))
            )
        return pl.concat(parts)

    def _without_the_plan(
        self, levels: list[float], quantiles: Sequence[float], threads: int
    ) -> pl.DataFrame:
        """An item that sold without a forecast counts with a zero, and so does the reverse."""
        later = self.origin.later
        sold = plain_text(streamed(later.rows.group_by(KEYS).agg(pl.sum("units").round(6))))
        # A period that is missing from the sales altogether is not scored.
        demand = self._demand(levels, quantiles, threads).filter(pl.col("date").is_in(later.dates))
        rows = sold.join(demand, KEYS, "full", coalesce=True).sort("date", *SERIES)
        rows = self._labelled(rows.fill_null(0))
        rows = rows.with_columns(forecast_kind=self.fitted.kinds(rows))
        return with_item_baselines(rows, self.origin.past)

    def _demand(
        self, levels: list[float], quantiles: Sequence[float], threads: int
    ) -> pl.DataFrame:
        """Return the keys and figures of demand. Everything may be out of season."""
        # A quantile is a bound of the interval that ends at it.
        level_of = {p: round(abs(200 * p - 100), 9) for p in quantiles if p != 0.5}
        figures = {"forecast": "forecast"} | {n: n for each in levels for n in bound_names(each)}
        for p in quantiles:
            column = "median"
            if p in level_of:
                lower, upper = bound_names(level_of[p])
                column = upper if p > 0.5 else lower
            figures[quantile_name(p)] = column
        keys = {"store": pl.String, "product": pl.String, "date": pl.Date}
        blank = pl.DataFrame(schema=keys | dict.fromkeys(figures, pl.Float64))
        steps = range(self.origin.later.origin - self.origin.past.origin)
        demand = Demand(self.fitted, threads=threads)
        batches = demand.batches(sorted({*levels, *level_of.values()}), steps)
        tables = (table.select(KEYS, **figures).cast(blank.schema) for table, _ in batches)
        return pl.concat([blank, *tables])

    def _labelled(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Add the labels as they were at the origin. What is new has those that it came with."""
        past = self.origin.past
        later = self.origin.later
        for mode in SERIES:
            if label := past.layout.modes[mode]:
                pairs = (sales.counts(mode, label).sort("last_", label) for sales in (later, past))
                known = pl.concat(
                    each.select(pl.col(mode, label).cast(pl.String)) for each in pairs
                )
                labels = pl.col(mode).replace_strict(
                    *known.unique(mode, keep="last"), default=UNLABELLED
                )
                rows = rows.insert_column(rows.columns.index("forecast"), labels.alias(label))
        return rows


def folds(
    sales: Sales,
    known_at: Callable[[date], Sales],
    settings: ForecasterSettings,
    resources: fitting.Resources,
    lengths: list[int],
    tuning: Tuning | None = None,
) -> Iterator[Fold]:
    """Fit a model at each origin, to the sales as they were `known_at` its date."""
    filled = sales.filled(settings.absent)
    for length in lengths:
        # Reading all of the sales has given any warnings already.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            past = known_at(sales.dates[length - 1])
        origin = Origin.of(sales, settings, length, filled, past)
        yield Fold(origin, origin.fit(settings, resources, tuning), resources.n_jobs)
