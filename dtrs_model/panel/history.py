"""Sales and plans as arrays of codes."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import polars as pl

from dtrs_model.arrays import Bools, Floats, Ints, lexical_order
from dtrs_model.panel.calendar import MONTH_NUMBER
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.modes import Mode
from dtrs_model.tables import refuse_repeats

SERIES = ("store", "product")


@dataclass(frozen=True)
class Rows:
    """Monthly rows. `codes` has an array for each id and label column, `UNSEEN` where new."""

    codes: dict[str, Ints]
    month: Ints
    exposure: Floats

    def __len__(self) -> int:
        return len(self.month)

    def __getitem__(self, which: Bools | Ints) -> Self:
        arrays = {f.name: getattr(self, f.name)[which] for f in fields(self) if f.name != "codes"}
        return replace(self, codes={n: c[which] for n, c in self.codes.items()}, **arrays)

    @classmethod
    def encode(cls, table: pl.DataFrame, modes: tuple[Mode, ...]) -> "Rows":
        codes = {}
        for mode in modes:
            codes[mode.name], group = mode.encode(table)
            if mode.label is not None:
                codes[mode.label] = group
        exposure = np.ones(len(table))
        if "exposure" in table.columns:
            exposure = table["exposure"].cast(pl.Float64).to_numpy()
        return Rows(codes, table.select(MONTH_NUMBER).to_series().to_numpy(), exposure)


@dataclass(frozen=True)
class History(Rows):
    """Rows with their units, sorted by store, product and month."""

    units: Floats

    @property
    def origin(self) -> int:
        """The last month."""
        return int(self.month.max())

    def recency(self, half_life: float) -> Floats:
        """Return weights that halve every `half_life` months into the past."""
        ages = self.origin - self.month
        return (0.5 ** (np.arange(ages.max() + 1) / half_life))[ages]


def encode_history(sales: pl.DataFrame, layout: Layout) -> tuple[History, tuple[Mode, ...]]:
    """Encode a monthly panel. The order of its rows leaves no trace."""
    modes = tuple(Mode.learn(sales, name, label) for name, label in layout.modes.items())
    rows = Rows.encode(sales, modes)
    store, product, *others = (rows.codes[name] for name in layout.ids)
    keys = [store, product, rows.month - rows.month.min(), *others]
    order = lexical_order(keys)
    if np.logical_and.reduce([np.diff(key[order]) == 0 for key in keys]).any():
        refuse_repeats(sales, layout.keys)
    return History(rows.codes, rows.month, rows.exposure, sales["units"].to_numpy())[order], modes
