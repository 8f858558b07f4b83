"""The simple forecasts that a model has to beat.

- `mean_12`: the mean over the last twelve months.
- `mean_3`: the mean over the last three. Only a backtest has it.
- `seasonal_naive`: what sold when that season last came, a year ago or by day a week ago.

`Baselines` know the plan: they forecast an offer by its rate, units / exposure, times the row's
exposure. `with_item_baselines` does not, and forecasts an item by its units.
"""

from dataclasses import dataclass, field
from datetime import date

import polars as pl
from propcache import cached_property

from dtrs_model.common.tables import Frame, streamed, value_of
from dtrs_model.panel.calendar import MONTHS, YEAR, Calendar
from dtrs_model.panel.layout import SERIES, Layout
from dtrs_model.panel.sales import Sales

BASELINES = ("mean_12", "seasonal_naive")
QUARTER = 3
# The months of each mean.
MEANS = {"mean_12": YEAR, "mean_3": QUARTER}
# Rates are summed as whole multiples of 1 / this, about twelve decimal places.
RESOLUTION = 2.0**40
ALL_ROWS = pl.lit(True)


@dataclass(frozen=True)
class Baselines:
    """The baselines that follow `sales`. Means of groups are kept, for further rows."""

    sales: Frame
    layout: Layout
    calendar: Calendar = MONTHS
    _group_means: dict[int, list[pl.DataFrame]] = field(default_factory=dict)

    def recent_mean(self, rows: pl.DataFrame, months: int, chosen: pl.Expr = ALL_ROWS) -> pl.Series:
        """Forecast `rows` by each offer's mean rate over the last `months`.

        An offer without such rows takes the mean of its store's product, of its product, of its
        store's category, of its category, or of everything: the first that there is. Only the
        `chosen` sales are of these rows' series.
        """
        layout = self.layout
        recent = self._last(self.calendar.span(months)).filter(chosen)
        rates = _rates_of(rows, _means(recent, layout.ids, layout))
        for sales in (recent, self.sales.lazy().filter(chosen)):
            lacking = rates.is_null().arg_true()
            if len(lacking):
                wanted = rows[list(SERIES)][lacking].unique().lazy()
                means = _means(sales.join(wanted, SERIES, "semi"), list(SERIES), layout)
                rates = rates.scatter(lacking, _rates_of(rows[lacking], means))
        if rates.has_nulls():
            for means in self.keep_group_means(months):
                lacking = rates.is_null().arg_true()
                rates = rates.scatter(lacking, _rates_of(rows[lacking], means))
        return rows.select(rates * _exposure(layout)).to_series()

    def keep_group_means(self, months: int) -> list[pl.DataFrame]:
        """Return the means over the last `months` that an unknown series falls back on."""
        if months not in self._group_means:
            category = list(filter(None, [self.layout.modes["product"]]))
            recent = self._last(self.calendar.span(months))
            groupings = [["product"], ["store", *category], category, []]
            self._group_means[months] = [_means(recent, keys, self.layout) for keys in groupings]
        return self._group_means[months]

    def added(self, rows: pl.DataFrame, chosen: pl.Expr = ALL_ROWS) -> pl.DataFrame:
        """Add `mean_12`, and `seasonal_naive`: the offer's rate when that season last came."""
        calendar = self.calendar
        layout = self.layout
        season = calendar.numbers() % calendar.season_length
        last = self._last(calendar.season_length).filter(chosen)
        means = _means(last.with_columns(season_=season), [*layout.ids, "season_"], layout)
        rates = _rates_of(rows.with_columns(season_=season), means)
        mean = self.recent_mean(rows, YEAR, chosen)
        return rows.with_columns(
            mean_12=mean, seasonal_naive=pl.coalesce(_exposure(layout) * rates, mean)
        )

    def _last(self, periods: int) -> pl.LazyFrame:
        return self.sales.lazy().filter(pl.col("date") > self.calendar.date_of(self._end, -periods))

    @cached_property
    def _end(self) -> date:
        return value_of(self.sales, pl.max("date"))


def with_item_baselines(rows: pl.DataFrame, past: Sales) -> pl.DataFrame:
    """Add the three baselines for each item and period, whichever promotion runs.

    From an item's first row on, a period without a row sold nothing, as it does when it is scored.
    """
    calendar = past.calendar
    sales = past.rows.select(*SERIES, "units", period_=calendar.numbers())
    period = pl.col("period_")
    reported = pl.Series([calendar.number(day) for day in past.dates])
    starts = {name: past.origin + 1 - calendar.span(months) for name, months in MEANS.items()}
    sums = {name: pl.col("units").filter(period >= start).sum() for name, start in starts.items()}
    items = streamed(sales.group_by(SERIES).agg(first_=period.min(), **sums))
    for name, start in starts.items():
        periods = len(reported) - reported.search_sorted(items["first_"].clip(start))
        # Rounded, because the streaming engine adds its batches in any order.
        items = items.with_columns(pl.col(name).round(6) / periods)

    season = calendar.season_length
    last_season = sales.filter(period > past.origin - season).group_by(*SERIES, "period_")
    sold = streamed(last_season.agg(like_units_=pl.sum("units").round(6)))
    like = past.origin - (past.origin - calendar.numbers()) % season
    was_on_sale = (period >= pl.col("first_")) & period.is_in(reported.implode())
    naive = pl.when(was_on_sale).then(pl.col("like_units_").fill_null(0)).otherwise("mean_12")
    return (
        rows.with_columns(period_=like)
        .join(items, SERIES, "left", maintain_order="left")
        .join(sold, [*SERIES, "period_"], "left", maintain_order="left")
        .with_columns(pl.col(*MEANS).fill_null(0))
        .select(*rows.columns, "mean_12", naive.alias("seasonal_naive"), "mean_3")
    )


def _means(sales: Frame, keys: list[str], layout: Layout) -> pl.DataFrame:
    """Return the `keys` of each group, and lastly its mean `rate_`."""
    rows = sales.lazy()
    rate = _rate(layout).alias("rate_")
    return streamed(rows.group_by(keys).agg(rate) if keys else rows.select(rate))


def _rates_of(rows: pl.DataFrame, means: pl.DataFrame) -> pl.Series:
    """Look up each row's rate among `_means`. It is null where there is none."""
    keys = means.columns[:-1]
    if not keys:
        return pl.repeat(means.item(), len(rows), dtype=pl.Float64, eager=True)
    return rows[keys].join(means, keys, "left", maintain_order="left")["rate_"]


def _rate(layout: Layout) -> pl.Expr:
    """The mean rate. It is summed in whole numbers, so that no order of batches changes a bit."""
    whole = (pl.col("units") / _exposure(layout) * RESOLUTION).round().cast(pl.Int128, strict=False)
    return whole.sum().cast(pl.Float64) / RESOLUTION / pl.len()


def _exposure(layout: Layout) -> pl.Expr:
    return pl.col("exposure") if layout.has_exposure else pl.lit(1.0)
