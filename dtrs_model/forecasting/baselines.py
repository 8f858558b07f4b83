"""The simple forecasts that a model has to beat."""

import polars as pl

from dtrs_model.panel.calendar import MONTH_NUMBER
from dtrs_model.panel.layout import Layout

BASELINES = ("mean_12", "seasonal_naive")


def recent_mean(sales: pl.DataFrame, rows: pl.DataFrame, layout: Layout, months: int) -> pl.Series:
    """Forecast `rows` by each offer's mean rate over the last `months` of `sales`.

    An offer without such rows takes the mean of its store's product, of its product, of its
    store's category, of its category, or of everything: the first that there is.
    """
    category = list(filter(None, [layout.modes["product"]]))
    recent = sales.filter(MONTH_NUMBER.max() - months < MONTH_NUMBER)
    steps = [(recent, layout.ids), (recent, ["store", "product"]), (sales, ["store", "product"])]
    steps += [(recent, keys) for keys in (["product"], ["store", *category], category) if keys]
    rates = [_rates(table, rows, keys, layout) for table, keys in steps]
    overall = recent.select(_rate(layout)).item()
    return rows.select(pl.coalesce(*rates, overall) * _exposure(layout)).to_series()


def with_baselines(sales: pl.DataFrame, rows: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """Add `mean_12`, and `seasonal_naive`: the offer's rate when that month last came round."""
    season = pl.col("date").dt.month()
    last_year = sales.filter(MONTH_NUMBER.max() - 12 < MONTH_NUMBER).with_columns(season_=season)
    rates = _rates(last_year, rows.with_columns(season_=season), [*layout.ids, "season_"], layout)
    mean = recent_mean(sales, rows, layout, 12)
    return rows.with_columns(
        mean_12=mean, seasonal_naive=pl.coalesce(_exposure(layout) * rates, mean)
    )


def _rates(sales: pl.DataFrame, rows: pl.DataFrame, keys: list[str], layout: Layout) -> pl.Series:
    means = sales.group_by(keys).agg(rate=_rate(layout))
    return rows.select(keys).join(means, on=keys, how="left", maintain_order="left")["rate"]


def _rate(layout: Layout) -> pl.Expr:
    return (pl.col("units") / _exposure(layout)).mean()


def _exposure(layout: Layout) -> pl.Expr:
    return pl.col("exposure") if layout.has_exposure else pl.lit(1.0)
