"""Two plans side by side: the units, revenue and margin of each item and period under both."""

import polars as pl

from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.layout import COST, Layout

# A gap shorter than this, a third of a day, is a rounding of the plans' weeks.
LEAST_WEEKS = 0.05


def side_by_side(
    fitted: FittedForecaster, plans: list[pl.DataFrame], regular: str | None, threads: int
) -> pl.DataFrame:
    """Join two plans' forecasts by item and period. A row that one leaves out sells nothing."""
    layout = fitted.layout
    if "promotion" in layout.modes and fitted.has_exposure:
        regular = fitted.mode("promotion").members[fitted.regular_promotion(regular)]
        first, other = map(fitted.with_exposure, plans)
        plans = [
            _topped_up(first, other, layout, regular),
            _topped_up(other, first, layout, regular),
        ]
    keys = [*layout.item_ids, "date"]
    with_margin = fitted.has_margin(*plans)
    left, right = (_by_item(fitted, plan, keys, with_margin, threads) for plan in plans)
    right = right.select(*keys, pl.exclude(keys).name.prefix("other_"))
    both = left.join(right, on=keys, how="full", coalesce=True).sort(keys)
    money = [name for name in ("revenue", "margin") if name in left.columns]
    # A margin without a cost stays unknown.
    for side in ("", "other_"):
        is_listed = pl.col(f"{side}forecast").is_not_null()
        figures = (side + name for name in ("forecast", *money))
        both = both.with_columns(pl.when(is_listed).then(name).otherwise(0) for name in figures)
    both = both.with_columns(difference=pl.col("other_forecast") - pl.col("forecast"))
    for name in money:
        pair = [name, f"other_{name}"]
        difference = (pl.col(f"other_{name}") - pl.col(name)).alias(f"{name}_difference")
        both = both.select(pl.exclude(pair), *pair, difference)
    return both


def _by_item(
    fitted: FittedForecaster, plan: pl.DataFrame, keys: list[str], with_margin: bool, threads: int
) -> pl.DataFrame:
    """Forecast a plan, and sum it over promotions, which are named as in `deal 1.0w, none 3.0w`."""
    sums = {}
    if "promotion" in fitted.layout.modes:
        label = pl.col("promotion")
        if fitted.has_exposure:
            label = pl.format("{} {}w", "promotion", pl.col("exposure").round(1))
        sums["promotion"] = label.sort().str.join(", ")
    sums["forecast"] = (pl.col("forecast") * pl.col("weight")).sum()
    if fitted.covariates.prices is not None:
        plan = plan.with_columns(price_=fitted.prices_of(plan))
        sums["revenue"] = pl.col("forecast").dot(pl.col("weight") * pl.col("price_"))
    if with_margin:
        plan = plan.with_columns(margin_=plan["price_"] - fitted.costs_of(plan, plan["price_"]))
        margin = pl.col("forecast").dot(pl.col("weight") * pl.col("margin_"))
        sums["margin"] = pl.when(~pl.col("margin_").has_nulls()).then(margin)
    return plan.hstack(fitted.predict(plan, [], threads)).group_by(keys).agg(**sums)


def _topped_up(
    plan: pl.DataFrame, other: pl.DataFrame, layout: Layout, regular: str
) -> pl.DataFrame:
    """Give the weeks that only the `other` plan covers to no promotion, unless `plan` lists that.

    A week on a deal would else lose to a whole period without one.
    """
    keys = [*layout.item_ids, "date"]
    weeks = (pl.col("exposure") * pl.col("weight")).sum()
    only_promoted = plan.filter((pl.col("promotion") != regular).all().over(keys))
    rest = (
        only_promoted.join(other.group_by(keys).agg(weeks_=weeks), on=keys, maintain_order="left")
        .with_columns(
            promotion=pl.lit(regular), exposure=pl.col("weeks_") - weeks.over(keys), weight=1.0
        )
        .unique(keys, keep="first", maintain_order=True)
        .filter(pl.col("exposure") > LEAST_WEEKS)
        # The deal's price, cost and drivers are not those of the other weeks.
        .drop("weeks_", *layout.covariates, *[COST] * layout.takes_cost, strict=False)
    )
    return pl.concat([plan, rest], how="diagonal")
