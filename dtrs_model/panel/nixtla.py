"""Frames of `unique_id`, `ds` and `y`, as statsforecast and utilsforecast have them."""

import re
from dataclasses import dataclass
from typing import Any

import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import column_names, is_pandas, to_lazy, value_of
from dtrs_model.panel.midnights import next_days, why_next_day
from dtrs_model.storage.schema import stored

OURS = {"unique_id": "product", "ds": "date", "y": "units"}
THEIRS = {ours: theirs for theirs, ours in OURS.items()} | {"origin": "cutoff"}
ONE_STORE = "all"
# utilsforecast takes any further column for a model's forecast.
NO_FORECASTS = (
    *("cold_start", "unseen_group", "unusual_price", "failed_test", "forecast_kind"),
    *("weight", "exposure", "horizon", "abc"),
)


def is_nixtla(table: Any) -> bool:
    """Whether `table` has `unique_id` and `ds` in the place of `product` and `date`."""
    if not (is_pandas(table) or isinstance(table, pl.DataFrame | pl.LazyFrame)):
        return False
    names = set(column_names(table))
    return {"unique_id", "ds"} <= names and names.isdisjoint(["product", "date"])


def in_our_names(table: Any) -> Any:
    """Make each series a product, of one store unless there is a `store`. Pass other tables on."""
    if not is_nixtla(table):
        return table
    names = column_names(table)
    if "y" in names and "units" in names:
        raise InputError("The table has both y and units. Drop the one that is not the sales.")
    renamed = {name: OURS.get(name) or _our_bound(name) for name in names}
    store = {} if "store" in names else {"store": ONE_STORE}
    if is_pandas(table):
        return table.rename(columns=renamed).assign(**store)
    return table.rename(renamed).with_columns(**{n: pl.lit(value) for n, value in store.items()})


def _our_bound(name: Any) -> Any:
    """Rename `forecast-lo-80` to `lower_80`. Other names stay."""
    match = re.fullmatch(r"forecast-(lo|hi)-([\d.]+)", str(name))
    return f"{'lower' if match[1] == 'lo' else 'upper'}_{match[2]}" if match else name


def as_models(results: pl.DataFrame) -> pl.DataFrame:
    """Keep what utilsforecast can score, with `lower_80` as `forecast-lo-80`."""
    kept = results.drop(NO_FORECASTS, strict=False)
    for ours, theirs in (("lower", "lo"), ("upper", "hi")):
        bounds = kept.select(f"^{ours}_[0-9.]+$").columns
        kept = kept.rename({n: n.replace(f"{ours}_", f"forecast-{theirs}-") for n in bounds})
    return kept


@stored("nixtla_frame", "has_store", "whole_ids", "time_unit", "time_zone", "month_ends")
@dataclass(frozen=True)
class NixtlaFrame:
    """How the sales were written, so that the results join with them.

    Attributes:
        has_store: Whether they had a `store` column too.
        whole_ids: Whether `unique_id` held integers.
        time_unit: That of `ds`, or None if it held dates, or "text".
        time_zone: That of `ds`.
        month_ends: Whether months were dated by their last day.
    """

    has_store: bool
    whole_ids: bool
    time_unit: Any
    time_zone: str | None
    month_ends: bool

    @classmethod
    def of(cls, sales: Any, period: str) -> "NixtlaFrame | None":
        """Note how `sales` are written, or return None if they have the standard columns."""
        if not is_nixtla(sales):
            return None
        rows = to_lazy(sales, list(OURS))
        ids, times, _ = rows.collect_schema().dtypes()
        if times.is_numeric():
            raise InputError("ds holds numbers. Give dates, which the seasons and holidays need.")
        day = pl.col("ds").dt.date() if times.is_temporal() else None
        if why_next_day(rows.select("ds")):
            day = next_days(pl.col("ds"))
        ends = day is not None and value_of(rows, (day == day.dt.month_end()).all())
        return cls(
            has_store="store" in column_names(sales),
            whole_ids=ids.is_integer(),
            time_unit=getattr(times, "time_unit", "text" if day is None else None),
            time_zone=getattr(times, "time_zone", None),
            month_ends=period == "month" and ends,
        )

    def restored(self, table: pl.DataFrame) -> pl.DataFrame:
        """Return one of our tables under the names, and in the types, of the sales."""
        for name in {"date", "origin"} & set(table.columns):
            table = table.with_columns(self._dated(pl.col(name)))
        if self.whole_ids and "product" in table.columns:
            whole = table["product"].cast(pl.Int64, strict=False)
            table = table if whole.has_nulls() else table.with_columns(whole)
        table = table if self.has_store else table.drop("store", strict=False)
        if {"product", "date", "forecast"} <= set(table.columns):
            table = as_models(table)
        return table.rename(THEIRS, strict=False)

    def _dated(self, day: pl.Expr) -> pl.Expr:
        day = day.dt.month_end() if self.month_ends else day
        if self.time_unit in (None, "text"):
            return day.cast(pl.String) if self.time_unit else day
        return day.cast(pl.Datetime(self.time_unit)).dt.replace_time_zone(self.time_zone)
