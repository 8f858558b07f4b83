"""What tuning found."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from dtrs_model.auto.intervals import Misses
from dtrs_model.estimator.contest import trial_table
from dtrs_model.estimator.fitted import FittedDTRS
from dtrs_model.panel.links import Links
from dtrs_model.storage.archive import load_state, save_state


@dataclass(frozen=True)
class Tuning:
    """The candidates tried with their validation errors, and the index of the one chosen.

    Attributes:
        last_month: The number of the last month that tuning saw.
        misses: For `auto`, the out-of-sample errors that calibrate its intervals.
        fit: For `paper`, the chosen candidate, from which later fits start.
        links: How the errors of different rows went together.
    """

    preset: str
    trials: tuple[dict[str, Any], ...]
    chosen: int
    last_month: int
    misses: Misses | None = field(default=None, repr=False)
    fit: FittedDTRS | None = field(default=None, repr=False)
    links: Links | None = field(default=None, repr=False)

    @property
    def choice(self) -> dict[str, Any]:
        return self.trials[self.chosen]

    def table(self) -> pl.DataFrame:
        return trial_table(self.trials, self.chosen)

    def save(self, path: str | Path) -> None:
        save_state(path, "Tuning", self)

    @classmethod
    def load(cls, path: str | Path) -> "Tuning":
        return load_state(path, "Tuning", cls)
