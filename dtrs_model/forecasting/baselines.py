"""The simple forecasts that a model has to beat."""

import polars as pl

from dtrs_model.common.tables import Frame, streamed, value_of
from dtrs_model.panel.calendar import MONTHS, YEAR, Calendar
from dtrs_model.panel.layout import Layout

BASELINES = ("mean_12", "seasonal_naive")
RESOLUTION = 2.0**40


def recent_mean(
    sales: Frame, rows: pl.DataFrame, layout: Layout, months: int, calendar: Calendar = MONTHS
) -> pl.Series:
    """Forecast `rows` by each offer's mean rate over the last `months` of `sales`.

    An offer without such rows takes the mean of its store's product, of its product, of its
    store's category, of its category, or of everything: the first that there is.
    """
    category, recent = (
        list(filter(None, [layout.modes["product"]])),
        _last(sales, calendar, calendar.span(months)),
    )
    steps = [(recent, layout.ids), (recent, ["store", "product"]), (sales, ["store", "product"])]
    steps += [(recent, keys) for keys in (["product"], ["store", *category], category) if keys]
    rates = [_rates(table, rows, keys, layout) for table, keys in steps]
    overall = value_of(recent, _rate(layout))
    return rows.select(pl.coalesce(*rates, overall) * _exposure(layout)).to_series()


def with_baselines(
    sales: Frame, rows: pl.DataFrame, layout: Layout, calendar: Calendar = MONTHS
) -> pl.DataFrame:
    """Add `mean_12`, and `seasonal_naive`: the offer's rate when that season last came round."""
    season = calendar.numbers() % calendar.season_length
    last = _last(sales, calendar, calendar.season_length).with_columns(season_=season)
    rates = _rates(last, rows.with_columns(season_=season), [*layout.ids, "season_"], layout)
    mean = recent_mean(sales, rows, layout, YEAR, calendar)
    return rows.with_columns(
        mean_12=mean, seasonal_naive=pl.coalesce(_exposure(layout) * rates, mean)
    )


def _last(sales: Frame, calendar: Calendar, periods: int) -> Frame:
    before = calendar.date_of(value_of(sales, pl.max("date")), -periods)
    return sales.lazy().filter(pl.col("date") > before)


def _rates(sales: Frame, rows: pl.DataFrame, keys: list[str], layout: Layout) -> pl.Series:
    means = sales.lazy().group_by(keys).agg(rate=_rate(layout))
    joined = rows.lazy().join(means, on=keys, how="left", maintain_order="left")
    return streamed(joined.select("rate")).to_series()


def _rate(layout: Layout) -> pl.Expr:
    """The mean rate. It is summed in whole numbers, so that no order of batches changes a bit."""
    whole = (pl.col("units") / _exposure(layout) * RESOLUTION).round().cast(pl.Int128, strict=False)
    return whole.sum().cast(pl.Float64) / RESOLUTION / pl.len()


def _exposure(layout: Layout) -> pl.Expr:
    return pl.col("exposure") if layout.has_exposure else pl.lit(1.0)
