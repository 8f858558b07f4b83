"""Sales and plans as arrays of codes, about 22 bytes to a row."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import polars as pl
from propcache import cached_property

from dtrs_model.common.arrays import (
    CHUNK_ROWS,
    Bools,
    Floats,
    Ints,
    gather,
    lexical_order,
    numbered,
    run_starts,
    spans,
)
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.layout import IN_STOCK, SERIES, STANDARD_MODES, Layout
from dtrs_model.panel.modes import Mode


@dataclass(frozen=True)
class Described:
    """Some rows' attributes: sparse (members, k) `features`, and (rows,) each one's `row` there."""

    features: Any
    row: Ints

    @property
    def is_described(self) -> Bools:
        """(rows,) whether any attribute says anything of it."""
        return (np.diff(self.features.indptr) > 0)[self.row]


@dataclass(frozen=True)
class Rows:
    """Rows by the number of their `period` in `calendar`.

    `codes` has an array for each id and label column, `UNSEEN` where new. `covariates` has those of
    prices, drivers and holidays: numbers with NaN, or codes with `UNSEEN`, where none is given.
    `described` has the attributes of the rows' stores and of their products, if there are any.
    """

    calendar: Calendar
    codes: dict[str, Ints]
    period: Ints
    exposure: Floats
    covariates: dict[str, np.ndarray] = field(default_factory=dict, kw_only=True)
    described: dict[str, Described] = field(default_factory=dict, kw_only=True)

    def __len__(self) -> int:
        return len(self.period)

    def __getitem__(self, which: Bools | Ints | slice) -> Self:
        if isinstance(which, np.ndarray) and which.dtype == bool:
            if which.all():
                return self
            # Or else each array would search the mask again.
            which = np.flatnonzero(which)

        def chosen(values: np.ndarray) -> np.ndarray:
            return values[which] if isinstance(which, slice) else values.take(which)

        arrays: dict[str, Any] = {
            name: chosen(value)
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray)
        }
        for name in ("codes", "covariates"):
            arrays[name] = {key: chosen(values) for key, values in getattr(self, name).items()}
        described = {
            mode: Described(d.features, chosen(d.row)) for mode, d in self.described.items()
        }
        return replace(self, **arrays, described=described)

    @cached_property
    def series_runs(self) -> tuple[Self, Ints] | None:
        """The first row of each run of one item and period, and the runs' lengths.

        What depends on those alone is then worked out once for a run. None if that would not
        spare half of the rows.
        """
        names = [name for mode in SERIES for name in (mode, STANDARD_MODES[mode])]
        first = run_starts([self.period, *(self.codes[n] for n in names if n in self.codes)])
        if 2 * len(first) >= len(self):
            return None
        return self[first], np.diff(first, append=len(self))

    def planned(self, name: str) -> Bools:
        """Tell which rows have the covariate `name`."""
        values = self.covariates[name]
        return ~np.isnan(values) if values.dtype.kind == "f" else values != UNSEEN

    def map_chunks(self, function: Callable[[Self], Floats], size: int = CHUNK_ROWS) -> Floats:
        """Return a function of the rows in single precision, working a chunk at a time."""
        result = np.empty(len(self), dtype=np.float32)
        for chunk in spans(len(self), size):
            result[chunk] = function(self[chunk])
        return result

    @staticmethod
    def joined(parts: "list[Rows]") -> "Rows":
        """Put the codes, periods and exposures of some rows end to end."""
        first = parts[0]
        codes = {name: np.concatenate([rows.codes[name] for rows in parts]) for name in first.codes}
        period = np.concatenate([rows.period for rows in parts])
        return Rows(
            first.calendar, codes, period, np.concatenate([rows.exposure for rows in parts])
        )

    @classmethod
    def encode(cls, table: pl.DataFrame, modes: tuple[Mode, ...], calendar: Calendar) -> "Rows":
        """Code the ids and dates of `table`. Its exposure is 1 unless given."""
        codes = {}
        for mode in modes:
            codes[mode.name], group = mode.encode(table)
            if mode.label is not None:
                codes[mode.label] = group
        exposure = np.ones(len(table), dtype=np.float32)
        if "exposure" in table.columns:
            exposure = table["exposure"].cast(pl.Float32).to_numpy()
        days, day = numbered(table["date"].cast(pl.Date).to_physical().to_numpy())
        periods = pl.select(calendar.numbers(pl.lit(pl.Series(days).cast(pl.Date)))).to_series()
        return Rows(calendar, codes, gather(periods.to_numpy(), day), exposure)


@dataclass(frozen=True)
class History(Rows):
    """Rows with their units, sorted by store, product and period. `in_stock` is NaN if unknown."""

    units: Floats
    in_stock: Floats | None = None

    @property
    def origin(self) -> int:
        """The last period."""
        return int(self.period.max())

    @property
    def periods(self) -> Ints:
        """The distinct periods, in order."""
        return numbered(self.period)[0]

    @property
    def has_offers_side_by_side(self) -> bool:
        """Whether any series has several rows in a period."""
        return len(run_starts([*(self.codes[mode] for mode in SERIES), self.period])) < len(self)

    def within(self, months: int) -> Bools:
        """Tell which rows lie in the last `months`."""
        return self.period > self.origin - self.calendar.span(months)

    def last(self, months: int) -> Self:
        """Keep the rows of the last `months`."""
        return self[self.within(months)]

    def recency(self, months: float) -> Floats:
        """Return weights that halve every so many `months` into the past."""
        ages = self.origin - self.period
        half_life = months * self.calendar.per_month
        return gather(0.5 ** (np.arange(ages.max() + 1) / half_life), ages, np.float32)


def coded_columns(
    batch: pl.DataFrame,
    layout: Layout,
    modes: tuple[Mode, ...],
    calendar: Calendar,
    covariates: Callable[[pl.DataFrame], dict[str, np.ndarray]],
) -> dict[str, np.ndarray]:
    """Return a batch of sales as an array for each column, for `history_of` to sort."""
    rows = Rows.encode(batch, modes, calendar)
    units = batch["units"].cast(pl.Float32).to_numpy()
    arrays = {"date": rows.period, "exposure": rows.exposure, "units": units}
    for name in layout.details[len(layout.covariates) :]:
        arrays[name] = batch[name].cast(pl.Float32).to_numpy()
    return rows.codes | arrays | covariates(batch)


def history_of(arrays: dict[str, np.ndarray], layout: Layout, calendar: Calendar) -> History:
    """Sort `coded_columns`, taking them out of `arrays`. The order of the rows leaves no trace."""
    keys = [*SERIES, "date", *layout.ids[len(SERIES) :]]
    order = lexical_order([arrays[k] - arrays[k].min() if k == "date" else arrays[k] for k in keys])
    for name in arrays:
        arrays[name] = gather(arrays[name], order)
    del order
    period, exposure, units = map(arrays.pop, ("date", "exposure", "units"))
    in_stock = arrays.pop(IN_STOCK) if layout.has_stock else None
    given = {name: arrays.pop(name) for name in layout.details if name in arrays}
    return History(calendar, arrays, period, exposure, units, in_stock, covariates=given)
