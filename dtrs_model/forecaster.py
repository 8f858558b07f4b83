"""The self-tuning forecaster of sales: users' tables in, and tables of their kind out."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import polars as pl

from dtrs_model.common.errors import DataWarning, InputError, refuse_unless_whole
from dtrs_model.common.parameters import Parameters
from dtrs_model.common.tables import is_pandas, plain_text, with_results
from dtrs_model.common.workers import BLOCK_GB, Progress, ignore_progress, own_threads
from dtrs_model.decisions.assortment.recommendations import read_prices, recommend
from dtrs_model.decisions.demand.adjustments import for_the_forecast
from dtrs_model.decisions.demand.charts import plot_outlook
from dtrs_model.decisions.demand.demand import Demand
from dtrs_model.decisions.demand.history import for_the_history, with_history_adjusted
from dtrs_model.decisions.demand.set_aside import set_aside
from dtrs_model.decisions.demand.totals import totals_over
from dtrs_model.decisions.promotions import effects
from dtrs_model.decisions.promotions.plans import side_by_side
from dtrs_model.decisions.promotions.ranking import WhatIf, rank_promotions
from dtrs_model.evaluation import backtest
from dtrs_model.features.holidays import region_of
from dtrs_model.forecasting import fitting
from dtrs_model.forecasting.diagnostics import plan_doubts
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.search import Search
from dtrs_model.forecasting.settings import ForecasterSettings, Preset
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.absent import Absent
from dtrs_model.panel.calendar import PERIODS, Calendar, Period, Weekday
from dtrs_model.panel.layout import Context
from dtrs_model.panel.nixtla import as_models, is_nixtla
from dtrs_model.panel.plans import with_weights
from dtrs_model.panel.sales import Sales, read_plan, read_sales
from dtrs_model.storage.archive import load_state, save_state
from dtrs_model.uncertainty.levels import check_levels, check_quantiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Forecaster(Parameters):
    """Forecasts units for every store, product, promotion and period, and tunes itself.

    Sales have `store`, `product`, `date` and `units`, and may have `promotion`, `exposure`,
    `price`, `base_price`, `revenue`, `in_stock`, `market`, `category` and `promotion_group`. Finer
    sales are summed by period, and an incomplete last period is left out. A Polars `LazyFrame` is
    read in batches. A frame of `unique_id`, `ds` and `y` is answered under those names.

    Args:
        preset: `auto`, or `paper` for the method exactly as published.
        horizon: The periods to forecast, and to hold out for tuning. By default a year of months,
            13 weeks or 28 days.
        period: `month`, `week` or `day`.
        week_start: The first day of a week. By default Monday, or the day that dates weekly sales.
        drivers: Columns that are known ahead and move sales: numbers, flags or text.
        holidays: The region whose holidays count, such as `US` or `DE-BW`.
        cleaning: Whether `auto` infers stock-outs, closures, launches and spikes: see `set_aside`.
        absent: Whether a missing row is `unobserved`, or `zero` while its series is active.
        context: Further modes: id column to label column or None.
        search: The candidates that tuning tries for `paper`.
        n_jobs: Threads, or -1 for every core. The result does not depend on it.
        seed: Seeds the starting factors.
        memory_gb: For the blocks of a large panel that are fitted at once. It changes no result.
    """

    def __init__(
        self,
        preset: Preset = "auto",
        horizon: int | None = None,
        *,
        period: Period = "month",
        week_start: Weekday | None = None,
        drivers: Iterable[str] = (),
        holidays: str | None = None,
        cleaning: bool = True,
        absent: Absent = "unobserved",
        context: Context | None = None,
        search: Search | None = None,
        n_jobs: int = -1,
        seed: int = 0,
        memory_gb: float | None = None,
    ) -> None:
        self._default_horizon = horizon is None
        if horizon is None:
            horizon = Calendar(period).default_horizon if period in PERIODS else 1
        how = (dict(context or {}), search or Search(), seed, period, week_start)
        named = tuple(dict.fromkeys([drivers] if isinstance(drivers, str) else drivers or ()))
        if holidays is not None:
            region_of(holidays)
        self.settings = ForecasterSettings(preset, horizon, absent, *how, named, holidays, cleaning)
        if memory_gb is not None and not memory_gb >= BLOCK_GB:
            raise InputError(f"memory_gb is {memory_gb!r}; one block needs {BLOCK_GB}.")
        self.n_jobs, self.memory_gb = n_jobs, memory_gb
        self._fitted: FittedForecaster | None = None

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        # A horizon that was left open follows a change of the period.
        return super().get_params() | ({"horizon": None} if self._default_horizon else {})

    def tune(
        self,
        sales: Any,
        periods: int | None = None,
        progress: Progress = ignore_progress,
        *,
        months: int | None = None,
    ) -> Tuning:
        """Choose settings on the last `periods` or `months` of `sales`: by default, the horizon."""
        if periods and months:
            raise InputError("Give periods or months, not both.")
        periods = periods or Calendar(self.settings.period).span(months or 0)
        return fitting.tune(self._filled(sales), self.settings, self._resources(progress), periods)

    def fit(self, sales: Any, tuning: Tuning | None = None, *, adjustments: Any = None) -> Self:
        """Fit afresh to all of `sales`, tuning first unless given the result of `tune`.

        Of the `adjustments`, those that change the history apply here, and the rest in `demand`.
        """
        filled = self._filled(sales, adjustments)
        self._fitted = fitting.fit(filled, self.settings, self._resources(), tuning)
        return self

    def update(self, sales: Any, *, adjustments: Any = None) -> Self:
        """Refit to `sales`, the whole history with its new periods, starting from this fit.

        This is several times quicker than `fit`, and keeps the tuning. The new periods alone are
        refused, since the model would forget its seasons.
        """
        self._fitted = fitting.update(
            self.fitted, self._filled(sales, adjustments), self._resources()
        )
        return self

    def backtest(
        self,
        sales: Any,
        origins: int = 1,
        step: int | None = None,
        levels: Iterable[float] = (),
        tuning: Tuning | None = None,
        quantiles: Iterable[float] = (),
    ) -> Any:
        """Forecast the past from rolling origins, each time from the sales before it alone.

        The last origin leaves `horizon` periods, and the others lie `step` periods apart: by
        default, the horizon. Each is tuned afresh unless `tuning` is given. This forecaster
        itself is left as it was.

        Returns:
            The rows that happened, with their `origin` (the last period seen), forecasts, bounds,
            `forecast_kind`, and the baselines `mean_12` and `seasonal_naive`. `score` sums them up.
        """
        settings, asked = self.settings, (check_levels(levels), check_quantiles(quantiles))
        read = self._read(sales)
        seen = backtest.cuts(read, settings.horizon, origins, step or settings.horizon, tuning)
        replayed = backtest.replay(read, settings, self._resources(), seen, tuning, *asked)
        result = pl.concat(replayed)
        result = read.nixtla.restored(result) if read.nixtla else result
        return result.to_pandas() if read.from_pandas else result

    def predict(
        self, plan: Any = None, levels: Iterable[float] = (), quantiles: Iterable[float] = ()
    ) -> Any:
        """Return `plan` with `forecast`, bounds, quantiles, the flags of `DTRS`, and `weight`.

        A plan has the columns of the sales without `units`. It may name new stores, products
        and promotions, which are forecast from their labels. A row without its price or a driver
        gets what is usual for it. Without a plan the rows are those of `offers`.

        `forecast` is the mean of units sold given that the row happens, and `weight` is the
        chance that it does: 1 for a planned row, unless the plan has weights of its own. If a kind
        of forecast failed its test, there is a warning, and `failed_test` marks its rows.
        """
        asked = (check_levels(levels), check_quantiles(quantiles))
        rows = self._plan(table := self.offers() if plan is None else plan)
        with own_threads(self.n_jobs) as threads:
            results = self.fitted.predict(rows, asked[0], threads, asked[1])
        results = results.with_columns(rows["weight"])
        if not is_nixtla(table):
            return with_results(table, results)
        if plan is None:
            return self._like(rows.drop("weight").hstack(results))
        return with_results(table, as_models(results))

    def demand(
        self, plan: Any = None, levels: Iterable[float] = (), adjustments: Any = None
    ) -> Any:
        """Return one `forecast` for each store, product and period, over all promotions.

        A `plan` changes the rows that it names, and the rest go on as usual. Unlike `predict`,
        this allows for the chance that a planned item sells nothing, unless the plan has weights.
        `model_forecast` is the forecast before `adjustments`. `median`, the bounds, `std` and
        `revenue` follow them.
        """
        fitted, rows = self.fitted, None if plan is None else self._as_given(plan)
        lines = for_the_forecast(adjustments, fitted)
        with own_threads(self.n_jobs) as threads:
            demand = Demand(fitted, rows, lines, None, threads)
            table = demand.table(check_levels(levels))
        if len(unmatched := demand.unmatched()):
            raise InputError(demand.about_unmatched(unmatched))
        return self._like(table, plan)

    def offers(self, ahead: int | None = None) -> Any:
        """Return the recently active offers, with their `weight`, in each period of the horizon.

        `ahead` picks one period instead: 1 for the first after the history.
        """
        if ahead is not None and ahead < 1:
            raise InputError(f"ahead is {ahead!r}; use a whole number of periods from 1.")
        steps = [ahead] if ahead else range(1, self.settings.horizon + 1)
        return self._like(pl.concat(map(self.fitted.usual_rows, steps)))

    def totals(self, plan: Any = None, levels: Iterable[float] = ()) -> Any:
        """Return each period's expected units in all, and by market, category, store and product.

        The columns are `grouping`, `key`, `date`, `forecast` and bounds. Every grouping adds up to
        the same. Bounds allow for the way in which errors went together on validation.
        """
        rows = None if plan is None else self._plan(plan)
        with own_threads(self.n_jobs) as threads:
            return self._like(totals_over(self.fitted, rows, check_levels(levels), threads), plan)

    def compare(self, plan: Any, other: Any, *, regular: str | None = None) -> Any:
        """Return two plans' forecasts for each store, product and period, and their `difference`.

        With prices, `revenue` is compared too. A row without a price counts at its regular one.
        With exposure, a product that one plan only promotes spends the other plan's further weeks
        without a promotion. `regular` names that, as in `promotion_ranking`.
        """
        plans = [self._plan(plan), self._plan(other)]
        with own_threads(self.n_jobs) as threads:
            return self._like(side_by_side(self.fitted, plans, regular, threads), plan)

    def promotion_ranking(
        self,
        store: Any = None,
        product: Any = None,
        levels: Iterable[float] = (95,),
        *,
        regular: str | None = None,
        exposure: float | None = None,
    ) -> Any:
        """Rank the promotions for each active product of each store, in the first period ahead.

        A lift is an association in past sales, not the effect of a choice: promotions were not
        run at random, and what they take from other products and later weeks is not counted.

        Args:
            store, product: Keep to one of either.
            regular: The promotion that means none. By default `none`, or else the longest-running.
            exposure: The weeks that each runs. By default, those of a usual promotion.

        Returns:
            The `rank`, the `forecast` units, their `lift` over no promotion and bounds on that,
            and the history behind it: the `months` with a sale under this promotion in the last
            three years, and the `product_months` in all stores.
        """
        what_if = WhatIf.of(self.fitted, regular, exposure)
        only = {"store": store, "product": product}
        with own_threads(self.n_jobs) as threads:
            ranked = rank_promotions(self.fitted, what_if, check_levels(levels), threads, **only)
            return self._like(plain_text(ranked))

    def recommend(
        self, store: Any, top: int | None = 10, *, prices: Any = None, regular: str | None = None
    ) -> Any:
        """Return the `top` products that `store` has not had in three years, or with None, all.

        `forecast` is the units that it would sell in the next three months without a promotion.
        That allows for the `chance` of a sale in a period. `stores` carry the product now.

        With `prices`, products are ranked by `revenue`. Give a table of `product` and `price`,
        or sales that have `revenue` beside their `units`.
        """
        if top is not None:
            refuse_unless_whole("top", top, 1)
        known = None if prices is None else read_prices(prices)
        with own_threads(self.n_jobs) as threads:
            ranked = recommend(self.fitted, store, known, regular, threads)[:top]
        for failure in self.fitted.failures_in(ranked):
            warnings.warn(failure, DataWarning, stacklevel=2)
        return self._like(ranked)

    def elasticities(self) -> Any:
        """Return the price `elasticity` of all sales, each category and each product.

        At -2, a price that is 10% lower goes with 0.9 ** -2 times the units. That is an association
        in past sales. `price_changes` and `basis` say what it rests on.
        """
        if self.fitted.covariates.prices is None:
            raise InputError("The model has no prices. Fit auto to sales with price or revenue.")
        return self._like(effects.elasticities(self.fitted))

    def effects(self) -> Any:
        """Return the `lift` that goes with a price cut, each driver and each holiday."""
        return self._like(effects.driver_effects(self.fitted))

    def set_aside(self) -> Any:
        """Return each run of a series' periods that was not taken as demand, and the `reason`.

        `units` were sold from `first` to `last`, where `demand` is estimated. The shortfall is
        `lost_sales`.
        """
        return self._like(set_aside(self.fitted))

    def plot(
        self,
        sales: Any = None,
        plan: Any = None,
        levels: Iterable[float] = (50, 95),
        ax: "Axes | None" = None,
        **selection: Any,
    ) -> "Axes":
        """Draw past `sales`, and the forecast with its bands, summed over a series or group.

        Choose it by any ids and labels, as in `store="s1", category="soup"`.
        """
        past = None if sales is None else self._read(sales).rows
        rows, wanted = None if plan is None else self._plan(plan), check_levels(levels)
        with own_threads(self.n_jobs) as threads:
            return plot_outlook(self.fitted, past, rows, wanted, selection, ax, threads)

    def factors(self) -> Any:
        """Return each member's individual factors, and its subgroup's, in equation (2)."""
        return self._like(self.fitted.model.factors(self.fitted))

    def trends(self) -> Any:
        """Return the trend that multiplies each of the `factors`, by date through the horizon."""
        last = self.fitted.origin + self.settings.horizon
        return self._like(self.fitted.model.trends(self.fitted, last))

    def seasons(self) -> Any:
        """Return each category's `season`: a multiplier for `auto`, and units for `paper`."""
        return self._like(self.fitted.model.seasons(self.fitted, self.fitted.origin))

    @property
    def tuning(self) -> Tuning:
        """What tuning tried and chose. Its `table()` lists the trials."""
        return self.fitted.tuning

    @property
    def objective_history(self) -> tuple[float, ...]:
        """Equation (3) along the final run of MBI: for `auto`, the run that fitted its factors."""
        return self.fitted.model.objective_history

    def save(self, path: str | Path) -> None:
        save_state(path, "Forecaster", self.fitted)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        fitted = load_state(path, "Forecaster", FittedForecaster)
        forecaster = cls(horizon=1)
        forecaster.settings, forecaster._fitted = fitted.settings, fitted
        return forecaster

    def _resources(self, progress: Progress = ignore_progress) -> fitting.Resources:
        return fitting.Resources(self.n_jobs, self.memory_gb, progress)

    def _like(self, table: pl.DataFrame, given: Any = None) -> Any:
        """Return the kind of table that was `given`, or else that the sales were."""
        pandas = self.fitted.from_pandas if given is None else is_pandas(given)
        if self.fitted.nixtla and (given is None or is_nixtla(given)):
            table = self.fitted.nixtla.restored(table)
        return table.to_pandas() if pandas else table

    def _plan(self, plan: Any) -> pl.DataFrame:
        return with_weights(self._as_given(plan))

    def _as_given(self, plan: Any) -> pl.DataFrame:
        fitted = self.fitted
        rows = read_plan(plan, fitted.layout, fitted.calendar, fitted.spellings)
        for doubt in (*plan_doubts(fitted, rows, fitted.origin), *fitted.failures_in(rows)):
            warnings.warn(doubt, DataWarning, stacklevel=4)
        return rows

    def _read(self, sales: Any) -> Sales:
        settings = self.settings
        drivers = settings.drivers if fitting.PRESETS[settings.preset].uses_covariates else None
        return read_sales(sales, settings.context, settings.period, settings.week_start, drivers)

    def _filled(self, sales: Any, adjustments: Any = None) -> Sales:
        read = self._read(sales)
        if adjustments is not None:
            by_stock = fitting.PRESETS[self.settings.preset].uses_covariates
            read = with_history_adjusted(read, for_the_history(adjustments, read), by_stock)
        return read.filled(self.settings.absent)

    @property
    def fitted(self) -> FittedForecaster:
        """The insides of the fit, which may change between releases."""
        if self._fitted is None:
            raise InputError("This Forecaster is not fitted yet. Call fit first.")
        return self._fitted
