"""What tuning found."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import polars as pl

from dtrs_model.auto.intervals import ForecastErrors
from dtrs_model.forecasting.outcomes import Outcomes
from dtrs_model.panel.calendar import Calendar
from dtrs_model.storage.archive import load_state, save_state
from dtrs_model.storage.schema import stored
from dtrs_model.tensor.fitted import FittedDTRS
from dtrs_model.tensor.grid_search import candidate_table
from dtrs_model.uncertainty.correlation import ErrorCorrelation


@stored(
    "tuning",
    "preset",
    "chosen",
    "calendar",
    "last_period",
    "errors",
    "fit",
    "correlation",
    "unplanned_correlation",
    "outcomes",
    trials="candidates",
)
@dataclass(frozen=True)
class Tuning:
    """What tuning tried and chose, with the validation errors that intervals are made from.

    `Forecaster.tune` returns one, and `Forecaster.fit` and `Forecaster.backtest` take one. Users
    need only its methods: the attributes may change between releases.

    Attributes:
        preset: `auto` or `paper`.
        candidates: The rows of `table`.
        chosen: The place of the chosen one among them.
        calendar: That of the sales.
        last_period: The number, in `calendar`, of the last period that tuning saw.
        errors: For `auto`, the out-of-sample errors that calibrate its intervals.
        fit: For `paper`, the chosen candidate, from which later fits start.
        correlation: How the errors of different rows went together.
        unplanned_correlation: The same, where prices and drivers were not given.
        outcomes: For `auto`, how each kind of forecast did.

    Example:
        >>> from dtrs_model import Forecaster
        >>> from dtrs_model.datasets import synthetic_sales
        >>> tuning = Forecaster(horizon=3).tune(synthetic_sales())
        >>> tuning.preset
        'auto'
    """

    preset: str
    candidates: tuple[dict[str, Any], ...]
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
        """The chosen row of `table`.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> Forecaster(horizon=3).tune(synthetic_sales()).choice["path"]
            'blend'
        """
        return self.candidates[self.chosen]

    def table(self) -> pl.DataFrame:
        """List the candidates with their errors on the validation periods.

        Returns:
            A Polars row for each candidate, with its `rmse` and whether it was `chosen`. For `auto`
            these are each submodel's `path` and then their blend, with their `share` in the blend
            and their `mae`. For `paper` they have a `rank`, `penalty` and `correlation`, and say
            whether they `converged`, or were `dropped` early as hopeless.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> table = Forecaster(horizon=3).tune(synthetic_sales()).table()
            >>> table.filter("chosen")["path"].to_list()
            ['blend']
        """
        return candidate_table(self.candidates, self.chosen)

    def save(self, path: str | Path) -> None:
        """Write the tuning to a file, in the format of a model file.

        Args:
            path: The file. One that exists is replaced.

        Example:
            >>> from pathlib import Path
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> Forecaster(horizon=3).tune(synthetic_sales()).save("tuning.dtrs")
            >>> Path("tuning.dtrs").is_file()
            True
        """
        save_state(path, "Tuning", self)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a tuning that `save` wrote.

        Args:
            path: The file.

        Returns:
            The tuning.

        Raises:
            InputError: If the file is damaged, holds something else, or has a newer format.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> from dtrs_model.forecasting.tuning import Tuning
            >>> tuning = Forecaster(horizon=3).tune(synthetic_sales())
            >>> tuning.save("tuning.dtrs")
            >>> Tuning.load("tuning.dtrs").choice == tuning.choice
            True
        """
        return load_state(path, "Tuning", cls)
