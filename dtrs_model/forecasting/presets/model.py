"""What `Forecaster` asks of a model, whichever preset it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import numpy as np
import polars as pl

from dtrs_model.auto.parts.drivers import Driver
from dtrs_model.auto.parts.rivals import Rivals
from dtrs_model.auto.set_aside import SetAside
from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.features.coding import EarlierCodes
from dtrs_model.features.encoding import Encoding
from dtrs_model.forecasting.training import TrainingData
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.blocks import Blocks
from dtrs_model.panel.history import Rows
from dtrs_model.uncertainty.correlation import ErrorCorrelation


class Model(ABC):
    """A fitted model of sales.

    Attributes:
        correlation: How its errors in different rows went together. The oldest files have none.
        uses_exposure: Whether a forecast depends on how long its offer runs.
        uses_covariates: Whether it depends on prices, drivers and holidays.
        never_negative: Whether its forecasts and bounds stop at zero.
    """

    correlation: ErrorCorrelation | None
    uses_exposure: ClassVar[bool]
    uses_covariates: ClassVar[bool]
    never_negative: ClassVar[bool]

    @classmethod
    @abstractmethod
    def tune(cls, data: TrainingData, held_out: int) -> Tuning:
        """Choose settings on the last `held_out` periods."""

    @classmethod
    @abstractmethod
    def fit(cls, data: TrainingData, tuning: Tuning) -> Self:
        """Fit to all periods, with the settings that `tune` chose."""

    def refitted(self, data: TrainingData, tuning: Tuning, codes: EarlierCodes) -> Self:
        """Like `fit`, for sales that go on from those of this fit, which has these `codes`."""
        return self.fit(data, tuning)

    @abstractmethod
    def updated(self, data: TrainingData, tuning: Tuning) -> Self:
        """Refit to sales with new periods, starting from this fit."""

    @abstractmethod
    def predict(
        self,
        encoding: Encoding,
        plan: pl.DataFrame,
        levels: list[float],
        quantiles: Sequence[float],
    ) -> pl.DataFrame:
        """Return `forecast`, bounds, quantiles, `cold_start` and `unseen_group`."""

    @abstractmethod
    def against(
        self, plan: pl.DataFrame, rows: Rows, other: Ints
    ) -> tuple[Floats, Callable[[float], Floats]]:
        """Forecast `plan`, coded as `rows`, to set each row against that at the place `other`.

        Returns:
            The forecasts, and a function of z that moves them by z standard errors of their
            contrasts with the other rows.
        """

    def explain(
        self, encoding: Encoding, plan: pl.DataFrame, regular: pl.DataFrame
    ) -> dict[str, Floats]:
        """Return the forecast as each named factor comes in. `regular` has no promotions."""
        return {
            part: self.predict(encoding, rows, [], ())["forecast"].to_numpy()
            for part, rows in {"baseline": regular, "promotion": plan}.items()
        }

    def pattern(self, rows: Rows) -> Floats:
        """Return the sales of past `rows` at unchanging levels, up to a factor for each item."""
        return rows.exposure if self.uses_exposure else np.ones(len(rows))

    def rival_terms(self, rows: Rows, plan: Rows | None = None) -> dict[str, Floats]:
        """Return what a `plan`, or else the `rows` themselves, add to each row's competition."""
        return {}

    @property
    def has_rivals(self) -> bool:
        """Whether a row's forecast depends on other products' deals."""
        return any(isinstance(part, Rivals) for block in self.drivers for part in block)

    def usual_spread(
        self, forecast: Floats, ahead: Ints, levels: list[float], quantiles: Sequence[float]
    ) -> pl.DataFrame | None:
        """Return the `forecast` with the bounds and quantiles of a typical item that sells so much.

        None if the model has no such thing.
        """
        return None

    @property
    def counts(self) -> bool:
        """Whether sales are whole units."""
        return True

    def error_correlation(self, planned: bool) -> ErrorCorrelation | None:
        """Return `correlation`, or that of rows whose prices and drivers are not `planned`."""
        return self.correlation

    @property
    def blocks(self) -> Blocks | None:
        """How its products are divided, if it has a fit for each block."""
        return None

    @property
    def drivers(self) -> list[list[Driver]]:
        """For each block, the effects of its prices, drivers and holidays."""
        return []

    @property
    def set_aside(self) -> SetAside | None:
        """What it did not take as demand."""
        return None

    @abstractmethod
    def factors(self, encoding: Encoding) -> pl.DataFrame:
        """Return each member's individual factors, and its subgroup's, in equation (2)."""

    @abstractmethod
    def trends(self, encoding: Encoding, last: int) -> pl.DataFrame:
        """Return the trend of each of the `factors`, by `date` up to the period `last`."""

    @abstractmethod
    def seasons(self, encoding: Encoding, origin: int) -> pl.DataFrame:
        """Return each category's season, as `season_table` lays it out."""

    @property
    @abstractmethod
    def objective_history(self) -> tuple[float, ...]:
        """Equation (3) along the solver's final run."""


def season_table(encoding: Encoding, name: str, seasons: Floats) -> pl.DataFrame:
    """Label (categories, seasons) values. The seasons count from 1, under `name`."""
    category, season = np.indices(seasons.shape).reshape(2, -1)
    labels = {"category": pl.Series(encoding.mode("product").groups)[category], name: season + 1}
    return pl.DataFrame(labels | {"season": seasons.ravel()})
