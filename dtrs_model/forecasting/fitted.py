"""A fitted forecaster: its model, and what it knows of the offers in its sales."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial

import numpy as np
import polars as pl
from propcache import cached_property

from dtrs_model.common.arrays import Bools, Floats, Ints, spans
from dtrs_model.common.errors import InputError
from dtrs_model.common.workers import on_threads
from dtrs_model.features.covariates import FAR_RIVALS
from dtrs_model.features.encoding import Encoding
from dtrs_model.forecasting.deal_record import DealRecord
from dtrs_model.forecasting.diagnostics import unusual_prices
from dtrs_model.forecasting.launch_shares import LaunchShares
from dtrs_model.forecasting.offers import Offers
from dtrs_model.forecasting.outcomes import (
    KINDS,
    KNOWN_ITEMS,
    NEW_PAIRINGS,
    NEW_PRODUCTS,
    NEW_STORES,
    Outcomes,
)
from dtrs_model.forecasting.past_sales import PastSales
from dtrs_model.forecasting.presets.model import Model
from dtrs_model.forecasting.settings import ForecasterSettings
from dtrs_model.forecasting.track_record import TrackRecord
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import Rows
from dtrs_model.panel.layout import COST, NO_PROMOTION, SERIES
from dtrs_model.panel.nixtla import NixtlaFrame
from dtrs_model.storage.schema import stored
from dtrs_model.uncertainty.correlation import ErrorCorrelation

# The rows that a thread forecasts at a time. It trades the cost of each call against memory, and
# changes no result.
CHUNK_ROWS = 50_000
# A chunk is shared out among the blocks, so it grows with them, up to this many times.
MOST_CHUNKS = 20


@stored(
    "forecaster",
    *("layout", "calendar", "modes", "exposures", "settings", "tuning", "model", "offers"),
    *("from_pandas", "record", "covariates", "outcomes", "adjustments", "nixtla"),
    *("first_period", "finer_sales", "days_past_origin", "past_sales", "launch_shares"),
    *("exclusive_offers", "deals"),
)
@dataclass(frozen=True)
class FittedForecaster(Encoding):
    """A fitted model, and all else that forecasts and decisions need. A model file holds this.

    Attributes:
        settings: What the user chose.
        tuning: What tuning chose.
        model: The preset's model.
        offers: Business as usual.
        from_pandas: Whether the sales were a pandas frame, as answers then are.
        record: The months in which each offer sold. None in files before format 3.
        outcomes: How each kind of forecast did in its test, if there was one.
        adjustments: The `identity` of each adjustment that changed the history.
        nixtla: How the sales were written, if they had `unique_id`, `ds` and `y`.
        first_period: The number of the sales' first period. None in files before format 6.
        finer_sales: Whether the sales were summed into their periods, as days are into months.
        exclusive_offers: Whether no item had several rows in a period of the last year. False in
            files before format 7.
        days_past_origin: How many days of an incomplete period the sales went on for.
        past_sales: What sold of late. Files before format 7 have none.
        launch_shares: What launches add. None in those files.
        deals: The cuts and flags that ran, if there were any and the sales have no `promotion`.
    """

    settings: ForecasterSettings
    tuning: Tuning
    model: Model
    offers: Offers
    from_pandas: bool
    record: TrackRecord | None
    outcomes: Outcomes | None
    adjustments: tuple[str, ...]
    nixtla: NixtlaFrame | None
    first_period: int | None
    finer_sales: bool
    exclusive_offers: bool
    days_past_origin: int
    past_sales: tuple[PastSales, ...]
    launch_shares: LaunchShares | None
    deals: DealRecord | None

    @property
    def origin(self) -> int:
        """The number of the last period of the sales."""
        return self.offers.origin

    @property
    def last_day(self) -> date:
        """The day on which the sales end."""
        calendar = self.calendar
        return calendar.last_day(calendar.date(self.origin)) + timedelta(self.days_past_origin)

    @property
    def chunk_rows(self) -> int:
        """How many rows a thread forecasts at a time."""
        return CHUNK_ROWS * min(len(self.model.blocks or [None]), MOST_CHUNKS)

    def predict(
        self, plan: pl.DataFrame, levels: list[float], threads: int, quantiles: Sequence[float] = ()
    ) -> pl.DataFrame:
        """Return each row's `forecast`, bounds, quantiles and flags, without the plan's columns."""
        plan = self.with_plan_terms(plan)
        chunks = [plan[chunk] for chunk in spans(len(plan), self.chunk_rows)]
        predict = partial(self.model.predict, self, levels=levels, quantiles=quantiles)
        results = pl.concat(on_threads(predict, chunks, threads))
        unusual = unusual_prices(self, plan)
        if unusual is not None:
            results = results.with_columns(unusual_price=unusual)
        if self.failures:
            results = results.with_columns(failed_test=self.kinds(plan).is_in(list(self.failures)))
        return results

    def with_plan_terms(self, plan: pl.DataFrame) -> pl.DataFrame:
        """Add what each row takes from the plan's others, so that the plan can be cut into parts.

        That is the terms of its price, and those of its rivals' deals.
        """
        plan = self.with_price_terms(plan)
        if FAR_RIVALS in plan.columns or not self._moves_rivals(plan):
            return plan
        return plan.with_columns(**self.model.rival_terms(self._encoded_with_chances(plan)))

    def beside(self, usual: pl.DataFrame, plan: pl.DataFrame) -> pl.DataFrame:
        """Add to `usual` rows what they take from a `plan` that has its terms.

        Its deals take from their rivals, and from their own next period.
        """
        period = self.calendar.numbers()
        first, last = usual.select(first=period.min(), last=period.max()).row(0)
        near = plan.filter(period.is_between(first - 1, last))
        if near.is_empty() or not self.layout.has_covariates_in(plan.columns):
            return usual
        rows = Rows.encode(usual, self.modes, self.calendar)
        planned = self._encoded_with_chances(near)
        terms: dict[str, Floats] = {}
        if self.covariates.prices is not None:
            terms |= self.covariates.prices.terms_beside(rows, planned)
        if self.model.has_rivals:
            terms |= self.model.rival_terms(rows, planned)
        return usual.with_columns(**terms)

    def _moves_rivals(self, plan: pl.DataFrame) -> bool:
        is_planned = self.layout.has_covariates_in(plan.columns)
        return is_planned and self.model.has_rivals and not plan.is_empty()

    def _encoded_with_chances(self, plan: pl.DataFrame) -> Rows:
        """Code a plan, and multiply each row's exposure by its chance of running."""
        rows = self.encode(plan)
        if "weight" not in plan.columns:
            return rows
        return replace(rows, exposure=rows.exposure * plan["weight"].cast(pl.Float32).to_numpy())

    @cached_property
    def failures(self) -> dict[str, str]:
        """What went wrong with each kind of forecast that failed its test."""
        return self.outcomes.failures() if self.outcomes else {}

    def failures_in(self, plan: pl.DataFrame) -> list[str]:
        """Return a warning for each kind of row in `plan` that failed its test."""
        if not self.failures:
            return []
        counts = dict(self.kinds(plan).value_counts().iter_rows())
        return [
            f"Warning: {text} Do not rely on the {counts[kind]:,} such row(s) here."
            for kind, text in self.failures.items()
            if kind in counts
        ]

    def kinds(self, plan: pl.DataFrame) -> pl.Series:
        """Tell which of `KINDS` each row is."""
        codes = {name: self.mode(name).encode(plan)[0] for name in SERIES}
        # The first test that holds decides.
        tests = {
            NEW_PRODUCTS: codes["product"] == UNSEEN,
            NEW_STORES: codes["store"] == UNSEEN,
            NEW_PAIRINGS: self._items.find(codes) == UNSEEN,
        }
        places = [KINDS.index(kind) for kind in tests]
        kind = np.select(list(tests.values()), places, KINDS.index(KNOWN_ITEMS))
        return pl.Series("kind", KINDS)[kind]

    @cached_property
    def _items(self) -> Grouping:
        return Grouping.of(self.track_record.offers.codes(), SERIES)[0]

    def prices_of(self, plan: pl.DataFrame) -> pl.Series:
        """Return each row's planned price, or else what a unit usually earns, deals included."""
        assert self.covariates.prices is not None
        rows = Rows.encode(plan, self.modes, self.calendar)
        rows = replace(rows, covariates=self.covariates.price_terms(plan, rows))
        usual = pl.Series(self.covariates.prices.usual_price(rows), nan_to_null=True)
        given = plan.get_column("price", default=usual).cast(pl.Float64)
        return pl.select(pl.when(given > 0).then(given).otherwise(usual)).to_series()

    def has_margin(self, *plans: pl.DataFrame | None) -> bool:
        """Whether there are prices, and costs in the sales or in any of some `plans`."""
        is_planned = any(plan is not None and COST in plan.columns for plan in plans)
        return self.layout.takes_cost and (self.layout.has_cost or is_planned)

    def costs_of(self, plan: pl.DataFrame, price: pl.Series) -> pl.Series:
        """Return each row's planned cost, or else what a unit usually costs at its `price`."""
        assert self.covariates.prices is not None
        usual = np.full(len(plan), np.nan)
        if self.covariates.costs is not None:
            rows = Rows.encode(plan, self.modes, self.calendar)
            latest = pl.Series(self.covariates.prices.regular_price(rows), dtype=pl.Float64)
            regular = plan.get_column("base_price", default=latest).cast(pl.Float64)
            discount = regular.fill_null(latest) - price
            usual = self.covariates.costs.at(rows.codes, discount.to_numpy())
        costs = pl.Series(usual, nan_to_null=True)
        return plan.get_column(COST, default=costs).cast(pl.Float64).fill_null(costs)

    def regular_prices(self, plan: pl.DataFrame) -> pl.Series:
        """Return each row's latest price without a deal, or else its product's, or null."""
        assert self.covariates.prices is not None
        rows = Rows.encode(plan, self.modes, self.calendar)
        prices = self.covariates.prices.regular_price(rows)
        return pl.Series(prices, dtype=pl.Float64, nan_to_null=True).round_sig_figs(6)

    def sells_by_the_piece(self, rows: pl.DataFrame) -> Bools:
        """Tell whether each row's product sells in whole units. A new one does as most do."""
        fractional = self.record.fractional if self.record else None
        if fractional is None:
            return np.full(len(rows), self.model.counts)
        product = self.mode("product").encode(rows)[0]
        is_seen = (product != UNSEEN) & (product < len(fractional))
        by_piece = np.full(len(rows), fractional.mean() < 0.5)
        by_piece[is_seen] = ~fractional[product[is_seen]]
        return by_piece

    def usual_rows(
        self, ahead: int, some: slice = slice(None), coded: bool = False
    ) -> pl.DataFrame:
        """Return business as usual for `some` offers, `ahead` periods after the sales."""
        ids = [mode.coded_ids if coded else mode.ids for mode in self.modes]
        return self.offers.rows(ids, self.calendar, ahead, some)

    @property
    def has_exposure(self) -> bool:
        """Whether a forecast depends on how long its offer runs."""
        return self.exposures is not None and self.model.uses_exposure

    def with_exposure(self, plan: pl.DataFrame) -> pl.DataFrame:
        """Add the exposure that forecasts assume, where it counts and the plan has none."""
        if not self.has_exposure or "exposure" in plan.columns:
            return plan
        assert self.exposures is not None
        rows = Rows.encode(plan, self.modes, self.calendar)
        return plan.with_columns(exposure=self.exposures.of(rows))

    def correlation_components(self, plan: pl.DataFrame) -> dict[tuple[str, ...], float]:
        """Return how far rows' errors correlate, by each thing that they may have in common.

        That depends on whether `plan` gives the price and all drivers: a deal that nobody has
        announced is missed in every store at once.
        """
        needed = {*self.layout.prices[:1], *self.layout.drivers} - set(self.covariates.by_promotion)
        correlation = self.model.error_correlation(planned=needed <= set(plan.columns))
        return ErrorCorrelation.pooled([correlation]).components()

    @property
    def track_record(self) -> TrackRecord:
        """The `record`, for callers that cannot do without one."""
        if self.record is None:
            raise InputError(
                "This model is from a dtrs that kept no record of what each store sold. Fit it "
                "again, or use `dtrs run`."
            )
        return self.record

    @cached_property
    def promotion_months(self) -> Ints:
        """Each promotion's months with a sale, summed over stores and products."""
        record = self.track_record
        count = len(self.mode("promotion").members)
        return np.bincount(record.offers.codes()["promotion"], record.months, count).astype(int)

    def regular_promotion(self, name: str | None) -> int:
        """Return the code of no promotion: `name`, or else `none`, or else the longest-running."""
        mode = self.mode("promotion")
        if name is None and NO_PROMOTION not in mode.members:
            months = self.promotion_months
            weeks = self.exposures.of_promotions(np.arange(len(months))) if self.exposures else 1
            return int(np.argmax(months * weeks))
        return mode.code_of(name or NO_PROMOTION)
