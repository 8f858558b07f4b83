"""The self-tuning forecaster of monthly sales."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, Self, get_args

import numpy as np
import polars as pl

from dtrs_model.arrays import spans
from dtrs_model.auto.fitting import MONTHS_KEPT
from dtrs_model.errors import InputError
from dtrs_model.estimator.fitted import FittedDTRS
from dtrs_model.forecasting.auto import FittedAuto, fit_auto, tune_auto
from dtrs_model.forecasting.baselines import with_baselines
from dtrs_model.forecasting.exposures import Exposures
from dtrs_model.forecasting.offers import Offers
from dtrs_model.forecasting.paper import fit_paper, predict_paper, tune_paper
from dtrs_model.forecasting.sales import Sales, read_plan, read_sales
from dtrs_model.forecasting.search import Search
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.levels import check_levels
from dtrs_model.limits import MOST_HORIZON
from dtrs_model.panel.absent import Absent
from dtrs_model.panel.calendar import month_number, month_start
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.history import Rows, encode_history
from dtrs_model.panel.layout import Context, Layout
from dtrs_model.panel.modes import Mode
from dtrs_model.panel.splits import split_months
from dtrs_model.storage import load_state, save_state
from dtrs_model.tables import streamed, value_of, with_results
from dtrs_model.workers import Effort, Progress, ignore_progress, on_threads, own_threads

Preset = Literal["auto", "paper"]
CHUNK_ROWS = 50_000
# An update looks back over about this many rows, and at least this many months. Older rows weigh
# little, and in a large panel the seasons show well enough without them.
UPDATE_ROWS, UPDATE_MONTHS = 2_000_000, 36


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
        for name, least in (("horizon", 1), ("seed", 0)):
            if not isinstance(value := getattr(self, name), Integral) or int(value) < least:
                raise InputError(f"{name} is {value!r}; use a whole number from {least}.")
        if self.horizon > MOST_HORIZON:
            raise InputError(f"horizon is {self.horizon}; the limit is {MOST_HORIZON} months.")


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
        unseen = np.zeros(len(rows), dtype=bool)
        for label in self.layout.labels:
            unseen |= rows.codes[label] == UNSEEN
        return self.model.predict(rows, levels).with_columns(unseen_group=unseen)


class Forecaster:
    """Forecasts monthly units for every store, product and promotion, and tunes itself.

    Sales have `store`, `product`, `date` and `units`, and may have `promotion`, `exposure`,
    `market`, `category` and `promotion_group`. Daily and weekly sales are summed by month, and
    an incomplete last month is left out. A Polars `LazyFrame` of monthly sales is read in batches,
    and only its codes are held.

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
        return self._tune(self._read(sales), months or self.settings.horizon, progress)

    def fit(self, sales: Any, tuning: Tuning | None = None) -> Self:
        """Fit afresh to all of `sales`, tuning first unless given the result of `tune`."""
        self._fitted = self._fit(self._read(sales), tuning)
        return self

    def update(self, sales: Any) -> Self:
        """Refit to `sales`, the whole history with its new months, starting from this fit.

        This is several times quicker than `fit`, and keeps the tuning. `paper` starts its solver
        from the present parameters. `auto` keeps its factors, refits all else (in a large panel,
        to the last three years), and calibrates its intervals on the new months too.
        """
        earlier, read = self._model, self._read(sales)
        if read.layout != earlier.layout:
            raise InputError(
                f"The sales have {read.layout.columns}, but the model was fitted to "
                f"{earlier.layout.columns}. Use fit."
            )
        if month_number(read.months[-1]) < earlier.offers.origin:
            raise InputError(
                f"The sales end in {read.months[-1]:%Y-%m}, but the model has seen up to "
                f"{month_start(earlier.offers.origin):%Y-%m}. Add the later months, or use fit."
            )
        self._fitted = self._fit(read, earlier.tuning, earlier)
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
        reported = read_sales(sales, settings.context)
        actual, months, layout = reported.filled(settings.absent), reported.months, reported.layout
        backs = [settings.horizon + n * (step or settings.horizon) for n in range(origins)]
        if not backs or min(backs) < settings.horizon or max(backs) > len(months) - 2:
            raise InputError(
                f"{origins} origin(s) with a horizon of {settings.horizon} do not fit into "
                f"{len(months)} months. Use fewer origins, a smaller step or a shorter horizon."
            )
        if tuning and tuning.last_month > month_number(origin := months[-1 - max(backs)]):
            raise InputError(
                f"The tuning saw sales up to {month_start(tuning.last_month):%Y-%m}, past the "
                f"origin {origin:%Y-%m}. Tune on the months up to that, or give no tuning."
            )

        def replay(at: int) -> pl.DataFrame:
            past, then = reported.during(months[:at]).filled(settings.absent), copy(self)
            then._fitted = self._fit(past, tuning)
            rows = streamed(actual.during(months[at : at + settings.horizon]).rows)
            rows = then.predict(rows, wanted).drop("weight")
            return with_baselines(past.rows, rows, layout).with_columns(origin=months[at - 1])

        result = pl.concat(replay(len(months) - back) for back in reversed(backs))
        return result.to_pandas() if reported.from_pandas else result

    def predict(self, plan: Any = None, levels: Iterable[float] = ()) -> Any:
        """Return `plan` with `forecast`, bounds for each level, the flags of `DTRS`, and `weight`.

        A plan has the columns of the sales without `units`. It may name new stores, products
        and promotions, which are forecast from their labels. Without a plan the rows are those
        of `offers`.

        `forecast` is the mean of units sold given that the row happens, and `weight` is the
        chance that it does: 1 for a planned row.
        """
        fitted, wanted = self._model, check_levels(levels)
        table = self.offers() if plan is None else plan
        rows = read_plan(table, fitted.layout)
        with own_threads(self.n_jobs) as threads:
            chunks = [rows[chunk] for chunk in spans(len(rows), CHUNK_ROWS)]
            results = pl.concat(on_threads(partial(fitted.predict, levels=wanted), chunks, threads))
        weight = pl.Series(table["weight"]) if plan is None else pl.repeat(1.0, pl.len())
        return with_results(table, results.with_columns(weight=weight))

    def offers(self, ahead: int | None = None) -> Any:
        """Return the recently active offers, with their `weight`, in each month of the horizon.

        `ahead` picks one month instead: 1 for the first after the history.
        """
        fitted = self._model
        if ahead is not None and ahead < 1:
            raise InputError(f"ahead is {ahead!r}; use a whole number of months from 1.")
        steps = [ahead] if ahead else range(1, self.settings.horizon + 1)
        rows = pl.concat([fitted.offers.rows(fitted.modes, step) for step in steps])
        return rows.to_pandas() if fitted.from_pandas else rows

    @property
    def tuning(self) -> Tuning:
        """What tuning tried and chose. Its `table()` lists the trials."""
        return self._model.tuning

    @property
    def objective_history(self) -> tuple[float, ...]:
        """Equation (3) along the final run of MBI: for `auto`, the run that fitted its factors."""
        model = self._model.model
        if isinstance(model, FittedDTRS):
            return model.solution.history
        return model.model.factors.objectives

    def save(self, path: str | Path) -> None:
        save_state(path, "Forecaster", self._model)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        fitted = load_state(path, "Forecaster", FittedForecaster)
        forecaster = cls()
        forecaster.settings, forecaster._fitted = fitted.settings, fitted
        return forecaster

    def _read(self, sales: Any) -> Sales:
        return read_sales(sales, self.settings.context).filled(self.settings.absent)

    def _tune(self, sales: Sales, months: int, progress: Progress) -> Tuning:
        settings, (earlier, held_out) = (
            self.settings,
            split_months(sales.months, months, held_out=1),
        )
        with own_threads(self.n_jobs) as threads:
            how = (Effort(settings.seed, threads), progress)
            if settings.preset == "paper":
                train, validation = sales.during(earlier), sales.during(held_out)
                return tune_paper(train, validation, settings.search, *how)
            history, _ = encode_history(sales.rows, sales.layout)
            return tune_auto(history, sales.layout, len(held_out), settings.horizon, *how)

    def _fit(
        self, sales: Sales, tuning: Tuning | None, earlier: FittedForecaster | None = None
    ) -> FittedForecaster:
        settings, layout, horizon = self.settings, sales.layout, self.settings.horizon
        tuning = tuning or self._tune(sales, horizon, ignore_progress)
        if tuning.preset != settings.preset:
            raise InputError(
                f"The tuning is for {tuning.preset}, not {settings.preset}. Tune again."
            )
        recent = _recent(sales) if earlier else sales
        history, modes = encode_history(recent.rows, layout, earlier.modes if earlier else ())
        history = history.last(MONTHS_KEPT)
        with own_threads(self.n_jobs) as threads:
            offers = Offers.learn(history, layout, horizon)
            exposures = Exposures.learn(history, layout) if layout.has_exposure else None
            effort, start = Effort(settings.seed, threads), earlier.model if earlier else None
            model: FittedAuto | FittedDTRS
            if isinstance(start, FittedAuto):
                model = start.updated(history, layout, tuning, effort)
            elif settings.preset == "auto":
                model = fit_auto(history, layout, tuning, horizon, effort)
            else:
                del history
                model = fit_paper(sales, tuning, horizon, effort, start)
        parts = (modes, tuning, model, offers, exposures, sales.from_pandas)
        return FittedForecaster(settings, layout, *parts)

    @property
    def _model(self) -> FittedForecaster:
        if self._fitted is None:
            raise InputError("This Forecaster is not fitted yet. Call fit first.")
        return self._fitted


def _recent(sales: Sales) -> Sales:
    months = len(sales.months) * UPDATE_ROWS // value_of(sales.rows, pl.len())
    return sales.during(sales.months[-max(months, UPDATE_MONTHS) :])
