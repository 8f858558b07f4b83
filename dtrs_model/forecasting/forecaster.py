"""The self-tuning forecaster of monthly sales."""

from collections.abc import Iterable, Iterator
from copy import copy
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import polars as pl

from dtrs_model.auto.fitting import MONTHS_KEPT
from dtrs_model.common.errors import InputError, refuse_unless_whole
from dtrs_model.common.intervals import SPREAD_LEVEL, check_levels
from dtrs_model.common.tables import is_pandas, streamed, value_of, with_results
from dtrs_model.common.workers import Effort, Progress, ignore_progress, own_threads
from dtrs_model.estimator.fitted import FittedDTRS
from dtrs_model.forecasting.auto import FittedAuto, fit_auto, tune_auto
from dtrs_model.forecasting.baselines import with_baselines
from dtrs_model.forecasting.decisions import parts
from dtrs_model.forecasting.decisions.charts import draw_outlook, selected
from dtrs_model.forecasting.decisions.plans import side_by_side
from dtrs_model.forecasting.decisions.promotions import WhatIf, rank_promotions
from dtrs_model.forecasting.decisions.recommendations import read_prices, recommend
from dtrs_model.forecasting.decisions.totals import in_order, totals_of
from dtrs_model.forecasting.exposures import Exposures
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.offers import Offers
from dtrs_model.forecasting.paper import fit_paper, tune_paper
from dtrs_model.forecasting.sales import Sales, read_plan, read_sales
from dtrs_model.forecasting.search import Search
from dtrs_model.forecasting.settings import ForecasterSettings, Preset
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.absent import Absent
from dtrs_model.panel.calendar import month_number, month_start
from dtrs_model.panel.history import encode_history
from dtrs_model.panel.layout import Context
from dtrs_model.panel.splits import split_months
from dtrs_model.panel.track_record import TrackRecord
from dtrs_model.storage.archive import load_state, save_state

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An update looks back over about this many rows, and at least this many months. Older rows weigh
# little, and in a large panel the seasons show well enough without them.
UPDATE_ROWS, UPDATE_MONTHS = 2_000_000, 36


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
        earlier, read = self.fitted, self._read(sales)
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
        chance that it does: 1 for a planned row, unless the plan has weights of its own.
        """
        fitted, wanted = self.fitted, check_levels(levels)
        table = self.offers() if plan is None else plan
        rows = self._plan(table)
        with own_threads(self.n_jobs) as threads:
            results = fitted.predict(rows, wanted, threads)
        return with_results(table, results.with_columns(rows["weight"]))

    def offers(self, ahead: int | None = None) -> Any:
        """Return the recently active offers, with their `weight`, in each month of the horizon.

        `ahead` picks one month instead: 1 for the first after the history.
        """
        fitted = self.fitted
        if ahead is not None and ahead < 1:
            raise InputError(f"ahead is {ahead!r}; use a whole number of months from 1.")
        steps = [ahead] if ahead else range(1, self.settings.horizon + 1)
        rows = pl.concat([fitted.offers.rows(fitted.modes, step) for step in steps])
        return self._like(rows)

    def totals(self, plan: Any = None, levels: Iterable[float] = ()) -> Any:
        """Return each month's expected units in all, and by market, category, store and product.

        The columns are `grouping`, `key`, `date`, `forecast` and bounds. Every grouping adds up to
        the same. Bounds allow for the way in which errors went together on validation.
        """
        wanted = check_levels(levels)
        months = (totals_of(self.fitted, rows, wanted) for rows in self._predicted(plan, {}))
        return self._like(in_order(months), plan)

    def compare(self, plan: Any, other: Any, *, regular: str | None = None) -> Any:
        """Return two plans' forecasts for each store, product and month, and their `difference`.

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
        """Rank the promotions for each active product of each store, in the first month ahead.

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
        what_if, only = (
            WhatIf.of(self.fitted, regular, exposure),
            {"store": store, "product": product},
        )
        with own_threads(self.n_jobs) as threads:
            chunks = rank_promotions(self.fitted, what_if, check_levels(levels), threads, **only)
            return self._like(pl.concat(chunks))

    def recommend(
        self, store: Any, top: int | None = 10, *, prices: Any = None, regular: str | None = None
    ) -> Any:
        """Return the `top` products that `store` has not had in three years, or with None, all.

        `forecast` is the units that it would sell in the next three months without a promotion.
        That allows for the `chance` of a sale in a month. `stores` carry the product now.

        With `prices`, products are ranked by `revenue`. Give a table of `product` and `price`,
        or sales that have `revenue` beside their `units`.
        """
        if top is not None:
            refuse_unless_whole("top", top, 1)
        known = None if prices is None else read_prices(prices)
        with own_threads(self.n_jobs) as threads:
            return self._like(recommend(self.fitted, store, known, regular, threads)[:top])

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
        fitted, wanted = self.fitted, check_levels(levels)
        chosen = {name: str(value) for name, value in selection.items()}
        title = ", ".join(f"{name} {value}" for name, value in chosen.items()) or "all sales"
        months = (
            totals_of(fitted, rows, wanted, ["all"]) for rows in self._predicted(plan, chosen)
        )
        if (totals := in_order(months)).is_empty():
            raise InputError(f"Nothing is forecast for {title}. Check it, or give a plan.")
        history = pl.DataFrame()
        if sales is not None:
            past = selected(fitted, read_sales(sales, self.settings.context).rows, chosen)
            history = streamed(past.group_by("date").agg(pl.sum("units"))).sort("date")
        if ax is None:
            from matplotlib import pyplot

            _, ax = pyplot.subplots(figsize=(8, 3.5), layout="constrained")
        draw_outlook(ax, history, totals, wanted)
        ax.set_title(title, parse_math=False)
        ax.set_ylabel("Units a month")
        ax.legend(frameon=False)
        return ax

    def factors(self) -> Any:
        """Return each member's individual factors, and its subgroup's, in equation (2)."""
        return self._like(parts.factors_of(self.fitted))

    def trends(self) -> Any:
        """Return the trend that multiplies each of the `factors`, by month through the horizon."""
        return self._like(parts.trends_of(self.fitted))

    def seasons(self) -> Any:
        """Return each category's `season` by month of the year.

        For `auto` it multiplies sales, and averages 1. For `paper` it is the subgroup term of the
        coming year, in units, for an average store and promotion.
        """
        return self._like(parts.seasons_of(self.fitted))

    @property
    def tuning(self) -> Tuning:
        """What tuning tried and chose. Its `table()` lists the trials."""
        return self.fitted.tuning

    @property
    def objective_history(self) -> tuple[float, ...]:
        """Equation (3) along the final run of MBI: for `auto`, the run that fitted its factors."""
        model = self.fitted.model
        if isinstance(model, FittedDTRS):
            return model.solution.history
        return model.model.factors.objectives

    def save(self, path: str | Path) -> None:
        save_state(path, "Forecaster", self.fitted)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        fitted = load_state(path, "Forecaster", FittedForecaster)
        forecaster = cls()
        forecaster.settings, forecaster._fitted = fitted.settings, fitted
        return forecaster

    def _predicted(self, plan: Any, selection: dict[str, str]) -> Iterator[pl.DataFrame]:
        """Yield the selected rows with their results: a plan whole, and offers month by month."""
        fitted, steps = self.fitted, range(1, self.settings.horizon + 1)
        offers = (fitted.offers.rows(fitted.modes, step) for step in steps)
        planned = [] if plan is None else [self._plan(plan)]
        for every in planned or offers:
            rows = selected(fitted, every.lazy(), selection).collect()
            with own_threads(self.n_jobs) as threads:
                results = fitted.predict(rows, [SPREAD_LEVEL], threads)
            yield rows.hstack(results)

    def _like(self, table: pl.DataFrame, given: Any = None) -> Any:
        """Return the kind of table that was `given`, or else that the sales were."""
        pandas = self.fitted.from_pandas if given is None else is_pandas(given)
        return table.to_pandas() if pandas else table

    def _plan(self, plan: Any) -> pl.DataFrame:
        return read_plan(plan, self.fitted.layout, self.fitted.spellings)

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
            record = TrackRecord.learn(history, layout)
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
        known = (modes, tuning, model, offers, exposures, sales.from_pandas, record)
        return FittedForecaster(settings, layout, *known)

    @property
    def fitted(self) -> FittedForecaster:
        """The insides of the fit, which may change between releases."""
        if self._fitted is None:
            raise InputError("This Forecaster is not fitted yet. Call fit first.")
        return self._fitted


def _recent(sales: Sales) -> Sales:
    months = len(sales.months) * UPDATE_ROWS // value_of(sales.rows, pl.len())
    return sales.during(sales.months[-max(months, UPDATE_MONTHS) :])
