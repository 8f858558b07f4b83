"""What products that are not known yet will add, by store, category and period.

    launches = their share that far ahead * what the category sold in that store a year before

`forecasting/launch_shares.py` learns the share. Launches that a planner has named are in demand
already, and are taken off.
"""

import polars as pl

from dtrs_model.decisions.budget.sums import shelf_columns
from dtrs_model.decisions.demand.adjusting import adjusted
from dtrs_model.decisions.demand.demand import Demand
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.modes import encode

# The product under which launches stand in a budget by product.
NOT_YET_KNOWN = "(not yet known)"


def launches(demand: Demand, shelves: pl.DataFrame) -> pl.DataFrame | None:
    """Return the `units` and any money of launches on the `shelves` of `PeriodSums`, if any."""
    fitted = demand.fitted
    if fitted.launch_shares is None or not fitted.launch_shares.young_units.any():
        return None
    shelf = shelf_columns(fitted)
    ahead = fitted.calendar.numbers() - fitted.origin
    rows = _with_past_sales(fitted, shelves.with_columns(ahead=ahead.cast(pl.Int64)))
    category = 0
    if "category" in shelf:
        category = encode(rows["category"], fitted.mode("product").groups)  # type: ignore[assignment]
    share = fitted.launch_shares.shares(demand.periods)[category, rows["ahead"].to_numpy() - 1]
    units = (pl.Series(share) * pl.col("units") - pl.col("new_units")).clip(0)
    rows = rows.with_columns(past_units="units", units=units, product=pl.lit(NOT_YET_KNOWN))
    if label := fitted.layout.modes["store"]:
        rows = rows.with_columns(fitted.mode("store").labels_of(rows["store"]).alias(label))

    rows = _adjusted(demand, rows).filter(pl.col("units") > 0)
    rows = rows.with_columns(pl.col("^(revenue|margin)$") * pl.col("units") / pl.col("past_units"))
    return rows.drop("ahead", "back", "new_units", "past_units", strict=False)


def _with_past_sales(fitted: FittedForecaster, shelves: pl.DataFrame) -> pl.DataFrame:
    """Add what each shelf sold a year before or, with a shorter history, in an average period."""
    shelf = shelf_columns(fitted)
    year = fitted.calendar.year_before
    figures = pl.col("^(units|revenue|margin)$")
    past = fitted.past_sales[0].table(fitted.modes).sort("back", maintain_order=True)
    assert fitted.first_period is not None
    periods = fitted.origin - fitted.first_period + 1
    if periods < year:
        means = past.group_by(shelf).agg(figures.sum() / periods)
        return shelves.join(means, shelf, maintain_order="left")
    by_period = past.group_by(*shelf, "back").agg(figures.sum())
    shelves = shelves.with_columns(back=-pl.col("ahead") % year)
    return shelves.join(by_period, [*shelf, "back"], maintain_order="left")


def _adjusted(demand: Demand, rows: pl.DataFrame) -> pl.DataFrame:
    """Apply the lines that name no product. A figure that is `set` is all there is to sell."""
    lines = demand.lines.filter(pl.col("product").is_null(), pl.col("action") != "like")
    if lines.is_empty() or rows.is_empty():
        return rows
    calendar = demand.fitted.calendar
    lines = lines.with_columns(pl.col("action").replace("set", "stop"))
    end = calendar.last_day(calendar.date(demand.fitted.origin + demand.periods))
    units = rows["units"].to_numpy()
    return rows.with_columns(units=adjusted(rows, units, units, lines, calendar, end).units)
