"""How each kind of forecast did on periods that its model had not seen."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.common.tables import streamed
from dtrs_model.storage.schema import stored

KNOWN_ITEMS = "known items"
# A known product in a known store that has not sold it.
NEW_PAIRINGS = "new pairings"
NEW_STORES = "new stores"
NEW_PRODUCTS = "new products"
KINDS = (KNOWN_ITEMS, NEW_PAIRINGS, NEW_STORES, NEW_PRODUCTS)
# A failure should mean that nobody can use the forecasts, so both limits are wide, by judgement.
# A kind fails if its total is off by this factor.
FAILING_FACTOR = 2.0
# Errors of fewer units in all are no evidence.
LEAST_ERROR = 50


@stored("outcomes", "rows", "units", "forecast", "error")
@dataclass(frozen=True)
class Outcomes:
    """For each of `KINDS`, the sums of its rows, units, forecasts and absolute errors."""

    rows: Floats
    units: Floats
    forecast: Floats
    error: Floats

    @classmethod
    def of(cls, kind: Ints, units: Floats, forecast: Floats) -> "Outcomes":
        """Sum rows by their `kind`, which is a place in `KINDS`."""
        return cls(
            rows=sum_by(kind, None, len(KINDS)),
            units=sum_by(kind, np.maximum(units, 0), len(KINDS)),
            forecast=sum_by(kind, forecast, len(KINDS)),
            error=sum_by(kind, np.abs(forecast - units), len(KINDS)),
        )

    @classmethod
    def of_backtest(cls, rows: pl.LazyFrame) -> "Outcomes":
        """Sum the rows that a backtest gave."""
        kind = pl.col("forecast_kind").cast(pl.Enum(KINDS)).to_physical().cast(pl.Int8)
        columns = streamed(rows.select(kind, "units", "forecast"))
        return cls.of(*(column.to_numpy() for column in columns))

    def after(self, earlier: "Outcomes | None") -> "Outcomes":
        """Keep what `earlier` found of the kinds that these lack."""
        pairs = zip(vars(self).values(), vars(earlier or self).values(), strict=True)
        return Outcomes(*(np.where(self.rows > 0, now, then) for now, then in pairs))

    def table(self) -> pl.DataFrame:
        """Return the `wape` and `bias` of each `kind` that had rows, and whether it `failed`."""
        units, forecast, error = map(pl.col, ("units", "forecast", "error"))
        total_is_off = ~forecast.is_between(units / FAILING_FACTOR, units * FAILING_FACTOR)
        # A new kind also fails if it misses by more than was sold, and than a unit a row. Known
        # slow sellers do that, however well they are forecast.
        rows_are_off = (pl.col("kind") != KNOWN_ITEMS) & (error > units) & (error > pl.col("rows"))
        sold = pl.when(units > 0).then(units)
        table = pl.DataFrame({"kind": KINDS, **vars(self)}).filter(pl.col("rows") > 0)
        return table.select(
            "kind",
            pl.col("rows").cast(pl.Int64),
            wape=error / sold,
            bias=forecast / sold - 1,
            failed=(error >= LEAST_ERROR) & (total_is_off | rows_are_off),
        )

    def failures(self) -> dict[str, str]:
        """Say what went wrong with each kind that failed."""
        messages = {}
        for kind, wape, bias in self.table().filter("failed")["kind", "wape", "bias"].iter_rows():
            how = "nothing sold"
            if wape is not None:
                how = f"they missed by {wape:,.0%} of the units, and their total by {bias:+,.0%}"
            messages[kind] = f"Forecasts of {kind} failed their test: {how}."
        return messages
