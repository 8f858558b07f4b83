"""Demand: one forecast for each store, product and period, over all promotions.

Each row has a `forecast`, given that it runs, and the `weight` or chance that it does. Before
adjustments, an item's demand in a period is sum(forecast * weight) over its rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from functools import partial

import numpy as np
import polars as pl

from dtrs_model.common.arrays import sum_by
from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import plain_text
from dtrs_model.decisions.demand.adjusting import adjusted
from dtrs_model.decisions.demand.adjustments import NO_LINES, Line, described, each_line
from dtrs_model.decisions.demand.distribution import demand_distribution
from dtrs_model.decisions.demand.likes import with_copies
from dtrs_model.decisions.demand.overlay import (
    KEYS,
    RowFunction,
    all_rows,
    cells_of,
    laid_over,
    periods_reached,
)
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.layout import SERIES
from dtrs_model.uncertainty.levels import STD_LEVEL, bound_names

# An adjustment may start this long after the forecast ends, and wait for it. A later date is more
# likely a mistyped year than a plan. Set by judgement.
WAITING_MONTHS = 2 * YEAR
NO_DEMAND = pl.DataFrame(
    schema={
        "store": pl.String,
        "product": pl.String,
        "date": pl.Date,
        "forecast": pl.Float64,
        "std": pl.Float64,
    }
)
_FLAGS = "^(cold_start|failed_test)$"
# The columns in units, which an adjustment moves in proportion.
_FIGURES = "^(forecast|q50|(lower|upper)_[0-9.]+)$"


@dataclass
class Demand:
    """Business as usual, with a plan laid over it and adjustments applied.

    Attributes:
        plan: As `read_plan` gives it.
        lines: The adjustments that change the forecast.
        regular: The promotion that means none, if the user has named it.
        predicted: Without a plan, the usual rows as `predict` has already answered them, with
            their `date` and median. They are then not forecast again.
        matched: Gathers the numbers of the `lines` that have met a row.
    """

    fitted: FittedForecaster
    plan: pl.DataFrame | None = None
    lines: pl.DataFrame = field(default_factory=NO_LINES.clone)
    regular: str | None = None
    threads: int = 1
    predicted: pl.LazyFrame | None = None
    matched: set[int] = field(default_factory=set)

    @property
    def periods(self) -> int:
        """How many periods it reaches ahead."""
        return periods_reached(self.fitted, self.plan)

    def table(self, levels: list[float]) -> pl.DataFrame:
        """Return the demand of every item and period."""
        parts = [table for table, _ in self.batches(levels)]
        if not parts:
            raise InputError("Nothing is on sale within the horizon. Give a longer one, or a plan.")
        return pl.concat(parts)

    def of_items(self, items: pl.DataFrame) -> pl.DataFrame:
        """Return the rows of `table` for some stores' products. There may be none."""

        def of_these(rows: pl.DataFrame) -> pl.DataFrame:
            return rows.join(items, SERIES, "semi", maintain_order="left")

        # An adjustment may copy another item, or share a total out, so then all must be forecast.
        keep = of_these if self.lines.is_empty() else all_rows
        parts = [of_these(table) for table, _ in self.batches([], keep=keep)]
        return pl.concat(parts or [NO_DEMAND])

    def batches(
        self, levels: list[float], steps: range | None = None, keep: RowFunction = all_rows
    ) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        """Yield the demand of a few periods, and the adjusted rows behind it, for their totals."""
        # Coded ids are quicker, but cannot hold new members, or be joined with a user's text.
        coded = self.plan is None and self.lines.is_empty() and keep is all_rows
        forecast = partial(self._forecast, levels=sorted({*levels, STD_LEVEL}))
        for rows in self.forecast_rows(forecast, keep, steps, coded):
            yield self._by_item(rows, levels)

    def forecast_rows(
        self,
        forecast: RowFunction,
        keep: RowFunction = all_rows,
        steps: range | None = None,
        coded: bool = False,
    ) -> Iterator[pl.DataFrame]:
        """Yield what `forecast` makes of a few periods' rows, with the copies of `like` lines.

        The other arguments are those of `laid_over`.
        """
        fitted = self.fitted
        plan = None if self.plan is None else fitted.with_price_terms(self.plan)
        for tables in laid_over(fitted, plan, self.regular, keep, steps, coded):
            rows = pl.concat(map(forecast, tables))
            yield with_copies(fitted, rows, self.lines, plan, self.regular, forecast)

    def unmatched(self) -> pl.DataFrame:
        """Return the lines that did nothing, or start too late. Call it after the last batch."""
        fitted = self.fitted
        latest_start = fitted.origin + self.periods + fitted.calendar.span(WAITING_MONTHS)
        starts_too_late = (pl.col("first") > fitted.calendar.date(latest_start)).fill_null(False)
        idle = self.lines.filter(~pl.col("line").is_in(list(self.matched)))
        stops = each_line(idle, fitted.calendar, "stop")
        fulfilled = [line.number for line in stops if self._has_stopped_by_itself(line)]
        is_in_force = pl.col("line").is_in([*self.matched, *fulfilled])
        return self.lines.filter(~is_in_force | starts_too_late)

    def refuse_unmatched(self) -> None:
        """Raise if any line is `unmatched`."""
        unmatched = self.unmatched()
        if len(unmatched):
            raise InputError(self.about_unmatched(unmatched))

    def about_unmatched(self, lines: pl.DataFrame) -> str:
        """Name some `unmatched` lines, and say what to do about them."""
        first, last = (self.fitted.calendar.key(self._date(n)) for n in (1, self.periods))
        fix = (
            f"Demand runs from {first} to {last}, for the items that are on sale or planned. "
            "Correct their ids and dates, or delete them."
        )
        return described(lines, "match nothing", fix)

    def _has_stopped_by_itself(self, line: Line) -> bool:
        """Whether a `stop` that met no row is still ahead, and names items that once sold."""
        fitted = self.fitted
        items = fitted.named(fitted.track_record.offers.codes())
        items = items.with_columns(**fitted.labels(items), date=line.last)
        is_ahead = line.periods[1] >= self._date(1)
        return is_ahead and not items.filter(line.selects(items.columns)).is_empty()

    def _date(self, ahead: int) -> date:
        return self.fitted.calendar.date(self.fitted.origin + ahead)

    def _forecast(self, rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
        """Return the rows' keys and weights, with their forecasts and all that `_by_item` needs."""
        fitted = self.fitted
        results = self._predict(rows, levels).select(_FIGURES, _FLAGS)
        details = {}
        if fitted.has_exposure:
            details["weeks"] = fitted.with_exposure(rows)["exposure"].cast(pl.Float64)
        if fitted.covariates.prices is not None:
            details["unit_price"] = fitted.prices_of(rows).cast(pl.Float64)
        # Only adjustments and new members need labels.
        if self.plan is not None or len(self.lines):
            details |= fitted.labels(rows)
        return rows.select(*KEYS, "weight").hstack(results).with_columns(**details)

    def _predict(self, rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
        bounds = [name for level in levels for name in bound_names(level)]
        if self.predicted is None or not {"q50", *bounds} <= set(self.predicted.collect_schema()):
            return self.fitted.predict(rows, levels, self.threads, [0.5])
        in_these_periods = pl.col("date").is_between(rows["date"][0], rows["date"][-1])
        at_hand = self.predicted.filter(in_these_periods)
        return at_hand.select("forecast", *bounds, "q50", _FLAGS).collect()

    def _by_item(
        self, rows: pl.DataFrame, levels: list[float]
    ) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Sum `rows` by item and period, and adjust both. Return the sums, and then the rows."""
        calendar = self.fitted.calendar
        cell, row_of_cell = cells_of(rows)
        items = rows.select(*KEYS, "^(market|category)$")[row_of_cell]
        forecast = rows["forecast"].to_numpy()
        model_units = sum_by(cell, forecast * rows["model_weight"].to_numpy())
        units = with_likes = sum_by(cell, forecast * rows["weight"].to_numpy())
        if len(self.lines):
            end = calendar.last_day(self._date(self.periods))
            units, matched = adjusted(items, model_units, with_likes, self.lines, calendar, end)
            self.matched |= matched
            factor = np.divide(units, with_likes, out=np.ones(len(units)), where=with_likes != 0)
            rows = rows.with_columns(pl.col(_FIGURES) * pl.Series(factor[cell]))

        never_negative = self.fitted.model.never_negative
        table = plain_text(items[KEYS]).with_columns(
            forecast=units,
            model_forecast=model_units,
            **demand_distribution(rows, cell, row_of_cell, units, levels, never_negative),
        )
        if "unit_price" in rows.columns:
            revenue = (rows["forecast"] * rows["weight"] * rows["unit_price"]).to_numpy()
            table = table.with_columns(revenue=pl.Series(sum_by(cell, revenue), nan_to_null=True))
        if "failed_test" in rows.columns:
            # Neither a copy nor a row that one has replaced is the model's forecast of this item.
            failed = rows["failed_test"] & (rows["weight"] > 0) & (rows["model_weight"] > 0)
            table = table.with_columns(failed_test=sum_by(cell, failed.to_numpy()) > 0)
        return table, rows
