"""The simple forecasts that a model has to beat."""

from dataclasses import dataclass, field

import polars as pl

from dtrs_model.common.tables import Frame, streamed, value_of
from dtrs_model.panel.calendar import MONTHS, YEAR, Calendar
from dtrs_model.panel.layout import Layout

BASELINES = ("mean_12", "seasonal_naive")
RESOLUTION = 2.0**40
EVERY = pl.lit(True)


@dataclass(frozen=True)
class Baselines:
    """Those of `sales`. Means of products and groups are kept, for further rows."""

    sales: Frame
    layout: Layout
    calendar: Calendar = MONTHS
    _kept: dict[tuple[int, int], pl.DataFrame] = field(default_factory=dict)

    def recent_mean(self, rows: pl.DataFrame, months: int, chosen: pl.Expr = EVERY) -> pl.Series:
        """Forecast `rows` by each offer's mean rate over the last `months`.

        An offer without such rows takes the mean of its store's product, of its product, of its
        store's category, of its category, or of everything: the first that there is. Only the
        `chosen` sales are of these rows' series.
        """
        layout, series = self.layout, ["store", "product"]
        category = list(filter(None, [layout.modes["product"]]))
        recent = _last(self.sales, self.calendar, self.calendar.span(months))
        rates = _joined(rows, _means(recent.filter(chosen), layout.ids, layout))
        own = (recent.filter(chosen), self.sales.lazy().filter(chosen))
        for step, keys in enumerate(
            [series, series, ["product"], ["store", *category], category, []]
        ):
            if (lacking := rates.is_null().arg_true()).is_empty():
                break
            if keys is series:
                wanted = rows[series][lacking].unique().lazy()
                means = _means(own[step].join(wanted, series, "semi"), series, layout)
            else:
                if (months, step) not in self._kept:
                    self._kept[months, step] = _means(recent, keys, layout)
                means = self._kept[months, step]
            rates = rates.scatter(lacking, _joined(rows[lacking], means))
        return rows.select(rates * _exposure(layout)).to_series()

    def added(self, rows: pl.DataFrame, chosen: pl.Expr = EVERY) -> pl.DataFrame:
        """Add `mean_12`, and `seasonal_naive`: the offer's rate when that season last came."""
        calendar, layout = self.calendar, self.layout
        season = calendar.numbers() % calendar.season_length
        last = _last(self.sales, calendar, calendar.season_length).filter(chosen)
        means = _means(last.with_columns(season_=season), [*layout.ids, "season_"], layout)
        rates, mean = (
            _joined(rows.with_columns(season_=season), means),
            self.recent_mean(rows, YEAR, chosen),
        )
        return rows.with_columns(
            mean_12=mean, seasonal_naive=pl.coalesce(_exposure(layout) * rates, mean)
        )


def _last(sales: Frame, calendar: Calendar, periods: int) -> pl.LazyFrame:
    before = calendar.date_of(value_of(sales, pl.max("date")), -periods)
    return sales.lazy().filter(pl.col("date") > before)


def _means(sales: Frame, keys: list[str], layout: Layout) -> pl.DataFrame:
    rows, rate = sales.lazy(), _rate(layout).alias("rate_")
    return streamed(rows.group_by(keys).agg(rate) if keys else rows.select(rate))


def _joined(rows: pl.DataFrame, means: pl.DataFrame) -> pl.Series:
    if not (keys := means.columns[:-1]):
        return pl.repeat(means.item(), len(rows), dtype=pl.Float64, eager=True)
    return rows[keys].join(means, keys, "left", maintain_order="left")["rate_"]


def _rate(layout: Layout) -> pl.Expr:
    """The mean rate. It is summed in whole numbers, so that no order of batches changes a bit."""
    whole = (pl.col("units") / _exposure(layout) * RESOLUTION).round().cast(pl.Int128, strict=False)
    return whole.sum().cast(pl.Float64) / RESOLUTION / pl.len()


def _exposure(layout: Layout) -> pl.Expr:
    return pl.col("exposure") if layout.has_exposure else pl.lit(1.0)
