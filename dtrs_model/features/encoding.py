"""What a fit knows of its stores, products, promotions and periods, and how rows become codes."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Ints
from dtrs_model.common.tables import DataFrame
from dtrs_model.features.covariates import Covariates
from dtrs_model.features.exposures import Exposures
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.history import Rows
from dtrs_model.panel.layout import SERIES, Layout
from dtrs_model.panel.modes import Mode
from dtrs_model.panel.sales import read_plan


@dataclass(frozen=True)
class Encoding:
    """All that it takes to give a plan's rows the codes and covariates of the sales.

    Attributes:
        layout: The columns of the sales.
        calendar: Their periods.
        modes: The members of each id column, in the layout's order.
        exposures: The usual weeks of each offer, if the sales have exposure.
        covariates: How prices, drivers and holidays are coded.
    """

    layout: Layout
    calendar: Calendar
    modes: tuple[Mode, ...]
    exposures: Exposures | None
    covariates: Covariates

    def read_plan(self, plan: DataFrame) -> pl.DataFrame:
        """Check a user's plan, and return its rows in the sales' columns and spellings."""
        attributes = {name: of.mode for of in self.covariates.attributes for name in of.values}
        return read_plan(plan, self.layout, self.calendar, self.spellings, attributes)

    def encode(self, plan: pl.DataFrame) -> Rows:
        """Code a plan. Exposure means something only to a model that was trained with it."""
        table = plan if self.exposures else plan.drop("exposure", strict=False)
        rows = Rows.encode(table, self.modes, self.calendar)
        if self.exposures and "exposure" not in plan.columns:
            rows = replace(rows, exposure=self.exposures.of(rows))
        return self.covariates.complete(rows, plan)

    def with_price_terms(self, plan: pl.DataFrame) -> pl.DataFrame:
        """Add what each row's price takes from the others, so that a plan can be cut into parts."""
        if not set(self.covariates.price_columns) & set(plan.columns):
            return plan
        rows = Rows.encode(plan, self.modes, self.calendar)
        return plan.with_columns(**self.covariates.price_terms(plan, rows))

    def mode(self, name: str) -> Mode:
        """Return the mode of an id column, such as `store`."""
        return self.modes[self.layout.ids.index(name)]

    @property
    def spellings(self) -> dict[str, tuple[str, ...]]:
        """The known values of each id and label column."""
        labels = {mode.label: mode.groups for mode in self.modes if mode.label}
        return {mode.name: mode.members for mode in self.modes} | labels

    def labels(self, rows: pl.DataFrame) -> dict[str, pl.Series]:
        """Return the market and category of `rows`, as far as the sales have them."""
        modes = map(self.mode, SERIES)
        return {mode.label: mode.labels_of(rows[mode.name], rows) for mode in modes if mode.label}

    def named(self, codes: dict[str, Ints], coded: bool = False) -> pl.DataFrame:
        """Return the ids of known members from their codes: as text, or `coded` as an `Enum`."""
        ids = (mode.coded_ids if coded else mode.ids for mode in self.modes)
        return pl.DataFrame([members[codes[members.name]] for members in ids])

    def coded(self, codes: dict[str, Ints], period: int, exposure: float) -> Rows:
        """Return known members as rows of one period."""
        labels = {m.label: m.group_of[codes[m.name]] for m in self.modes if m.label}
        count = len(codes["store"])
        periods = np.full(count, period)
        exposures = np.full(count, exposure, np.float32)
        rows = Rows(self.calendar, codes | labels, periods, exposures)
        return self.covariates.complete(rows, pl.DataFrame())

    def dates(self, first: int, last: int) -> pl.DataFrame:
        """Return the `date` of each period from the number `first` to `last`."""
        return pl.DataFrame({"date": map(self.calendar.date, range(first, last + 1))})
