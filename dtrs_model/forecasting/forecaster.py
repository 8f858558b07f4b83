"""The self-tuning forecaster of monthly sales."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self, get_args

import polars as pl

from dtrs_model.errors import InputError
from dtrs_model.estimator.fitted import FittedDTRS
from dtrs_model.forecasting.auto import FittedAuto, fit_auto, tune_auto
from dtrs_model.forecasting.baselines import with_baselines
from dtrs_model.forecasting.exposures import Exposures
from dtrs_model.forecasting.offers import Offers
from dtrs_model.forecasting.paper import fit_paper, predict_paper, tune_paper
from dtrs_model.forecasting.sales import read_plan, read_sales
from dtrs_model.forecasting.search import Search
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.levels import check_levels
from dtrs_model.panel.absent import Absent
from dtrs_model.panel.history import Rows, encode_history
from dtrs_model.panel.layout import Context, Layout
from dtrs_model.panel.modes import Mode
from dtrs_model.panel.splits import split_months
from dtrs_model.storage import load_state, save_state
from dtrs_model.tables import to_polars, with_results
from dtrs_model.workers import Progress, ignore_progress, own_threads

Preset = Literal["auto", "paper"]


@dataclass(frozen=True)
class ForecasterSettings:
    """The settings that decide a fit. `Forecaster` describes each."""

    preset: Preset
    horizon: int
    absent: Absent
    context: dict[str, str | None]
    search: Search
    seed: int

    def __post_init__(self) -> None:
        for name, choices in (("preset", get_args(Preset)), ("absent", get_args(Absent))):
            if getattr(self, name) not in choices:
                raise InputError(f"{name} is {getattr(self, name)!r}; use one of {choices}.")
        if not isinstance(self.horizon, int) or self.horizon < 1:
            raise InputError(f"horizon is {self.horizon!r}; use a whole number of months from 1.")


@dataclass(frozen=True)
class FittedForecaster:
    settings: ForecasterSettings
    layout: Layout
    modes: tuple[Mode, ...]
    tuning: Tuning
    model: FittedAuto | FittedDTRS
    offers: Offers
    exposures: Exposures | None
    from_pandas: bool

    def predict(self, plan: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
        if isinstance(self.model, FittedDTRS):
            return predict_paper(self.model, plan, levels)
        # Exposure means something only to a model that was trained with it.
        rows = Rows.encode(
            plan if self.exposures else plan.drop("exposure", strict=False), self.modes
        )
        if self.exposures and "exposure" not in plan.columns:
            rows = replace(rows, exposure=self.exposures.of(rows))
        return self.model.predict(rows, levels)


class Forecaster:
    """Forecasts monthly units for every store, product and promotion, and tunes itself.

    Sales have `store`, `product`, `date` and `units`, and may have `promotion`, `exposure`,
    `market`, `category` and `promotion_group`. Daily and weekly sales are summed by month, and
    an incomplete last month is left out.

    Args:
        preset: `auto`, or `paper` for the method exactly as published.
        horizon: The months ahead to forecast, and to hold out for tuning.
        absent: Whether a missing row is `unobserved`, or `zero` while its series is active.
        context: Further modes: id column to label column or None.
        search: The candidates that tuning tries for `paper`.
        n_jobs: Threads, or -1 for every core. The result does not depend on it.
        seed: Seeds the starting factors.
    """

    def __init__(
        self,
        preset: Preset = "auto",
        horizon: int = 12,
        *,
        absent: Absent = "unobserved",
        context: Context | None = None,
        search: Search | None = None,
        n_jobs: int = -1,
        seed: int = 0,
    ) -> None:
        modes = dict(context or {})
        self.settings = ForecasterSettings(preset, horizon, absent, modes, search or Search(), seed)
        self.n_jobs = n_jobs
        self._fitted: FittedForecaster | None = None

    def tune(
        self, sales: Any, months: int | None = None, progress: Progress = ignore_progress
    ) -> Tuning:
        """Choose settings on the last `months` of `sales`: by default, the horizon."""
        settings = self.settings
        rows, layout = read_sales(sales, settings.context, settings.absent)
        _, held_out = split_months(rows["date"].unique(), months or settings.horizon, held_out=1)
        with own_threads(self.n_jobs) as threads:
            how = (settings.seed, threads, progress)
            if settings.preset == "auto":
                history, _ = encode_history(rows, layout)
                return tune_auto(history, layout, len(held_out), settings.horizon, *how)
            earlier = pl.col("date") < held_out[0]
            return tune_paper(
                rows.filter(earlier), rows.filter(~earlier), layout, settings.search, *how
            )

    def fit(self, sales: Any, tuning: Tuning | None = None) -> Self:
        """Fit afresh to all of `sales`, tuning first unless given the result of `tune`."""
        settings = self.settings
        tuning = tuning or self.tune(sales)
        if tuning.preset != settings.preset:
            raise InputError(
                f"The tuning is for {tuning.preset}, not {settings.preset}. Tune again."
            )
        rows, layout = read_sales(sales, settings.context, settings.absent)
        history, modes = encode_history(rows, layout)
        with own_threads(self.n_jobs) as threads:
            how = (layout, tuning, settings.horizon, settings.seed, threads)
            self._fitted = FittedForecaster(
                settings=settings,
                layout=layout,
                modes=modes,
                tuning=tuning,
                model=fit_auto(history, *how)
                if settings.preset == "auto"
                else fit_paper(rows, *how),
                offers=Offers.learn(history, layout, settings.horizon),
                exposures=Exposures.learn(history, layout) if layout.has_exposure else None,
                from_pandas=not isinstance(sales, pl.DataFrame),
            )
        return self

    def backtest(
        self,
        sales: Any,
        origins: int = 1,
        step: int | None = None,
        levels: Iterable[float] = (),
        tuning: Tuning | None = None,
    ) -> Any:
        """Forecast the past from rolling origins, each time from the sales before it alone.

        The last origin leaves `horizon` months, and the others lie `step` months apart: by
        default, the horizon. Each is tuned afresh unless `tuning` is given. This forecaster
        itself is left as it was.

        Returns:
            The rows that happened, with their `origin` (the last month seen), forecasts, bounds,
            and the baselines `mean_12` and `seasonal_naive`. `score` sums them up.
        """
        settings, wanted = self.settings, check_levels(levels)
        reported, layout = read_sales(sales, settings.context)
        actual, _ = read_sales(reported, settings.context, settings.absent)
        months = reported["date"].unique().sort()
        backs = [settings.horizon + n * (step or settings.horizon) for n in range(origins)]
        if not backs or min(backs) < settings.horizon or max(backs) > len(months) - 2:
            raise InputError(
                f"{origins} origin(s) with a horizon of {settings.horizon} do not fit into "
                f"{len(months)} months. Use fewer origins, a smaller step or a shorter horizon."
            )
        parts = []
        for at in (len(months) - back for back in reversed(backs)):
            past = reported.filter(pl.col("date") < months[at])
            rows = actual.filter(
                pl.col("date").is_between(months[at], months[at + settings.horizon - 1])
            )
            rows = copy(self).fit(past, tuning).predict(rows, wanted).drop("weight")
            past, _ = read_sales(past, settings.context, settings.absent)
            parts.append(with_baselines(past, rows, layout).with_columns(origin=months[at - 1]))
        result = pl.concat(parts)
        return result if isinstance(sales, pl.DataFrame) else result.to_pandas()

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
            results = fitted.predict(read_plan(table, fitted.layout), wanted)
        weight = (
            to_polars(table, ["weight"])["weight"] if plan is None else pl.repeat(1.0, pl.len())
        )
        return with_results(table, results.with_columns(weight=weight))

    def offers(self) -> Any:
        """Return the recently active offers in each month of the horizon, with their `weight`."""
        fitted = self._model
        steps = range(1, self.settings.horizon + 1)
        rows = pl.concat([fitted.offers.rows(fitted.modes, ahead) for ahead in steps])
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
