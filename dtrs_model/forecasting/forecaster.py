"""The self-tuning forecaster of monthly sales."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self, get_args

import polars as pl

from dtrs_model.errors import InputError
from dtrs_model.estimator.fitted import FittedDTRS
from dtrs_model.forecasting.offers import Offers
from dtrs_model.forecasting.paper import fit_paper, predict_paper, tune_paper
from dtrs_model.forecasting.sales import read_plan, read_sales
from dtrs_model.forecasting.search import Search, Tuning
from dtrs_model.levels import check_levels
from dtrs_model.panel.layout import Context, Layout
from dtrs_model.panel.splits import split_months
from dtrs_model.storage import load_state, save_state
from dtrs_model.tables import to_polars, with_results
from dtrs_model.threads import Progress, own_threads

Preset = Literal["auto", "paper"]


@dataclass(frozen=True)
class ForecasterSettings:
    """The settings that decide a fit. `Forecaster` describes each."""

    preset: Preset
    horizon: int
    context: dict[str, str | None]
    search: Search
    seed: int

    def __post_init__(self) -> None:
        if self.preset not in get_args(Preset):
            raise InputError(f"preset is {self.preset!r}; use one of {get_args(Preset)}.")
        if not isinstance(self.horizon, int) or self.horizon < 1:
            raise InputError(f"horizon is {self.horizon!r}; use a whole number of months from 1.")


@dataclass(frozen=True)
class FittedForecaster:
    settings: ForecasterSettings
    layout: Layout
    tuning: Tuning
    model: FittedDTRS
    offers: Offers
    from_pandas: bool


class Forecaster:
    """Forecasts monthly units for every store, product and promotion, and tunes itself.

    Sales have `store`, `product`, `date` and `units`, and may have `promotion`, `exposure`,
    `market`, `category` and `promotion_group`. Daily and weekly sales are summed by month, and
    an incomplete last month is left out.

    Args:
        preset: `auto`, or `paper` for the method exactly as published.
        horizon: The months ahead to forecast, and to hold out for tuning.
        context: Further modes: id column to label column or None.
        search: The candidates for tuning.
        n_jobs: Threads, or -1 for every core. The result does not depend on it.
        seed: Seeds the starting factors.
    """

    def __init__(
        self,
        preset: Preset = "auto",
        horizon: int = 12,
        *,
        context: Context | None = None,
        search: Search | None = None,
        n_jobs: int = -1,
        seed: int = 0,
    ) -> None:
        modes = dict(context or {})
        self.settings = ForecasterSettings(preset, horizon, modes, search or Search(), seed)
        self.n_jobs = n_jobs
        self._fitted: FittedForecaster | None = None

    def tune(
        self, sales: Any, months: int | None = None, progress: Progress | None = None
    ) -> Tuning:
        """Choose settings on the last `months` of `sales`: by default, the horizon."""
        settings = self.settings
        rows, layout = read_sales(sales, settings.context)
        _, held_out = split_months(rows["date"].unique(), months or settings.horizon, held_out=1)
        earlier = pl.col("date") < held_out[0]
        with own_threads(self.n_jobs) as threads:
            return tune_paper(
                rows.filter(earlier),
                rows.filter(~earlier),
                layout,
                settings.search,
                settings.seed,
                threads,
                progress or (lambda done, total: None),
            )

    def fit(self, sales: Any, tuning: Tuning | None = None) -> Self:
        """Fit afresh to all of `sales`, tuning first unless given the result of `tune`."""
        settings = self.settings
        rows, layout = read_sales(sales, settings.context)
        tuning = tuning or self.tune(rows)
        with own_threads(self.n_jobs) as threads:
            model = fit_paper(rows, layout, tuning, settings.horizon, settings.seed, threads)
        offers = Offers.learn(rows, layout, model.modes)
        from_pandas = not isinstance(sales, pl.DataFrame)
        self._fitted = FittedForecaster(settings, layout, tuning, model, offers, from_pandas)
        return self

    def predict(self, plan: Any = None, levels: Iterable[float] = ()) -> Any:
        """Return `plan` with `forecast`, bounds for each level, `cold_start` and `weight`.

        A plan has the columns of the sales without `units`. It may name new stores, products
        and promotions, which are forecast from their labels. Without a plan the rows are those
        of `offers`.

        `forecast` is the mean of units sold given that the row happens, and `weight` is the
        chance that it does: 1 for a planned row.
        """
        fitted, wanted = self._model, check_levels(levels)
        table = self.offers() if plan is None else plan
        with own_threads(self.n_jobs):
            results = predict_paper(fitted.model, read_plan(table, fitted.layout), wanted)
        weight = (
            to_polars(table, ["weight"])["weight"] if plan is None else pl.repeat(1.0, pl.len())
        )
        return with_results(table, results.with_columns(weight=weight))

    def offers(self) -> Any:
        """Return the recently active offers in each month of the horizon, with their `weight`."""
        fitted = self._model
        rows = fitted.offers.rows(fitted.model.modes, self.settings.horizon)
        return rows.to_pandas() if fitted.from_pandas else rows

    @property
    def tuning(self) -> Tuning:
        """What tuning tried and chose. Its `table()` lists the trials."""
        return self._model.tuning

    def save(self, path: str | Path) -> None:
        save_state(path, "Forecaster", self._model)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        fitted = load_state(path, "Forecaster", FittedForecaster)
        forecaster = cls()
        forecaster.settings, forecaster._fitted = fitted.settings, fitted
        return forecaster

    @property
    def _model(self) -> FittedForecaster:
        if self._fitted is None:
            raise InputError("This Forecaster is not fitted yet. Call fit first.")
        return self._fitted
