"""`Forecaster`, the one class that a user needs: their tables in, and tables of their kind out.

It does no arithmetic. Each method reads what it is given, makes one call into `forecasting`,
`decisions` or `evaluation`, and converts the answer. For the formulas of a forecast and its
interval under the default preset, start at `auto/__init__.py`.
"""

from collections.abc import Iterable
from datetime import date
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, overload

import polars as pl

from dtrs_model.auto.settings import AutoSettings
from dtrs_model.common.errors import InputError, refuse_unless_whole
from dtrs_model.common.parameters import Parameters
from dtrs_model.common.tables import (
    DataFrame,
    DataFrameOrQuery,
    Frame,
    Table,
    is_pandas,
    plain_text,
    with_results,
)
from dtrs_model.common.warn import warn
from dtrs_model.common.workers import BLOCK_GB, Progress, ignore_progress, thread_pool
from dtrs_model.decisions.assortment.recommendations import (
    Order,
    Recommender,
    read_prices,
    unknown_lines,
)
from dtrs_model.decisions.budget.budget import OLD_MODEL, Over, budget, checked_groups
from dtrs_model.decisions.demand.adjustments import described, for_the_forecast
from dtrs_model.decisions.demand.charts import plot_outlook
from dtrs_model.decisions.demand.demand import Demand
from dtrs_model.decisions.demand.explanations import explain, refuse_no_forecast
from dtrs_model.decisions.demand.history import for_the_history, with_history_adjusted
from dtrs_model.decisions.demand.set_aside import set_aside
from dtrs_model.decisions.demand.totals import totals_over
from dtrs_model.decisions.inventory.orders import check_policy, orders
from dtrs_model.decisions.inventory.stock import (
    read_incoming,
    read_stock,
    read_warehouses,
    with_orders,
)
from dtrs_model.decisions.items import named_item
from dtrs_model.decisions.promotions import effects
from dtrs_model.decisions.promotions.appraisal import Measure
from dtrs_model.decisions.promotions.choice import choose
from dtrs_model.decisions.promotions.options import Options
from dtrs_model.decisions.promotions.past import past_promotions
from dtrs_model.decisions.promotions.plans import side_by_side
from dtrs_model.decisions.promotions.ranking import PromotionScenarios, rank_promotions
from dtrs_model.evaluation import backtest
from dtrs_model.features.holidays import region_of
from dtrs_model.forecasting import fitting
from dtrs_model.forecasting.diagnostics import plan_notices
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.search import Search
from dtrs_model.forecasting.settings import ForecasterSettings, Preset
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.absent import Absent
from dtrs_model.panel.calendar import PERIODS, Calendar, Period, Weekday
from dtrs_model.panel.layout import Context
from dtrs_model.panel.nixtla import as_models, is_nixtla
from dtrs_model.panel.plans import with_weights
from dtrs_model.panel.sales import Sales, read_sales, with_attributes
from dtrs_model.storage.archive import load_state, save_state
from dtrs_model.uncertainty.levels import check_levels, check_quantiles

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Forecaster(Parameters):
    """Forecasts units for every store, product, promotion and period, and tunes itself.

    Sales have `store`, `product`, `date` and `units`, and may have `promotion`, `exposure`,
    `price`, `base_price`, `revenue`, `cost`, `in_stock`, `market`, `category` and
    `promotion_group`. Finer sales are summed by period, and an incomplete last period is left out.
    A Polars `LazyFrame` is read in batches. A frame of `unique_id`, `ds` and `y` is answered under
    those names.

    Tables may be pandas or Polars. An answer is of the kind of the method's plan or stock, and
    else of the kind of the sales. Bad input raises `InputError`, and input that may mislead the
    model gives a warning.

    Args:
        preset: `auto`, or `paper` for the method exactly as published.
        horizon: The periods to forecast, and to hold out for tuning. By default a year of months,
            13 weeks or 28 days.
        period: `month`, `week` or `day`.
        week_start: The first day of a week. By default Monday, or the day that dates weekly sales.
        drivers: Columns that are known ahead and move sales: numbers, flags or text.
        attributes: Columns that are fixed for a product or a store, such as a brand, a description
            or a floor area. They shape the forecasts of new ones, which a plan then describes too.
        holidays: The region whose holidays count, such as `US` or `DE-BW`.
        cleaning: Whether `auto` infers stock-outs, closures, launches and spikes: see `set_aside`.
        absent: Whether a missing row is `unobserved`, or `zero` while its series is active.
        context: Further modes, such as a channel: each id column, with its label column or None.
        search: The candidates that tuning tries for `paper`.
        n_jobs: Threads, or -1 for every core. The result does not depend on it.
        seed: Seeds the starting factors.
        memory_gb: For the blocks of a large panel that are fitted at once. It changes no result.

    Raises:
        InputError: If a setting is unknown or out of range.

    Example:
        >>> from dtrs_model import Forecaster
        >>> from dtrs_model.datasets import synthetic_sales
        >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
        >>> demand = forecaster.demand()
        >>> demand.select("store", "product", "date").row(0)
        ('north', 'beans', datetime.date(2025, 1, 1))
        >>> len(demand)  # 16 items in each of 3 months
        48
    """

    # Benchmarks and tests replace these, to vary a constant of `auto` or leave a part out.
    _auto_settings = AutoSettings()

    def __init__(
        self,
        preset: Preset = "auto",
        horizon: int | None = None,
        *,
        period: Period = "month",
        week_start: Weekday | None = None,
        drivers: Iterable[str] = (),
        attributes: Iterable[str] = (),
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
            # The settings will refuse an unknown period.
            horizon = Calendar(period).default_horizon if period in PERIODS else 1
        if isinstance(drivers, str):
            drivers = [drivers]
        if isinstance(attributes, str):
            attributes = [attributes]
        if holidays is not None:
            region_of(holidays)
        self.settings = ForecasterSettings(
            preset=preset,
            horizon=horizon,
            absent=absent,
            context=dict(context or {}),
            search=search or Search(),
            seed=seed,
            period=period,
            week_start=week_start,
            drivers=tuple(dict.fromkeys(drivers or ())),
            attributes=tuple(dict.fromkeys(attributes or ())),
            holidays=holidays,
            cleaning=cleaning,
        )
        if memory_gb is not None and not memory_gb >= BLOCK_GB:
            raise InputError(f"memory_gb is {memory_gb!r}; one block needs {BLOCK_GB}.")
        self.n_jobs = n_jobs
        self.memory_gb = memory_gb
        self._fitted: FittedForecaster | None = None
        self._recommender: Recommender | None = None

    # Fitting

    def fit(
        self,
        sales: DataFrameOrQuery,
        tuning: Tuning | None = None,
        *,
        adjustments: DataFrame | None = None,
    ) -> Self:
        """Fit afresh to all of `sales`, tuning first unless given the result of `tune`.

        Args:
            sales: The history, in the columns that the class describes.
            tuning: The result of `tune`, to spare that work.
            adjustments: As in `demand`. Only those that change the history apply here: `ignore`,
                and `like` for something that has already sold.

        Returns:
            This forecaster, fitted.

        Raises:
            InputError: If the sales lack a column, repeat a row or are too short, or if `tuning`
                is for another preset or period.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> Forecaster(horizon=3).fit(synthetic_sales())
            Forecaster(horizon=3)
        """
        history = self._history(sales, adjustments)
        self._fitted = fitting.fit(history, self.settings, self._resources(), tuning)
        return self

    def tune(
        self,
        sales: DataFrameOrQuery,
        periods: int | None = None,
        progress: Progress = ignore_progress,
    ) -> Tuning:
        """Choose settings by their errors on the last periods of `sales`.

        `fit` does this by itself. Call it to tune once and fit many times. The forecaster is left
        as it was.

        Args:
            sales: As in `fit`.
            periods: How many to hold out. By default the horizon, and at most half of the history.
            progress: Called now and then with the steps done and the steps in all.

        Returns:
            What was tried and chosen, to pass to `fit` or `backtest`.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> sales = synthetic_sales()
            >>> tuning = Forecaster(horizon=3).tune(sales)
            >>> forecaster = Forecaster(horizon=3).fit(sales, tuning)
            >>> forecaster.tuning is tuning
            True
        """
        return fitting.tune(self._history(sales), self.settings, self._resources(progress), periods)

    def update(self, sales: DataFrameOrQuery, *, adjustments: DataFrame | None = None) -> Self:
        """Refit to a history that has grown, starting from this fit.

        This is several times quicker than `fit`, and keeps the tuning. After a correction of
        earlier periods, use `fit`.

        Args:
            sales: The whole history, with its new periods.
            adjustments: As in `fit`.

        Returns:
            This forecaster, refitted.

        Raises:
            InputError: If the sales have other columns than before, or end earlier. The new
                periods alone are refused too, since the model would forget its seasons.

        Example:
            >>> from datetime import date
            >>> import polars as pl
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> sales = synthetic_sales()
            >>> until_november = sales.filter(pl.col("date") < date(2024, 12, 1))
            >>> forecaster = Forecaster(horizon=3).fit(until_november)
            >>> print(forecaster.demand()["date"].min())
            2024-12-01
            >>> print(forecaster.update(sales).demand()["date"].min())
            2025-01-01
        """
        earlier = self.fitted
        self._fitted = fitting.update(earlier, self._history(sales, adjustments), self._resources())
        return self

    @overload
    def backtest(
        self,
        sales: Frame,
        origins: int | Iterable[date] = ...,
        step: int | None = ...,
        levels: Iterable[float] = ...,
        tuning: Tuning | None = ...,
        quantiles: Iterable[float] = ...,
        *,
        planned: bool = ...,
    ) -> pl.DataFrame: ...
    @overload
    def backtest(
        self,
        sales: "pd.DataFrame",
        origins: int | Iterable[date] = ...,
        step: int | None = ...,
        levels: Iterable[float] = ...,
        tuning: Tuning | None = ...,
        quantiles: Iterable[float] = ...,
        *,
        planned: bool = ...,
    ) -> "pd.DataFrame": ...
    def backtest(
        self,
        sales: DataFrameOrQuery,
        origins: int | Iterable[date] = 1,
        step: int | None = None,
        levels: Iterable[float] = (),
        tuning: Tuning | None = None,
        quantiles: Iterable[float] = (),
        *,
        planned: bool = True,
    ) -> DataFrame:
        """Forecast the past from rolling origins, each time from the sales before it alone.

        Unless `planned` is false, each forecast is told what a perfect plan would say: which rows
        then happened, with their promotions, prices, drivers and exposure. The forecaster need not
        be fitted, and is left as it was.

        Args:
            sales: As in `fit`.
            origins: How many forecasts to make. The last one ends with the sales. Or the date of
                each origin, such as the `cutoff` of your own forecasts.
            step: The periods from one origin to the next. By default, the horizon.
            levels: Interval coverages in percent, such as `[80, 95]`.
            tuning: One that saw nothing after the first origin. By default each is tuned afresh.
            quantiles: Probabilities, such as `[0.1, 0.9]`.
            planned: If false, nothing after the origin is told, and the forecast is `demand`.

        Returns:
            The rows that followed each `origin`, which is the last period seen. Beside their
            `units` they have the results of `predict`, their `forecast_kind`, such as `new
            products`, the baselines `mean_12`, `seasonal_naive` and `mean_3`, the `horizon` in
            periods, and the item's `abc` class at the origin. `score` sums them up. Without the
            plan there is a row for each item and period that was forecast or sold, and what it
            lacks of the two is zero.

        Raises:
            InputError: If the origins do not fit into the history, or `tuning` saw later periods.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> rows = Forecaster(horizon=3).backtest(synthetic_sales(), levels=[80])
            >>> print(rows["origin"][0], rows["date"].min(), rows["date"].max())
            2024-09-01 2024-10-01 2024-12-01
            >>> ((rows["forecast"] - rows["units"]).abs() / rows["units"]).mean() < 0.2
            True
        """
        settings = self.settings
        levels = check_levels(levels)
        quantiles = check_quantiles(quantiles)
        panel = self._read_sales(sales)
        lengths = backtest.history_lengths(panel, settings.horizon, origins, step, tuning)
        known_at = partial(self._read_sales, sales)
        folds = backtest.folds(panel, known_at, settings, self._resources(), lengths, tuning)
        rows = pl.concat((fold.rows(planned, levels, quantiles) for fold in folds), how="diagonal")
        if panel.nixtla:
            rows = panel.nixtla.restored(rows)
        return rows.to_pandas() if panel.from_pandas else rows

    # Forecasts

    @overload
    def predict(
        self, plan: None = ..., levels: Iterable[float] = ..., quantiles: Iterable[float] = ...
    ) -> DataFrame: ...
    @overload
    def predict(
        self, plan: Table, levels: Iterable[float] = ..., quantiles: Iterable[float] = ...
    ) -> Table: ...
    def predict(
        self,
        plan: DataFrame | None = None,
        levels: Iterable[float] = (),
        quantiles: Iterable[float] = (),
    ) -> DataFrame:
        """Forecast each row of a plan, given that it happens.

        For one figure for each item and period, whichever promotion runs, see `demand`.

        Args:
            plan: Rows with the columns of the sales, without `units`. They may name new stores,
                products and promotions, which are forecast from their labels. A row without its
                price or a driver gets what is usual for it. By default, the rows of `offers()`.
            levels: Interval coverages in percent, such as `[80, 95]`.
            quantiles: Probabilities, such as `[0.1, 0.9]`.

        Returns:
            The plan in its own order, with further columns. `forecast` is the mean of units sold,
            beside `lower_80`, `upper_80`, `q10` and so on. `weight` is the chance that the row
            happens: 1 for a planned row, unless the plan has weights. `cold_start` marks a row
            without history, and `unseen_group` one whose label is new too. A plan with prices
            gets `unusual_price`. If a kind of forecast failed its test, there is a warning, and
            `failed_test` marks its rows.

        Raises:
            InputError: If the plan lacks an id or a date, or a level or quantile is out of range.

        Example:
            >>> import polars as pl
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> plan = pl.DataFrame(
            ...     {
            ...         "store": "north",
            ...         "product": "soup",
            ...         "date": ["2025-01-01", "2025-02-01"],
            ...         "promotion": ["deal", "none"],
            ...         "price": [1.6, 2.0],
            ...     }
            ... )
            >>> rows = forecaster.predict(plan, levels=[80], quantiles=[0.5])
            >>> rows.columns[5:9]
            ['forecast', 'lower_80', 'upper_80', 'q50']
            >>> on_deal, regular = rows["forecast"]
            >>> on_deal > regular
            True
        """
        levels = check_levels(levels)
        quantiles = check_quantiles(quantiles)
        table = self.offers() if plan is None else plan
        rows = with_weights(self._read_plan(table))
        with thread_pool(self.n_jobs) as threads:
            results = self.fitted.predict(rows, levels, threads, quantiles)
        results = results.with_columns(rows["weight"])
        if not is_nixtla(table):
            return with_results(table, results)
        if plan is None:
            return self._for_user(rows.drop("weight").hstack(results))
        return with_results(table, as_models(results))

    @overload
    def demand(
        self,
        plan: None = ...,
        levels: Iterable[float] = ...,
        adjustments: DataFrame | None = ...,
        quantiles: Iterable[float] = ...,
    ) -> DataFrame: ...
    @overload
    def demand(
        self,
        plan: Table,
        levels: Iterable[float] = ...,
        adjustments: DataFrame | None = ...,
        quantiles: Iterable[float] = ...,
    ) -> Table: ...
    def demand(
        self,
        plan: DataFrame | None = None,
        levels: Iterable[float] = (),
        adjustments: DataFrame | None = None,
        quantiles: Iterable[float] = (),
    ) -> DataFrame:
        """Forecast each store, product and period once, over all promotions.

        Unlike `predict`, this allows for the chance that a planned item sells nothing, unless the
        plan has weights.

        Args:
            plan: Rows as in `predict`. They replace those that they name, and the rest go on as
                usual. A plan that reaches past the horizon extends it.
            levels: Interval coverages in percent, such as `[80, 95]`.
            adjustments: A planner's changes, applied in their order. Each has an `action`: `set`,
                `scale`, `stop`, `like` or `ignore`. It may have a `value`, select by `store`,
                `product`, `market` and `category`, and hold from `first` to `last`.
            quantiles: Probabilities, such as `[0.1, 0.9]`. Unlike an interval's bounds, a quantile
                is never moved to hold the mean.

        Returns:
            A row for each `store`, `product` and `date`. `forecast` is the mean, and
            `model_forecast` the mean before adjustments. `usual_forecast` is that without the
            plan, so the two differ by its effect, on rivals and later periods too. The `median`,
            `lower_80`, `upper_80`, `q10` and so on, `std`, and with prices and costs `revenue`
            and `margin`, all follow the adjustments.

        Raises:
            InputError: If an adjustment is faulty or matches nothing, or nothing is on sale.

        Example:
            >>> import polars as pl
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> advertised = pl.DataFrame({"action": "scale", "product": "soup", "value": 1.2})
            >>> demand = forecaster.demand(adjustments=advertised)
            >>> soup = demand.filter(product="soup")
            >>> round(soup["forecast"].sum() / soup["model_forecast"].sum(), 2)
            1.2
        """
        with thread_pool(self.n_jobs) as threads:
            demand = self._demand(plan, adjustments, threads)
            demand.quantiles = check_quantiles(quantiles)
            table = demand.table(check_levels(levels))
        demand.refuse_unmatched()
        return self._for_user(table, like=plan)

    @overload
    def totals(self, plan: None = ..., levels: Iterable[float] = ...) -> DataFrame: ...
    @overload
    def totals(self, plan: Table, levels: Iterable[float] = ...) -> Table: ...
    def totals(self, plan: DataFrame | None = None, levels: Iterable[float] = ()) -> DataFrame:
        """Forecast each period's units in all, and by market, category, store and product.

        Forecasts are summed from the bottom up, so every grouping adds up to the same. Bounds do
        not add up: they allow for the correlation of errors that was found in tuning.

        Args:
            plan: The rows to add up, as in `predict`. By default, the rows of `offers()`.
            levels: Interval coverages in percent, such as `[80, 95]`.

        Returns:
            A row for each `grouping`, `key` and `date`, with `forecast`, and `lower_80`,
            `upper_80` and so on. If a kind of forecast failed its test, `from_failed_test` is the
            part of the total that rests on it.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> totals = forecaster.totals(levels=[80])
            >>> totals.columns
            ['grouping', 'key', 'date', 'forecast', 'lower_80', 'upper_80']
            >>> totals.filter(grouping="category")["key"].unique().sort().to_list()
            ['drinks', 'pantry']
        """
        rows = None if plan is None else with_weights(self._read_plan(plan))
        with thread_pool(self.n_jobs) as threads:
            table = totals_over(self.fitted, rows, check_levels(levels), threads)
        return self._for_user(table, like=plan)

    def offers(self, ahead: int | None = None) -> DataFrame:
        """List business as usual: the offers that sold lately, in each period of the horizon.

        An offer is a product in a store under one promotion. These rows make a good start for a
        plan.

        Args:
            ahead: Keep to one period: 1 is the first after the history.

        Returns:
            `store`, `product`, any `promotion` and context modes, `date`, and the `weight`: the
            chance that the row happens.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> soup = forecaster.offers(ahead=1).filter(store="north", product="soup")
            >>> soup.sort("weight", descending=True)["promotion"].to_list()
            ['none', 'deal']
        """
        if ahead is not None and ahead < 1:
            raise InputError(f"ahead is {ahead!r}; use a whole number of periods from 1.")
        steps = [ahead] if ahead else range(1, self.settings.horizon + 1)
        return self._for_user(pl.concat(map(self.fitted.usual_rows, steps)))

    @overload
    def explain(
        self,
        store: str | int | None = ...,
        product: str | int | None = ...,
        plan: None = ...,
        adjustments: DataFrame | None = ...,
    ) -> DataFrame: ...
    @overload
    def explain(
        self,
        store: str | int | None = ...,
        product: str | int | None = ...,
        plan: Table = ...,
        adjustments: DataFrame | None = ...,
    ) -> Table: ...
    def explain(
        self,
        store: str | int | None = None,
        product: str | int | None = None,
        plan: DataFrame | None = None,
        adjustments: DataFrame | None = None,
    ) -> DataFrame:
        """Show one item's `demand` as a baseline times the factors that move it.

        This is the table of `dtrs explain`. A promotion, price or driver that is not planned has
        its usual effect.

        Args:
            store: The store's id, in any case and spacing. Not needed if the sales have just one.
            product: The product's id, likewise.
            plan: As in `demand`.
            adjustments: As in `demand`.

        Returns:
            A row for each `store`, `product`, `date` and `part`, with its `factor`. The `baseline`
            comes first, is in units, and includes any trend. The other parts, such as `season`,
            `promotion`, `price`, `chance of being on sale` and `adjustments`, are multipliers. The
            product of a period's factors is its demand.

        Raises:
            InputError: If an id is unknown, or the item is neither on sale nor planned.

        Example:
            >>> from datetime import date
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> january = forecaster.explain("north", "soup").filter(date=date(2025, 1, 1))
            >>> january["part"].to_list()[:2]
            ['baseline', 'season']
            >>> demand = forecaster.demand().filter(store="north", product="soup")
            >>> abs(january["factor"].product() - demand["forecast"][0]) < 1e-6
            True
        """
        item, notices = named_item(self.fitted, store, product, "Give {}=.")
        for notice in notices:
            warn(notice)
        with thread_pool(self.n_jobs) as threads:
            demand = self._demand(plan, adjustments, threads)
            forecasts = demand.of_items(item)
            demand.refuse_unmatched()
            refuse_no_forecast(self.fitted, item, forecasts)
            factors = explain(demand, forecasts)
        for failure in self.fitted.failures_in(forecasts):
            warn(failure)
        return self._for_user(factors, like=plan)

    def plot(
        self,
        sales: DataFrameOrQuery | None = None,
        plan: DataFrame | None = None,
        levels: Iterable[float] = (50, 95),
        ax: "Axes | None" = None,
        **selection: str | int,
    ) -> "Axes":
        """Draw past sales, and the forecast with its bands, summed over an item or a group.

        Args:
            sales: The history to draw. The forecaster does not keep it.
            plan: The rows to add up, as in `totals`.
            levels: The coverage of each band, in percent.
            ax: The Matplotlib axes to draw on. By default, those of a new figure.
            **selection: Any ids and labels, as in `store="north", category="drinks"`. By default,
                all sales.

        Returns:
            The axes.

        Raises:
            InputError: If nothing is forecast for the selection.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> sales = synthetic_sales()
            >>> forecaster = Forecaster(horizon=3).fit(sales)
            >>> axes = forecaster.plot(sales, store="north", category="drinks")
            >>> axes.get_title()
            'store north, category drinks'
        """
        history = None if sales is None else self._read_sales(sales).rows
        rows = None if plan is None else with_weights(self._read_plan(plan))
        levels = check_levels(levels)
        with thread_pool(self.n_jobs) as threads:
            return plot_outlook(self.fitted, history, rows, levels, selection, ax, threads)

    # Decisions

    def budget(
        self,
        plan: DataFrame | None = None,
        levels: Iterable[float] = (80,),
        group_by: Iterable[str] | None = None,
        over: Over = "quarter",
        adjustments: DataFrame | None = None,
    ) -> DataFrame:
        """Forecast all that will sell, by group and span of time, as `dtrs budget` does.

        It sums `demand`, and adds what products that are not known yet will sell.

        Args:
            plan: As in `demand`.
            levels: Interval coverages in percent, such as `[80, 95]`.
            group_by: Any of `store`, `product`, `market` and `category`. By default, all sales.
            over: Each `period`, each calendar `quarter`, or the whole `horizon`.
            adjustments: As in `demand`.

        Returns:
            A row for each group and span, with its first `date` and its number of `periods`.
            `forecast` is the units, beside `lower_80`, `upper_80` and so on. It includes
            `launches`, and the units that a quarter under way has already `sold`. `last_year` is
            all that sold in the same periods a year before, if the history has those. With prices,
            `revenue`, `revenue_lower_80`, `revenue_last_year` and so on are the same in money.
            With costs, so are `margin` and its like.

        Raises:
            InputError: If the sales lack a column of `group_by`, an adjustment is faulty or matches
                nothing, or nothing is on sale.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=6).fit(synthetic_sales())
            >>> drinks = forecaster.budget(group_by=["category"]).filter(category="drinks")
            >>> [str(quarter) for quarter in drinks["date"]]
            ['2025-01-01', '2025-04-01']
            >>> (drinks["forecast"] / drinks["last_year"]).is_between(0.9, 1.1).all()
            True
        """
        names = checked_groups(self.fitted, group_by, over)
        if not self.fitted.past_sales:
            warn(OLD_MODEL)
        with thread_pool(self.n_jobs) as threads:
            demand = self._demand(plan, adjustments, threads)
            table = budget(demand, names, over, check_levels(levels))
        demand.refuse_unmatched()
        return self._for_user(table, like=plan)

    def order(
        self,
        stock: Table,
        service: float | None = None,
        review_days: float = 7,
        incoming: DataFrame | None = None,
        warehouses: DataFrame | None = None,
        plan: DataFrame | None = None,
        adjustments: DataFrame | None = None,
    ) -> Table:
        """Work out how much of each item to order, as `dtrs order` does.

        Today's order must last from its delivery to the next. The stock is played forward on paths
        of demand, from the day on which the sales end. Demand that finds no stock is lost.

        Args:
            stock: A row for each item, as counted when the sales end. It has `store` and `product`,
                either of which is not needed if the sales have just one. `lead_days` is the time
                that a delivery takes. `on_hand` is the units that are free to sell, and below zero
                means none. It may have `on_order`, for units that come before this order does,
                `backorders`, for units that are owed to customers, the units in a `pack`, a
                `min_order`, and the `shelf_life_days` for which a delivery can be sold. With a
                `holding_cost` for a unit and week, and a `shortage_cost` for a unit of lost sales,
                the order is that with the least expected cost.
            service: The chance, in percent, of not running out between this delivery and the next.
                It lies from 50 to under 100, and is 95 by default. Costs take its place.
            review_days: The days from this order to the next.
            incoming: Deliveries that are due, with `store`, `product`, `units`, and a `due_date` or
                `due_days`. They take the place of an item's `on_order`.
            warehouses: Each `warehouse` with a `store` that it supplies. A row of `stock` may then
                name a warehouse as its store. It meets its stores' demand, less their own stock.
            plan: As in `demand`.
            adjustments: As in `demand`.

        Returns:
            The stock in its own order, with ids spelt as in the sales, and further columns. `order`
            is in whole packs. `order_up_to` is the order before rounding, plus the stock on hand
            and due before the next delivery. Until then, `demand` is expected, of which
            `cycle_demand` comes while this order is on sale, and `expected_lost` finds no stock.
            With a shelf life, `expected_waste` will expire. All are empty for an item that has no
            forecast and has never sold, and a warning names it.

        Raises:
            InputError: If a figure is missing or faulty, an item stands twice, no item has a
                forecast, both costs and `service` are given, or the horizon is shorter than a lead
                time plus the review period.

        Example:
            >>> import polars as pl
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> stock = pl.DataFrame(
            ...     {
            ...         "store": "north",
            ...         "product": ["soup", "rice"],
            ...         "on_hand": [10, 500],
            ...         "lead_days": 7,
            ...         "pack": 50,
            ...     }
            ... )
            >>> forecaster.order(stock, service=95).select("product", "order").rows()
            [('soup', 100.0), ('rice', 0.0)]
        """
        check_policy(service, review_days)
        lines = read_stock(stock, self.fitted)
        due = read_incoming(incoming, self.fitted)
        supplied = read_warehouses(warehouses, self.fitted)
        with thread_pool(self.n_jobs) as threads:
            demand = self._demand(plan, adjustments, threads)
            result = orders(demand, lines, service, review_days, due, supplied)
        demand.refuse_unmatched()
        for notice in result.notices:
            warn(notice)
        return with_orders(stock, result.table, result.figures)

    def recommend(
        self,
        store: str | int | None = None,
        top: int | None = 10,
        by: Order | None = None,
        adjustments: DataFrame | None = None,
        *,
        prices: DataFrameOrQuery | None = None,
        regular: str | None = None,
    ) -> DataFrame:
        """Rank the products that are on sale elsewhere, and that a store has not sold in 3 years.

        A store may as well be a customer. What is gone, out of season or stopped is left out.
        Nothing is taken off for what a new product would draw from the store's others. The first
        call fits the recommender and backtests it. If best-sellers did better there, they decide
        the affinity, and a warning says so.

        Args:
            store: The store's id. By default, every store that sold anything in the last year.
            top: How many products to list for each, or None for all.
            by: `units` ranks by `forecast`, and is the default without `prices`. `revenue` ranks by
                that times the price. `affinity` ranks by how soon the store will take the product.
            adjustments: As in `demand`. A product that is stopped by the end of the quarter is left
                out, and `scale` moves the forecast. `set` and `like` add or change nothing.
            prices: A table of `product` and `price`, or sales that have `revenue` beside their
                `units`. By default, revenue is at the model's last regular prices.
            regular: The promotion that means none, as in `promotion_ranking`.

        Returns:
            `rank`, `store`, `product` and any `category`. `forecast` is the units that it would
            sell in the next three months without a promotion, which allows for the `chance` of a
            sale in a period. `stores` counts those that sold it in the last year. `adoption` is the
            chance that the store takes it within three months, and rises with the score `affinity`.
            `reason` names the store's own products that go with it. With prices there are `price`
            and `revenue`, and with costs `margin`. Products without a price come last by revenue.

        Raises:
            InputError: If the sales have no such store, or there are no prices to rank by.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> forecaster.recommend("west").select("rank", "product", "stores").rows()
            [(1, 'cola', 2), (2, 'rice', 2)]
        """
        fitted = self.fitted
        if top is not None:
            refuse_unless_whole("top", top, 1)
        self._check_regular(regular)
        lines = for_the_forecast(adjustments, fitted)
        if len(unknown := unknown_lines(fitted, lines)):
            warn(described(unknown, "name nothing in the sales", "They change no list."))
        if self._recommender is None or self._recommender.fitted is not fitted:
            self._recommender = Recommender(fitted)
        with thread_pool(self.n_jobs) as threads:
            ranked = self._recommender.recommend(
                None if store is None else str(store),
                top,
                by or ("units" if prices is None else "revenue"),
                prices=None if prices is None else read_prices(prices),
                lines=lines,
                regular=regular,
                threads=threads,
            )
        backtest = self._recommender.backtest
        if backtest and backtest.lost:
            warn(str(backtest))
        for failure in fitted.failures_in(ranked):
            warn(failure)
        return self._for_user(ranked)

    def promotion_ranking(
        self,
        store: str | int | None = None,
        product: str | int | None = None,
        levels: Iterable[float] = (95,),
        *,
        regular: str | None = None,
        exposure: float | None = None,
    ) -> DataFrame:
        """Rank the promotions for each active product of each store, in the first period ahead.

        Without a `promotion` column, it ranks the cuts in price and the flags that ran, such as
        `20% off + display`. A lift is the item's own: what it takes from rivals and later periods
        is not counted. For that, see `past_promotions` and `choose_promotions`.

        Args:
            store: Keep to this store.
            product: Keep to this product.
            levels: The coverages of the bounds on the lift, in percent.
            regular: The promotion that means none. By default `none`, or else the longest-running.
            exposure: The weeks that each runs. By default, those of a usual promotion.

        Returns:
            A row for each `store`, `product` and `promotion`, with its `date`, `rank` and
            `forecast`. `lift` is the gain over no promotion, where 0.5 is half as much again, and
            `lower_95` and `upper_95` bound it. `months` counts those with a sale under this
            promotion in the last three years, and `product_months` sums that over all stores.
            `basis` says whose sales the lift rests on.

        Raises:
            InputError: If the sales showed no deal, or have no such store or product.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> ranking = forecaster.promotion_ranking("north", "soup")
            >>> ranking.select("rank", "promotion").rows()
            [(1, 'deal'), (2, 'none')]
        """
        scenarios = PromotionScenarios.of(self.fitted, regular, exposure)
        levels = check_levels(levels)
        with thread_pool(self.n_jobs) as threads:
            ranked = rank_promotions(
                self.fitted, scenarios, levels, threads, store=store, product=product
            )
        return self._for_user(plain_text(ranked))

    def past_promotions(self, sales: DataFrameOrQuery, *, regular: str | None = None) -> DataFrame:
        """Work out what each past deal was worth, net of rivals and the period after.

        A deal is a promotion, a cut in price, or a flag among the drivers. What it sold is set
        against the item's nearby periods without one.

        Args:
            sales: As in `fit`. Of a large panel, only the last year is looked at.
            regular: The promotion that means none, as in `promotion_ranking`.

        Returns:
            A row for each run of a `store` and `product` on deal, from its `first` period to its
            `last`, with the `promotion`. It sold `units`, where `usual_units` would have sold. Of
            that gain, it took `rival_units` from other products and `later_units` from the next
            period, which leaves `net_units`. With prices and costs, `revenue_change` and
            `margin_change` are net of the same. A gain within about two `std` may be chance.
            `baseline_periods` says how many periods without a deal the usual units are worth.

        Raises:
            InputError: If the sales lack a column that the model has.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> sales = synthetic_sales()
            >>> deals = Forecaster(horizon=3).fit(sales).past_promotions(sales)
            >>> round(deals["units"].sum() / deals["usual_units"].sum(), 1)
            1.6
        """
        self._check_regular(regular)
        panel = self._read_sales(sales)
        with thread_pool(self.n_jobs) as threads:
            return self._for_user(past_promotions(self.fitted, panel, regular, threads))

    def choose_promotions(
        self,
        options: Table,
        plan: DataFrame | None = None,
        maximize: Measure = "margin",
        max_per_period: int | None = None,
        *,
        by_option: bool = False,
        regular: str | None = None,
    ) -> Table:
        """Choose the deals that add most to all of `demand`, as `dtrs choose-promotions` does.

        It allows for what they take from rivals, from each other and from the period after. It may
        choose none, and never chooses a price outside those that its product has had.

        Args:
            options: Rows of a plan, each with its `option`. Those of one option are taken together.
                Two options for the same item and period exclude each other. An option may have a
                `fixed_cost`, which counts once, against margin.
            plan: What holds where no option is chosen, as in `demand`. It also fills what an
                option's row leaves empty. Without it, that is business as usual, with its deals.
            maximize: `margin`, `revenue` or `units`.
            max_per_period: The most options that may run in any period.
            by_option: Return a row for every option instead, with its `first` and `last` period,
                its gain and bounds, and its `outcome`: `chosen`, or why not.
            regular: The promotion that means none, as in `promotion_ranking`.

        Returns:
            The chosen plan: the rows of the chosen options, and then the rest of `plan`, where
            `option` is empty. `gain` is what a row's whole option adds beside the others that were
            chosen, between `lower_80` and `upper_80`.

        Raises:
            InputError: If an option is faulty, is past or names an unknown store or product, or if
                the prices or costs for `maximize` are unknown.

        Example:
            >>> import polars as pl
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> soup = {"store": "north", "product": "soup", "date": "2025-01-01"}
            >>> deals = {"option": ["funded", "not funded"], "cost": [0.6, 1.2]}
            >>> options = pl.DataFrame(soup | {"promotion": "deal", "price": 1.6} | deals)
            >>> plan = pl.DataFrame(soup | {"promotion": "none", "price": 2.0, "cost": 1.2})
            >>> forecaster.choose_promotions(options, plan)["option"].to_list()
            ['funded']
        """
        fitted = self.fitted
        self._check_regular(regular)
        planned = None if plan is None else self._read_plan(plan)
        checked = Options.of(fitted, options, self._read_plan(options), planned)
        with thread_pool(self.n_jobs) as threads:
            choice = choose(fitted, checked, maximize, max_per_period, regular, threads)
        for notice in choice.notices:
            warn(notice)
        return self._for_user(choice.options if by_option else choice.plan, like=options)

    def compare(self, plan: Table, other: DataFrame, *, regular: str | None = None) -> Table:
        """Set the forecasts of two plans side by side.

        A row that a plan leaves out sells nothing, and one without a price earns what is usual for
        it. With exposure, a product that one plan only promotes spends the other plan's further
        weeks without a promotion.

        Args:
            plan: Rows as in `predict`.
            other: The plan to set against it.
            regular: The promotion that means none, as in `promotion_ranking`.

        Returns:
            A row for each `store`, `product` and `date`, with `forecast`, `other_forecast`, and
            their `difference`: the other less the first. Promotions are named in `promotion` and
            `other_promotion`. With prices there are `revenue`, `other_revenue` and
            `revenue_difference`, and with costs the same for `margin`.

        Example:
            >>> import polars as pl
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> item = {"store": "north", "product": "soup", "date": "2025-01-01"}
            >>> usual = pl.DataFrame(item | {"promotion": "none", "price": 2.0})
            >>> deal = pl.DataFrame(item | {"promotion": "deal", "price": 1.6})
            >>> forecaster.compare(usual, deal)["difference"].item() > 0
            True
        """
        self._check_regular(regular)
        plans = [with_weights(self._read_plan(table)) for table in (plan, other)]
        with thread_pool(self.n_jobs) as threads:
            table = side_by_side(self.fitted, plans, regular, threads)
        return self._for_user(table, like=plan)

    # What the model has learnt

    def elasticities(self) -> DataFrame:
        """Return the price elasticity of all sales, each category and each product.

        At -2, a price that is 10% lower goes with 0.9 ** -2 times the units. That is an association
        in past sales, whose prices were not set at random.

        Returns:
            A row for each `grouping` and `key`, with its `elasticity`, `lower_95` and `upper_95`.
            `price_changes` counts the moves of 2% or more, and `basis` says how much is borrowed
            from other products. A product also has its `lowest_price` and `highest_price`.

        Raises:
            InputError: If the model has no prices, as under the `paper` preset.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> overall = forecaster.elasticities().filter(grouping="all")
            >>> round(overall["elasticity"].item())  # the synthetic sales were made with -2
            -2
        """
        if self.fitted.covariates.prices is None:
            raise InputError("The model has no prices. Fit auto to sales with price or revenue.")
        return self._for_user(effects.elasticities(self.fitted))

    def effects(self) -> DataFrame:
        """Return the lift that goes with a price cut, each driver and each holiday.

        Returns:
            A row for each `driver` and `value`. `lift` is for a typical product, and 0.2 is a fifth
            more units. Prices and drivers have `lower_95` and `upper_95`, and holidays have none.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> price = forecaster.effects().filter(driver="price")
            >>> price["value"].item(), round(price["lift"].item(), 1)
            ('10% off', 0.2)
        """
        return self._for_user(effects.driver_effects(self.fitted))

    def set_aside(self) -> DataFrame:
        """List the periods whose sales were not taken as demand, such as stock-outs and spikes.

        Returns:
            A row for each run of a `store` and `product`, from `first` to `last`, with its
            `reason`. `units` were sold where `demand` is estimated, and the shortfall is
            `lost_sales`. The largest gaps come first.

        Example:
            >>> from datetime import date
            >>> import polars as pl
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> sold_out = pl.when(store="north", product="soup", date=date(2023, 6, 1))
            >>> sales = synthetic_sales().with_columns(units=sold_out.then(0).otherwise("units"))
            >>> forecaster = Forecaster(horizon=3).fit(sales)
            >>> forecaster.set_aside().select("store", "product", "first", "reason").row(0)
            ('north', 'soup', datetime.date(2023, 6, 1), 'likely out of stock')
        """
        return self._for_user(set_aside(self.fitted))

    def seasons(self) -> DataFrame:
        """Return each category's seasonal pattern.

        Returns:
            A row for each `category` and `month_of_year`, with its `season`: a multiplier for
            `auto`, and units for `paper`. By day, `paper` has the `day_of_week` instead.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> drinks = forecaster.seasons().filter(category="drinks")
            >>> [round(drinks["season"][month - 1], 1) for month in (1, 7)]
            [0.7, 1.3]
        """
        return self._for_user(self.fitted.model.seasons(self.fitted, self.fitted.origin))

    def factors(self) -> DataFrame:
        """Return the tensor's latent factors: p and q in the paper's equation (2).

        For `auto` they describe only its `factors` submodel, on a log scale.

        Returns:
            A row for each `mode` and `member`, with its `subgroup`, its individual `factor_1`,
            `factor_2` and so on, and the `subgroup_factor`. A large panel has them by `block`.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> forecaster.factors().filter(mode="store").select("member", "subgroup").rows()
            [('north', 'town'), ('south', 'town'), ('west', 'country')]
        """
        return self._for_user(self.fitted.model.factors(self.fitted))

    def trends(self) -> DataFrame:
        """Return the functions of time that multiply the `factors`: h and g in equation (2).

        Returns:
            A row for each `date` of the history and the horizon, with `trend_1`, `trend_2` and so
            on, and the `subgroup_trend`. A large panel has them by `block`.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> trends = forecaster.trends()
            >>> print(trends["date"].min(), trends["date"].max())
            2022-01-01 2025-03-01
        """
        last = self.fitted.origin + self.settings.horizon
        return self._for_user(self.fitted.model.trends(self.fitted, last))

    @property
    def tuning(self) -> Tuning:
        """What tuning tried and chose.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> forecaster.tuning.table().columns
            ['path', 'share', 'rmse', 'mae', 'chosen']
        """
        return self.fitted.tuning

    @property
    def objective_history(self) -> tuple[float, ...]:
        """The paper's objective, equation (3), at each step of the solver's final run.

        For `auto`, that is the run which fitted its factors.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> forecaster.objective_history[-1] <= forecaster.objective_history[0]
            True
        """
        return self.fitted.model.objective_history

    @property
    def fitted(self) -> FittedForecaster:
        """The insides of the fit, which may change between releases.

        Raises:
            InputError: Before `fit` or `load`, as does every method that needs the fit.

        Example:
            >>> from dtrs_model import Forecaster
            >>> Forecaster().fitted
            Traceback (most recent call last):
                ...
            dtrs_model.common.errors.InputError: This Forecaster is not fitted yet. Call fit first.
        """
        if self._fitted is None:
            raise InputError("This Forecaster is not fitted yet. Call fit first.")
        return self._fitted

    # Settings and files

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments that would make this forecaster anew, unfitted.

        Args:
            deep: Not used. scikit-learn passes it.

        Returns:
            Each argument of the class by name. A horizon that was left open stays None, so that it
            follows a change of the period.

        Example:
            >>> from dtrs_model import Forecaster
            >>> Forecaster(period="week").get_params()["period"]
            'week'
        """
        return super().get_params() | ({"horizon": None} if self._default_horizon else {})

    def save(self, path: str | Path) -> None:
        """Write the fitted forecaster to a file: a zip of JSON and NumPy arrays.

        Args:
            path: The file. One that exists is replaced.

        Example:
            >>> from pathlib import Path
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> forecaster.save("model.dtrs")
            >>> Path("model.dtrs").is_file()
            True
        """
        save_state(path, "Forecaster", self.fitted)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a forecaster that `save` or `dtrs run` wrote. This runs no code from the file.

        Args:
            path: The file.

        Returns:
            The forecaster, fitted and with its settings.

        Raises:
            InputError: If the file is damaged, holds something else, or has a newer format.

        Example:
            >>> from dtrs_model import Forecaster
            >>> from dtrs_model.datasets import synthetic_sales
            >>> forecaster = Forecaster(horizon=3).fit(synthetic_sales())
            >>> forecaster.save("model.dtrs")
            >>> Forecaster.load("model.dtrs").demand().equals(forecaster.demand())
            True
        """
        fitted = load_state(path, "Forecaster", FittedForecaster)
        forecaster = cls(horizon=fitted.settings.horizon, period=fitted.settings.period)
        forecaster.settings = fitted.settings
        forecaster._fitted = fitted
        return forecaster

    # Tables on their way in and out

    def _resources(self, progress: Progress = ignore_progress) -> fitting.Resources:
        return fitting.Resources(self.n_jobs, self.memory_gb, progress, self._auto_settings)

    @property
    def _uses_covariates(self) -> bool:
        return fitting.PRESETS[self.settings.preset].uses_covariates

    def _read_sales(self, sales: DataFrameOrQuery, until: date | None = None) -> Sales:
        settings = self.settings
        drivers = settings.drivers if self._uses_covariates else None
        panel = read_sales(
            sales, settings.context, settings.period, settings.week_start, drivers, until
        )
        if not settings.attributes or isinstance(sales, Sales):
            return panel
        return with_attributes(panel, sales, settings.attributes, until)

    def _history(self, sales: DataFrameOrQuery, adjustments: DataFrame | None = None) -> Sales:
        """Return the sales to learn from: with any zeros filled in, and then adjusted."""
        panel = self._read_sales(sales)
        if adjustments is not None:
            lines = for_the_history(adjustments, panel)
            panel = with_history_adjusted(panel, lines, self._uses_covariates)
        return panel.filled(self.settings.absent)

    def _check_regular(self, name: str | None) -> None:
        """Refuse a promotion that the sales lack, even where the answer does not depend on it."""
        if name is None:
            return
        if "promotion" in self.fitted.layout.modes:
            self.fitted.regular_promotion(name)
        else:
            warn(f"regular is {name!r}, but the sales had no promotion column. It has no effect.")

    def _read_plan(self, plan: DataFrame) -> pl.DataFrame:
        fitted = self.fitted
        rows = fitted.read_plan(plan)
        for notice in (*plan_notices(fitted, rows, fitted.origin), *fitted.failures_in(rows)):
            warn(notice)
        return rows

    def _demand(
        self, plan: DataFrame | None, adjustments: DataFrame | None, threads: int
    ) -> Demand:
        rows = None if plan is None else self._read_plan(plan)
        lines = for_the_forecast(adjustments, self.fitted)
        return Demand(self.fitted, rows, lines, threads=threads)

    def _for_user(self, table: pl.DataFrame, like: DataFrame | None = None) -> Any:
        """Return `table` in the kind and the column names of `like`, or else of the sales."""
        fitted = self.fitted
        if fitted.nixtla and (like is None or is_nixtla(like)):
            table = fitted.nixtla.restored(table)
        wants_pandas = fitted.from_pandas if like is None else is_pandas(like)
        return table.to_pandas() if wants_pandas else table
