"""Two plans side by side."""

import polars as pl

from dtrs_model.forecasting.fitted import FittedForecaster


def side_by_side(
    fitted: FittedForecaster, plans: list[pl.DataFrame], regular: str | None, threads: int
) -> pl.DataFrame:
    """Join two plans' forecasts by store, product and period. A row left out sells nothing."""
    keys = [name for name in fitted.layout.keys if name != "promotion"]
    sums = {"forecast": (pl.col("forecast") * pl.col("weight")).sum()}
    if "promotion" in fitted.layout.modes:
        sums = {"promotion": pl.col("promotion").sort().str.join(", ")} | sums
        if fitted.has_exposure:
            none = fitted.mode("promotion").members[fitted.regular_promotion(regular)]
            first, other = map(fitted.with_exposure, plans)
            given = (keys, none, fitted.layout.covariates)
            plans = [_topped_up(first, other, *given), _topped_up(other, first, *given)]
            weeks = pl.format("{} {}w", "promotion", pl.col("exposure").round(1))
            sums["promotion"] = weeks.sort().str.join(", ")
    if priced := fitted.covariates.prices is not None:
        plans = [plan.with_columns(price_=fitted.prices_of(plan)) for plan in plans]
        sums["revenue"] = pl.col("forecast").dot(pl.col("weight") * pl.col("price_"))
    left, right = (
        plan.hstack(fitted.predict(plan, [], threads)).group_by(keys).agg(**sums) for plan in plans
    )
    right = right.rename({name: f"other_{name}" for name in sums})
    both = left.join(right, on=keys, how="full", coalesce=True).sort(keys)
    both = both.with_columns(pl.col("forecast", "other_forecast").fill_null(0))
    both = both.with_columns(difference=pl.col("other_forecast") - pl.col("forecast"))
    if not priced:
        return both
    money = pl.col("revenue", "other_revenue").fill_null(0)
    both = both.select(pl.exclude("revenue", "other_revenue"), money)
    return both.with_columns(revenue_difference=pl.col("other_revenue") - pl.col("revenue"))


def _topped_up(
    plan: pl.DataFrame, other: pl.DataFrame, keys: list[str], none: str, covariates: list[str]
) -> pl.DataFrame:
    """Give the weeks that only the `other` plan covers to no promotion, unless `plan` lists that.

    A week on a deal would else lose to a whole period without one.
    """
    weeks_run = pl.col("exposure") * pl.col("weight")
    covered = other.group_by(keys).agg(weeks_=weeks_run.sum())
    promoted = plan.filter((pl.col("promotion") != none).all().over(keys))
    rest = (
        promoted.join(covered, on=keys, maintain_order="left")
        .with_columns(
            promotion=pl.lit(none),
            exposure=pl.col("weeks_") - weeks_run.sum().over(keys),
            weight=1.0,
        )
        .unique(keys, keep="first", maintain_order=True)
    )
    rest = rest.filter(pl.col("exposure") > 0.05).drop("weeks_", *covariates, strict=False)
    return pl.concat([plan, rest], how="diagonal")
