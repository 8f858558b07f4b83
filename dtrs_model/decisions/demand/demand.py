"""Demand: one forecast for each store, product and period, over all promotions.

Each row has a `forecast`, given that it runs, and the `weight` or chance that it does. Before
adjustments, an item's demand in a period is sum(forecast * weight) over its rows.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial

import numpy as np
import polars as pl
from propcache import cached_property

from dtrs_model.common.arrays import Bools, Ints, sum_by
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
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.layout import SERIES
from dtrs_model.uncertainty.levels import STD_LEVEL, bound_names, check_quantiles, quantile_name
from dtrs_model.uncertainty.quantiles import KNOTS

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
    | dict.fromkeys(map(quantile_name, KNOTS), pl.Float64)
)
# Each measure of money, with the column of the rows that has it for one unit.
MONEY_PER_UNIT = {"revenue": "unit_price", "margin": "unit_margin"}
_FLAGS = "^(cold_start|failed_test)$"
# The columns in units, which an adjustment moves in proportion.
_FIGURES = "^(forecast|(q|lower_|upper_)[0-9.]+)$"


@dataclass
class Demand:
    """Business as usual, with a plan laid over it and adjustments applied.

    Attributes:
        plan: As `read_plan` gives it.
        lines: The adjustments that change the forecast.
        regular: The promotion that means none, if the user has named it.
        predicted: Without a plan, the usual rows as `predict` has already answered them, with
            their `date` and median. They are then not forecast again.
        quantiles: The probabilities at which its tables have each cell's quantiles.
        by_day: Whether they have each cell's units `by_day`, if there are `lines`.
        matched: Gathers the numbers of the `lines` that have met a row.
    """

    fitted: FittedForecaster
    plan: pl.DataFrame | None = None
    lines: pl.DataFrame = field(default_factory=NO_LINES.clone)
    regular: str | None = None
    threads: int = 1
    predicted: pl.LazyFrame | None = None
    quantiles: Sequence[float] = ()
    by_day: bool = False
    matched: set[int] = field(default_factory=set)

    @property
    def periods(self) -> int:
        """How many periods it reaches ahead."""
        return periods_reached(self.fitted, self.plan)

    def table(self, levels: list[float]) -> pl.DataFrame:
        """Return the demand of every item and period."""
        parts = [self.with_usual_forecast(table) for table, _ in self.batches(levels)]
        if not parts:
            raise InputError("Nothing is on sale within the horizon. Give a longer one, or a plan.")
        return pl.concat(parts)

    def with_usual_forecast(self, table: pl.DataFrame) -> pl.DataFrame:
        """Add to whole periods of demand the model's forecast without the plan."""
        usual = table["model_forecast"]
        if self.plan is not None:
            # A plan moves only its own periods, and by the dip after a deal the next ones.
            ahead = self.fitted.calendar.numbers() - self.fitted.origin
            planned = self.plan.select(ahead.unique()).to_series()
            is_moved = ahead.is_in(pl.concat([planned, planned + 1]).implode())
            if len(steps := table.select(ahead.filter(is_moved).unique()).to_series()):
                cells = pl.concat(map(self._usual_units, steps))
                units = table.join(cells, KEYS, "left", maintain_order="left")["units"].fill_null(0)
                usual = units.zip_with(table.select(is_moved).to_series(), usual)
        place = table.get_column_index("model_forecast") + 1
        return table.clone().insert_column(place, usual.alias("usual_forecast"))

    def _usual_units(self, ahead: int) -> pl.DataFrame:
        rows = self.fitted.usual_rows(ahead)
        if rows.is_empty():
            return NO_DEMAND.select(*KEYS, units="forecast")
        forecast = self.fitted.predict(rows, [], self.threads)["forecast"].to_numpy()
        cell, row_of_cell = cells_of(rows)
        units = sum_by(cell, forecast * rows["weight"].to_numpy())
        return rows[KEYS][row_of_cell].with_columns(units=units)

    def of_items(self, items: pl.DataFrame, steps: range | None = None) -> pl.DataFrame:
        """Return the rows of `table` for some stores' products. There may be none."""

        def of_these(rows: pl.DataFrame) -> pl.DataFrame:
            return rows.join(items, SERIES, "semi", maintain_order="left")

        # An adjustment may copy another item, or share a total out, so then all must be forecast.
        keep = of_these if self.lines.is_empty() else all_rows
        parts = [of_these(table) for table, _ in self.batches([], steps, keep)]
        return pl.concat(parts or [NO_DEMAND])

    def in_detail_of(self, items: pl.DataFrame, periods: int) -> pl.DataFrame:
        """Return `of_items` by day, with quantiles at `KNOTS`, for at least so many `periods`."""
        # Only all periods can show that an adjustment matches nothing.
        steps = range(periods) if self.lines.is_empty() else None
        return replace(self.narrowed_to(items), quantiles=KNOTS, by_day=True).of_items(items, steps)

    def narrowed_to(self, items: pl.DataFrame) -> "Demand":
        """Drop the offers of all but some `items`, unless a plan or an adjustment may need them."""
        if self.plan is not None or len(self.lines):
            return self
        fitted = self.fitted
        codes = {mode: fitted.mode(mode).encode(items)[0] for mode in SERIES}
        is_known = np.all([code != UNSEEN for code in codes.values()], axis=0)
        wanted, _ = Grouping.of({mode: codes[mode][is_known] for mode in SERIES}, SERIES)
        return replace(self, fitted=replace(fitted, offers=fitted.offers.of_items(wanted)))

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
        for tables in self.tables(keep, steps, coded):
            rows = pl.concat(map(forecast, tables))
            yield with_copies(
                self.fitted, rows, self.lines, self._plan_with_terms, self.regular, forecast
            )

    def tables(
        self, keep: RowFunction, steps: range | None, coded: bool = False
    ) -> Iterator[list[pl.DataFrame]]:
        """Yield the tables of `laid_over`, in which usual rows feel the plan too."""
        fitted, plan = self.fitted, self._plan_with_terms
        for tables in laid_over(fitted, plan, self.regular, keep, steps, coded):
            if plan is not None:
                is_planned = fitted.layout.has_covariates_in
                tables = [t if is_planned(t.columns) else fitted.beside(t, plan) for t in tables]
            yield tables

    @cached_property
    def _plan_with_terms(self) -> pl.DataFrame | None:
        return None if self.plan is None else self.fitted.with_plan_terms(self.plan)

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
        if fitted.has_margin(self.plan):
            price = details["unit_price"]
            details["unit_margin"] = price - fitted.costs_of(rows, price)
        # Only adjustments and new members need labels.
        if self.plan is not None or len(self.lines):
            details |= fitted.labels(rows)
        return rows.select(*KEYS, "weight").hstack(results).with_columns(**details)

    def _predict(self, rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
        probabilities = self._row_quantiles
        bounds = [name for level in levels for name in bound_names(level)]
        figures = ["forecast", *bounds, *map(quantile_name, probabilities)]
        if self.predicted is None or not set(figures) <= set(self.predicted.collect_schema()):
            return self.fitted.predict(rows, levels, self.threads, probabilities)
        in_these_periods = pl.col("date").is_between(rows["date"][0], rows["date"][-1])
        at_hand = self.predicted.filter(in_these_periods)
        return at_hand.select(*figures, _FLAGS).collect()

    @property
    def _row_quantiles(self) -> list[float]:
        """The probabilities at which `demand_distribution` needs the rows' quantiles."""
        return check_quantiles([0.5, *self.quantiles, *(KNOTS if self._mixes_offers else ())])

    @property
    def _mixes_offers(self) -> bool:
        """Whether a cell's distribution is the mixture of its rows': see `distribution.py`."""
        return self.fitted.exclusive_offers and self.fitted.model.never_negative

    def _brought_back(
        self, rows: pl.DataFrame, cell: Ints, is_raised: Bools, levels: list[float]
    ) -> pl.DataFrame:
        """Give the cells that a `set` has raised the spread of any item that sells so much.

        Multiplied up, that of an item which had all but stopped would be zero or else a flood. A
        cell whose own spread is the narrower keeps it.
        """
        fitted = self.fitted
        weight = rows["weight"].to_numpy()
        chance = np.clip(sum_by(cell, weight), 1e-12, 1)
        places = np.flatnonzero(is_raised[cell] & (weight > 0))
        if not len(places):
            return rows
        raised = rows[places]
        usual = fitted.model.usual_spread(
            raised["forecast"].to_numpy() * chance[cell[places]],
            raised.select(fitted.calendar.numbers() - fitted.origin).to_series().to_numpy(),
            sorted({*levels, STD_LEVEL}),
            self._row_quantiles,
        )
        if usual is None:
            return rows
        lower, upper = bound_names(STD_LEVEL)
        usual = usual.with_columns(weight=weight[places] / chance[cell[places]])
        # An item that is most likely gone has an interval from zero to little more than its mean.
        is_wider = (raised[lower] < usual[lower]) | (raised[upper] > usual[upper])
        is_changed = sum_by(cell[places], is_wider.to_numpy(), len(is_raised)) > 0
        usual = usual.filter(is_changed[cell[places]])
        places = places[is_changed[cell[places]]]
        changed = [rows[new.name].scatter(places, new) for new in usual if new.name in rows.columns]
        return rows.with_columns(changed)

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
        details = {}
        if len(self.lines):
            end = calendar.last_day(self._date(self.periods))
            result = adjusted(items, model_units, with_likes, self.lines, calendar, end)
            units = result.units
            self.matched |= result.matched
            factor = np.divide(units, with_likes, out=np.ones(len(units)), where=with_likes != 0)
            rows = rows.with_columns(pl.col(_FIGURES) * pl.Series(factor[cell]))
            rows = self._brought_back(rows, cell, result.is_set & (factor > 1), levels)
            if self.by_day:
                details["by_day"] = result.by_day(math.ceil(calendar.days))

        distribution = demand_distribution(
            rows,
            cell,
            row_of_cell,
            units,
            levels,
            self.quantiles,
            self.fitted.model.never_negative,
            self._mixes_offers,
        )
        table = plain_text(items[KEYS]).with_columns(
            forecast=units, model_forecast=model_units, **distribution, **details
        )
        for measure, per_unit in MONEY_PER_UNIT.items():
            if per_unit in rows.columns:
                money = (rows["forecast"] * rows["weight"] * rows[per_unit]).to_numpy()
                table = table.with_columns(
                    pl.Series(measure, sum_by(cell, money), nan_to_null=True)
                )
        if "failed_test" in rows.columns:
            # Neither a copy nor a row that one has replaced is the model's forecast of this item.
            failed = rows["failed_test"] & (rows["weight"] > 0) & (rows["model_weight"] > 0)
            table = table.with_columns(failed_test=sum_by(cell, failed.to_numpy()) > 0)
        return table, rows
