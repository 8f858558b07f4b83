"""All that the report shows."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import polars as pl

from dtrs_model.decisions.assortment.origins import Backtest
from dtrs_pipeline.gates.validation import Breach
from dtrs_pipeline.report.base_period import BasePeriod


@dataclass(frozen=True)
class Evidence:
    """Those tables that are not described here are as they are published.

    Attributes:
        past: The periods of the sales.
        descriptions: Those of the products that have one.
        explorer: What `explorer_data` returns.
        first_sales: Each product's `first_sale` and `last_sale`.
        adjustments: With the `model_forecast` and the `forecast` of what each line selects.
        demand_errors: The errors of demand as it was published, in one row.
        demand_errors_by_period: The same for each period.
        listing: How the recommendations did beside best-sellers.
        lifts: Each promotion's mean `lift`, with `lower` and `upper` bounds and its `months`.
        lifts_mislead: Whether the preset ignores how long an offer ran, though the sales tell.
        promotion_names: Words for the promotions that have only a code.
        effects: The `lift` that goes with each `value` of each `driver`.
        failures: What went wrong with each kind of forecast that failed its test.
        grain: That of the sales as they came.
        lines: The source lines that were read, kept, quarantined and filtered.
        sales: The units, stores, products and periods of the whole history, in words.
    """

    past: list[date]
    base: BasePeriod
    overview: pl.DataFrame
    descriptions: dict[str, str]
    explorer: dict[str, Any]
    first_sales: pl.DataFrame
    exceptions: pl.DataFrame
    adjustments: pl.DataFrame
    past_promotions: pl.LazyFrame
    recommendations: pl.DataFrame
    listing: Backtest | None
    scores: pl.DataFrame
    demand_errors: pl.DataFrame
    demand_errors_by_period: pl.DataFrame
    lifts: pl.DataFrame
    lifts_mislead: bool
    promotion_names: dict[str, str]
    elasticities: pl.DataFrame
    effects: pl.DataFrame
    set_aside: pl.DataFrame
    failures: dict[str, str]
    grain: str
    lines: dict[str, int]
    sales: str
    warnings: list[Breach]
    notices: list[str]
