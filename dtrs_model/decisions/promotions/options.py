"""The deals that a planner could run, checked and made ready to lie over a plan."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Bools, Floats, sum_by
from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import refuse, refuse_blanks, refuse_repeats, to_polars
from dtrs_model.decisions.demand.overlay import LEAST_OPEN_SHARE
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.grouping import look_up
from dtrs_model.panel.history import Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.panel.plans import FIXED_COST, OPTION, with_weights

# In the rows of options, each one's number.
NUMBER = "option number"
# A price may lie this factor outside those seen, which allows for rounding to cents.
PRICE_LEEWAY = 1.005


@dataclass(frozen=True)
class Options:
    """Options, numbered in the order of their first periods.

    Attributes:
        names: Each one's name, as the user gave it.
        fixed_costs: (options,) what each costs, whatever it sells.
        rows: Their rows, with the option's `NUMBER`. They replace the plan's of the same `keys`.
        plan: With the same columns but for that one. It may have no rows.
        keys: The columns that name an item in a period.
    """

    names: pl.Series
    fixed_costs: Floats
    rows: pl.DataFrame
    plan: pl.DataFrame
    keys: list[str]

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def of(
        cls, fitted: FittedForecaster, table: Any, rows: pl.DataFrame, plan: pl.DataFrame | None
    ) -> "Options":
        """Check the user's `table`, of which `read_plan` has made `rows`."""
        given = to_polars(table, [OPTION], [FIXED_COST])
        if given.is_empty():
            raise InputError("The options have no rows. Give the deals to choose among.")
        refuse_blanks(given, [OPTION])
        rows = rows.with_columns(given[OPTION], _fixed_costs(given))
        _refuse_faults(fitted, rows, plan)
        by_option = rows.group_by(OPTION, maintain_order=True).agg(pl.min("date", FIXED_COST))
        by_option = by_option.sort("date", maintain_order=True)
        by_option = by_option.with_columns(pl.int_range(pl.len()).alias(NUMBER))
        rows = rows.join(by_option[OPTION, NUMBER], OPTION, maintain_order="left")
        rows = rows.drop(OPTION, FIXED_COST)

        keys = [*fitted.layout.item_ids, "date"]
        if plan is None:
            plan = rows.drop(NUMBER).clear()
        rows, plan = _aligned(fitted, rows, plan.filter(fitted.calendar.numbers() > fitted.origin))
        if "exposure" in rows.columns and fitted.has_exposure:
            rows = pl.concat([rows, _rest_of_plan(rows, plan, keys, fitted.layout.keys)])
        fixed_costs = by_option[FIXED_COST].fill_null(0).to_numpy()
        return cls(
            by_option[OPTION], fixed_costs, rows.sort(NUMBER, maintain_order=True), plan, keys
        )

    def plan_with(self, chosen: Bools) -> pl.DataFrame:
        """Return the plan with the rows of the `chosen` options, which keep their `NUMBER`."""
        rows = self.rows.filter(chosen[self.rows[NUMBER].to_numpy()])
        rest = self.plan.join(rows, self.keys, "anti", maintain_order="left")
        return pl.concat([rows, rest], how="diagonal")

    def stray_prices(self, fitted: FittedForecaster) -> Bools:
        """Tell which options set a price outside those that its product has had."""
        prices = fitted.covariates.prices
        if prices is None or "price" not in self.rows.columns:
            return np.zeros(len(self), bool)
        own = self.rows.join(self.plan, [*self.keys, "price"], "anti")
        product = Rows.encode(own, fitted.modes, fitted.calendar).codes["product"]
        low, high = np.exp(look_up(prices.range, product))
        price = own["price"].to_numpy()
        is_within = (low / PRICE_LEEWAY <= price) & (price <= high * PRICE_LEEWAY)
        return sum_by(own[NUMBER].to_numpy(), (price > 0) & ~is_within, len(self)) > 0


def _fixed_costs(given: pl.DataFrame) -> pl.Series:
    costs = given.get_column(FIXED_COST, default=pl.repeat(None, len(given), eager=True))
    if costs.count() and not costs.dtype.is_numeric():
        raise InputError(f"{FIXED_COST} holds {costs.dtype}. Convert it to numbers.")
    return costs.cast(pl.Float64).fill_nan(None).alias(FIXED_COST)


def _refuse_faults(fitted: FittedForecaster, rows: pl.DataFrame, plan: pl.DataFrame | None) -> None:
    calendar = fitted.calendar
    shown = rows.select(OPTION, *fitted.layout.keys, FIXED_COST)
    refuse_repeats(shown.drop(FIXED_COST), [OPTION, *fitted.layout.keys])
    fixed = pl.col(FIXED_COST)
    fix = "Give the cost of the whole option: once, or the same on all of its rows."
    refuse(shown, fixed.drop_nulls().n_unique().over(OPTION) > 1, f"differ in {FIXED_COST}", fix)
    refuse(shown, fixed.is_infinite(), f"have an endless {FIXED_COST}", fix)
    shown = shown.drop(FIXED_COST)
    first = calendar.key(calendar.date(fitted.origin + 1))
    is_over = calendar.numbers() <= fitted.origin
    refuse(shown, is_over, "of the options lie in the past", f"Date them from {first}.")
    for mode in SERIES:
        known = fitted.mode(mode).ids
        known = known if plan is None else pl.concat([known, plan[mode]])
        fix = "Correct it, or put its launch in the plan."
        refuse(shown, ~pl.col(mode).is_in(known.implode()), f"name an unknown {mode}", fix)


def _aligned(
    fitted: FittedForecaster, rows: pl.DataFrame, plan: pl.DataFrame
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Give both tables the same columns. What an option leaves empty is as in the plan's row."""
    keys = fitted.layout.keys
    both = pl.concat([rows.clear(), plan.clear()], how="diagonal_relaxed")

    def completed(table: pl.DataFrame) -> pl.DataFrame:
        if "exposure" in both.columns:
            table = fitted.with_exposure(table)
        table = with_weights(table) if "weight" in both.columns else table
        return pl.concat([both, table], how="diagonal_relaxed")

    rows = completed(rows)
    plan = completed(plan).drop(NUMBER)
    planned = rows[keys].join(plan.unique(keys, keep="last"), keys, "left", maintain_order="left")
    filled = (rows[column.name].fill_null(column) for column in planned.drop(keys))
    return rows.with_columns(filled), plan


def _rest_of_plan(
    rows: pl.DataFrame, plan: pl.DataFrame, keys: list[str], offer_keys: list[str]
) -> pl.DataFrame:
    """Shorten the plan's other offers of an option's items, to fill the weeks that it leaves."""
    cell = [NUMBER, *keys]
    taken = rows.group_by(cell, maintain_order=True).agg(taken_=pl.sum("exposure"))
    weeks = pl.sum("exposure").over(cell)
    rest = (
        taken.join(plan, keys, maintain_order="left_right")
        .with_columns(open_=weeks - pl.col("taken_"), whole_=weeks)
        .join(rows, [NUMBER, *offer_keys], "anti", maintain_order="left")
        .filter(pl.col("open_") > LEAST_OPEN_SHARE * pl.col("whole_"))
        .with_columns(pl.col("exposure") * pl.col("open_") / weeks)
    )
    return rest[rows.columns]
