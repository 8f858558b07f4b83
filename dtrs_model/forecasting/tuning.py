"""What tuning found."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from dtrs_model.auto.intervals import ForecastErrors
from dtrs_model.forecasting.outcomes import Outcomes
from dtrs_model.panel.calendar import MONTHS, Calendar
from dtrs_model.storage.archive import load_state, save_state
from dtrs_model.storage.schema import stored
from dtrs_model.tensor.contest import trial_table
from dtrs_model.tensor.fitted import FittedDTRS
from dtrs_model.uncertainty.correlation import ErrorCorrelation


@stored(
    "tuning",
    "preset",
    "trials",
    "chosen",
    "calendar",
    "last_period",
    "errors",
    "fit",
    "correlation",
    "unplanned_correlation",
    "outcomes",
)
@dataclass(frozen=True)
class Tuning:
    """The candidates tried with their validation errors, and the index of the one chosen.

    Attributes:
        last_period: The number, in `calendar`, of the last period that tuning saw.
        errors: For `auto`, the out-of-sample errors that calibrate its intervals.
        fit: For `paper`, the chosen candidate, from which later fits start.
        correlation: How the errors of different rows went together.
        unplanned_correlation: The same, where prices and drivers were not given.
        outcomes: For `auto`, how each kind of forecast did.
    """

    preset: str
    trials: tuple[dict[str, Any], ...]
    chosen: int
    calendar: Calendar
    last_period: int
    errors: ForecastErrors | None = field(default=None, repr=False)
    fit: FittedDTRS | None = field(default=None, repr=False)
    correlation: ErrorCorrelation | None = field(default=None, repr=False)
    unplanned_correlation: ErrorCorrelation | None = field(default=None, repr=False)
    outcomes: Outcomes | None = field(default=None, repr=False)

    @property
    def choice(self) -> dict[str, Any]:
        return self.trials[self.chosen]

    @property
    def last_month(self) -> int:
        """The number of the last month that tuning saw."""
        return MONTHS.number(self.calendar.date(self.last_period))

    # The names that programs written for version 0.2 know.
    misses = property(lambda self: self.errors)
    links = property(lambda self: self.correlation)

    def table(self) -> pl.DataFrame:
        return trial_table(self.trials, self.chosen)

    def save(self, path: str | Path) -> None:
        save_state(path, "Tuning", self)

    @classmethod
    def load(cls, path: str | Path) -> "Tuning":
        return load_state(path, "Tuning", cls)
