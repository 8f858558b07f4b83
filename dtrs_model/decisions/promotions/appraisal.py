"""The forecasts behind a choice: of the plan's cells, and of each option's cells with it alone.

Only the shelves that options touch are forecast, from the first option to the period after the
last.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
import polars as pl
from propcache import cached_property

from dtrs_model.common.arrays import Bools, run_starts
from dtrs_model.decisions.demand.demand import Demand
from dtrs_model.decisions.demand.margins import with_typical_margins
from dtrs_model.decisions.demand.overlay import merged
from dtrs_model.decisions.promotions.interactions import Cells, Changes
from dtrs_model.decisions.promotions.options import NUMBER, Options
from dtrs_model.decisions.promotions.rivalry import standing
from dtrs_model.features.covariates import RIVAL_TERMS
from dtrs_model.features.prices import CUT, CUT_BEFORE, LEVEL
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.history import Rows
from dtrs_model.panel.layout import PRICES, SERIES

Measure = Literal["margin", "revenue", "units"]
# What names a shelf in a period, and what is alike throughout a nest.
_SHELF = ["store", "category_", "date", "block"]
_OF_NEST = ["nest_share", "closeness"]


@dataclass(frozen=True)
class Appraisal:
    """Forecasts the worth of `options` in some `measure`."""

    fitted: FittedForecaster
    options: Options
    measure: Measure
    regular: str | None
    threads: int

    def value(self, chosen: Bools) -> float:
        """Return the worth of those shelves in the whole model's demand, with `chosen` options."""
        tables = self._tables(self.options.plan_with(chosen).drop(NUMBER))
        return float(self._worths(tables)["worth"].sum())

    @property
    def rows(self) -> int:
        """How many rows each `value` forecasts."""
        return sum(map(len, self._planned))

    @cached_property
    def cells(self) -> Cells:
        table = self._cells
        by_nest = table.group_by("nest_").agg(pl.first("shelf_"), pl.max(*_OF_NEST)).sort("nest_")
        rank = pl.col("diversion").rank("dense").over("shelf_").cast(pl.Int64)
        column = table.select(rank - 1).to_series().to_numpy()
        shelf = table["shelf_"].to_numpy()
        diversion = np.zeros((shelf.max() + 1, column.max() + 1))
        diversion[shelf, column] = table["diversion"].to_numpy()
        return Cells(
            worth=table["worth"].to_numpy(),
            appeal=table["appeal"].to_numpy(),
            nest=table["nest_"].to_numpy(writable=True),
            column=column,
            shelf=by_nest["shelf_"].to_numpy(writable=True),
            share=by_nest["nest_share"].to_numpy(),
            closeness=by_nest["closeness"].to_numpy(),
            diversion=diversion,
        )

    @cached_property
    def changes(self) -> Changes:
        keys = self.options.keys
        own = self._option_cells.join(self._errors(), [NUMBER, *keys])
        own = own.with_columns(is_own=True, dip=1.0)
        figures = ["is_own", "worth", "appeal", "own_share", "error", "dip"]
        table = pl.concat([own[NUMBER, *keys, *figures], self._dips()], how="diagonal").fill_null(0)
        table = table.join(self._cells["cell", "shelf_", "nest_", *keys], keys)
        table = table.sort(NUMBER, "shelf_", "nest_", "cell")
        return Changes(*(table[name].to_numpy() for name in (NUMBER, "cell", *figures)))

    @cached_property
    def _steps(self) -> range:
        """The periods to forecast, with 0 for the first ahead."""
        ahead = self.options.rows.select(self.fitted.calendar.numbers() - self.fitted.origin)
        return range(ahead.min().item() - 1, ahead.max().item() + 1)

    def _shelves_of(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Name each row's shelf. Without rivals, each item has one to itself."""
        fitted = self.fitted
        category = rows["product"]
        if fitted.model.has_rivals:
            category = fitted.labels(rows).get("category", pl.repeat("", len(rows), eager=True))
        return rows.select("store", category_=category.fill_null(""))

    def _tables(self, plan: pl.DataFrame) -> list[pl.DataFrame]:
        """Return the rows of demand under a `plan`, on the options' shelves."""
        wanted = self._wanted_shelves

        def on_shelves(rows: pl.DataFrame) -> pl.DataFrame:
            return rows.filter(self._shelves_of(rows).to_struct().is_in(wanted))

        demand = Demand(self.fitted, plan if len(plan) else None, regular=self.regular)
        return [table for tables in demand.tables(on_shelves, self._steps) for table in tables]

    @cached_property
    def _wanted_shelves(self) -> pl.Series:
        return self._shelves_of(self.options.rows).unique().to_struct().implode()

    def _worths(self, tables: list[pl.DataFrame]) -> pl.DataFrame:
        """Return each row's expected `units` and its `worth`."""
        fitted = self.fitted
        parts = []
        for table in tables:
            forecast = fitted.predict(table, [], self.threads)["forecast"]
            part = table.select("date", pl.col("weight").cast(pl.Float64), forecast)
            if self.measure != "units":
                price = fitted.prices_of(table)
                part = part.with_columns(unit_price=price)
            if self.measure == "margin":
                part = part.with_columns(unit_margin=price - fitted.costs_of(table, price))
            parts.append(part)
        if not parts:
            return pl.DataFrame(schema=dict.fromkeys(("units", "worth"), pl.Float64))
        rows = pl.concat(parts)
        units = rows["forecast"] * rows["weight"]
        if self.measure == "margin":
            return pl.DataFrame({"units": units, "worth": units * with_typical_margins(rows)})
        each = rows["unit_price"].fill_null(0) if self.measure == "revenue" else 1
        return pl.DataFrame({"units": units, "worth": units * each})

    def _with_terms(self, table: pl.DataFrame) -> pl.DataFrame:
        """Give rows their covariates of prices and rivals as columns, each to be changed alone."""
        fitted = self.fitted
        rows = Rows.encode(table, fitted.modes, fitted.calendar)
        table = fitted.with_exposure(table).with_columns(
            **fitted.covariates.price_terms(table, rows)
        )
        as_usual = (pl.lit(0, pl.Float32).alias(n) for n in RIVAL_TERMS if n not in table.columns)
        return table.with_columns(as_usual)

    @cached_property
    def _planned(self) -> list[pl.DataFrame]:
        """The rows of demand without any option."""
        return list(map(self._with_terms, self._tables(self.options.plan)))

    @cached_property
    def _main_rows(self) -> pl.DataFrame:
        """The likeliest of those rows in each cell."""
        rows = pl.concat(
            self._planned or [self._with_terms(self.options.plan)], how="diagonal_relaxed"
        )
        if "weight" in rows.columns:
            rows = rows.sort("weight", maintain_order=True)
        return rows.unique(self.options.keys, keep="last", maintain_order=True)

    @cached_property
    def _option_rows(self) -> list[pl.DataFrame]:
        """The rows of each option's cells with it alone: its own, and then any usual ones."""
        fitted = self.fitted
        keys = self.options.keys
        rows = self._with_options_prices(self.options.rows)
        cells = rows.select(NUMBER, *keys).unique(maintain_order=True)
        usual = pl.concat(
            fitted.usual_rows(step + 1).join(cells, keys, maintain_order="left_right")
            for step in self._steps
        )
        _, *tables = merged(fitted, usual, rows, self.regular, [NUMBER])
        return [self._beside_plan(self._with_terms(table)) for table in tables if len(table)]

    def _with_options_prices(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Work out each option's terms apart from the others', after the plan's earlier prices."""
        fitted = self.fitted
        keys = self.options.keys
        prices = fitted.covariates.prices
        if prices is None or not set(PRICES) & set(rows.columns):
            return rows
        ends = rows.group_by(NUMBER, *SERIES, maintain_order=True).agg(end_=pl.max("date"))
        earlier = (
            ends.join(self.options.plan, SERIES, maintain_order="left_right")
            .filter(pl.col("date") < pl.col("end_"))
            .join(rows, [NUMBER, *keys], "anti", maintain_order="left")
        )
        both = pl.concat([rows, earlier[rows.columns]])
        given = fitted.covariates.given(both)
        blank = np.full(len(both), np.nan, np.float32)
        coded = Rows.encode(both, fitted.modes, fitted.calendar)
        coded = replace(coded, covariates={name: given.get(name, blank) for name in PRICES})
        series = both.select(pl.struct(SERIES).rank("dense").cast(pl.Int64)).to_series().to_numpy()

        number = both[NUMBER].to_numpy()
        order = np.argsort(number, kind="stable")
        ends_of_options = [*run_starts([number[order]]), len(order)]
        places = [order[first:end] for first, end in pairwise(ends_of_options)]
        parts = [prices.terms(coded[some], series[some]) for some in places]
        own = np.argsort(order)[: len(rows)]
        return rows.with_columns(
            **{name: np.concatenate([part[name] for part in parts])[own] for name in parts[0]}
        )

    def _beside_plan(self, table: pl.DataFrame) -> pl.DataFrame:
        """Give an option's rows the plan's rivals, and its price level unless they move that."""
        keys = self.options.keys
        planned = table[keys].join(self._main_rows, keys, "left", maintain_order="left")
        table = table.with_columns(planned[name].fill_null(0) for name in RIVAL_TERMS)
        if LEVEL not in table.columns:
            return table
        level = pl.col(LEVEL)
        return table.with_columns(
            pl.when(level != 0).then(level).otherwise(planned[LEVEL].fill_null(0))
        )

    def _summed(self, tables: list[pl.DataFrame], keys: list[str]) -> pl.DataFrame:
        """Forecast `tables`, and sum them by cell, with each cell's `rivalry.Standing`."""
        parts = []
        for table in tables:
            coded = self.fitted.encode(table)
            columns = standing(self.fitted.model, coded)._asdict()
            weeks = coded.exposure * table["weight"].to_numpy().astype(float)
            category = self._shelves_of(table)["category_"]
            parts.append(table.select(*keys, category).with_columns(weeks=weeks, **columns))
        rows = pl.concat(parts).hstack(self._worths(tables))
        whole = pl.max_horizontal(pl.first("usual_exposure"), pl.sum("weeks"), 1e-12)
        return rows.group_by(keys, maintain_order=True).agg(
            pl.sum("units", "worth"),
            pl.first("category_", "block", "nest", "diversion", *_OF_NEST),
            *(pl.col(name).dot("weeks") / whole for name in ("appeal", "own_share")),
        )

    @cached_property
    def _option_cells(self) -> pl.DataFrame:
        """Each option's cells."""
        return self._summed(self._option_rows, [NUMBER, *self.options.keys])

    @cached_property
    def _cells(self) -> pl.DataFrame:
        """The plan's cells, and those that only an option has, with their `nest_` and `shelf_`."""
        keys = self.options.keys
        added = self._option_cells.drop(NUMBER).with_columns(units=0.0, worth=0.0, appeal=0.0)
        planned = [self._summed(self._planned, keys)] if self._planned else []
        cells = pl.concat([*planned, added]).unique(keys, keep="first", maintain_order=True)
        groups = {"shelf_": _SHELF, "nest_": [*_SHELF, "nest"]}
        numbers = {n: pl.struct(by).rank("dense").cast(pl.Int64) - 1 for n, by in groups.items()}
        return cells.with_columns(**numbers, cell=pl.int_range(pl.len()))

    def _errors(self) -> pl.DataFrame:
        """Return the standard `error` of each option's log lift over the plan, in each cell."""
        fitted = self.fitted
        keys = self.options.keys
        rows = self._option_rows[0]
        planned = self._main_rows.join(rows, keys, "semi").with_row_index("place_", len(rows))
        both = pl.concat([rows, planned], how="diagonal_relaxed")
        places = both[keys].join(planned, keys, "left", maintain_order="left")["place_"]
        other = places.fill_null(pl.int_range(len(both), eager=True)).to_numpy()
        forecast, moved_by = fitted.model.against(both, fitted.encode(both), other)
        with np.errstate(invalid="ignore", divide="ignore"):
            error = np.nan_to_num(np.log(moved_by(1) / forecast), posinf=0, neginf=0)
        rows = rows.with_columns(error=error[: len(rows)].astype(float))
        return rows.group_by(NUMBER, *keys).agg(pl.max("error"))

    def _dips(self) -> pl.DataFrame:
        """Return the `dip` of each cell that follows an option's, and is not its own."""
        fitted = self.fitted
        keys = self.options.keys
        rows = self._option_rows[0]
        none = rows.select(NUMBER, *keys, is_own=False, dip=1.0).clear()
        if CUT not in rows.columns:
            return none
        dates = fitted.dates(fitted.origin + 1, fitted.origin + self._steps.stop)["date"]
        following = (
            rows.group_by(NUMBER, *keys, maintain_order=True)
            .agg(cut_=pl.col(CUT).fill_nan(None).min())
            .drop_nulls("cut_")
            .with_columns(pl.col("date").replace_strict(dates[:-1], dates[1:]))
            .join(rows, [NUMBER, *keys], "anti", maintain_order="left")
        )
        joined = (
            table.join(following, keys, maintain_order="left_right") for table in self._planned
        )
        tables = [t.with_columns(pl.col("cut_").alias(CUT_BEFORE)) for t in joined if len(t)]
        if not tables:
            return none
        after = pl.concat(table[NUMBER, *keys] for table in tables).hstack(self._worths(tables))
        after = after.group_by(NUMBER, *keys).agg(after=pl.sum("units")).join(self._cells, keys)
        dip = (pl.col("after") / pl.col("units")).fill_nan(1)
        return after.select(NUMBER, *keys, is_own=False, dip=dip)
