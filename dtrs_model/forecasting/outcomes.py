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
KINDS = (KNOWN_ITEMS, NEW_PAIRINGS, "new stores", "new products")
# A kind fails if its total is off by this factor. One that is new also fails if it misses by more
# than was sold and than a unit a row. Known slow sellers do that, however well they are forecast.
FACTOR = 2.0
# Errors of fewer units in all are no evidence.
LEAST_ERROR = 50


@stored("outcomes", "rows", "units", "forecast", "error")
@dataclass(frozen=True)
class Outcomes:
    """Sums for each of `KINDS`. `error` is absolute."""

    rows: Floats
    units: Floats
    forecast: Floats
    error: Floats

    @classmethod
    def of(cls, kind: Ints, units: Floats, forecast: Floats) -> "Outcomes":
        values = (None, np.maximum(units, 0), forecast, np.abs(forecast - units))
        return cls(*(sum_by(kind, each, len(KINDS)) for each in values))

    @classmethod
    def of_backtest(cls, rows: pl.LazyFrame) -> "Outcomes":
        kind = pl.col("forecast_kind").cast(pl.Enum(KINDS)).to_physical().cast(pl.Int8)
        return cls.of(*map(pl.Series.to_numpy, streamed(rows.select(kind, "units", "forecast"))))

    def after(self, earlier: "Outcomes | None") -> "Outcomes":
        """Keep what `earlier` found of the kinds that these lack."""
        pairs = zip(vars(self).values(), vars(earlier or self).values(), strict=True)
        return Outcomes(*(np.where(self.rows > 0, now, then) for now, then in pairs))

    def table(self) -> pl.DataFrame:
        """Return the `wape` and `bias` of each `kind` that had rows, and whether it `failed`."""
        units, forecast, error = map(pl.col, ("units", "forecast", "error"))
        off = ~forecast.is_between(units / FACTOR, units * FACTOR)
        wild = (pl.col("kind") != KINDS[0]) & (error > units) & (error > pl.col("rows"))
        sold = pl.when(units > 0).then(units)
        table = pl.DataFrame({"kind": KINDS, **vars(self)}).filter(pl.col("rows") > 0)
        return table.select(
            "kind",
            pl.col("rows").cast(pl.Int64),
            wape=error / sold,
            bias=forecast / sold - 1,
            failed=(error >= LEAST_ERROR) & (off | wild),
        )

    def failures(self) -> dict[str, str]:
        """Say what went wrong with each kind that failed."""
        return {
            kind: f"Forecasts of {kind} failed their test: "
            + (
                "nothing sold."
                if wape is None
                else f"they missed by {wape:,.0%} of the units, and their total by {bias:+,.0%}."
            )
            for kind, _, wape, bias, _ in self.table().filter("failed").iter_rows()
        }
