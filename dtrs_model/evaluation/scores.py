"""Errors of forecasts against actual sales.

With e = forecast - units over n rows:

    RMSE = sqrt(sum(e^2) / n)          WAPE = sum(|e|) / sum(|units|)
    MAE  = sum(|e|) / n                bias = sum(e) / sum(|units|)

Coverage is the share of rows whose units lie within their bounds. Each is a ratio of sums, so a
large table is scored in parts: `error_sums` of each, and then `scores_of` them all.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import cast, get_args

import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import (
    DataFrame,
    Table,
    column_names,
    is_pandas,
    text_of,
    to_polars,
)
from dtrs_model.common.warn import warn
from dtrs_model.evaluation import chance
from dtrs_model.evaluation.abc_classes import with_abc
from dtrs_model.evaluation.against import OwnForecasts
from dtrs_model.evaluation.baselines import BASELINES, MEANS
from dtrs_model.evaluation.methods import (
    MODEL,
    hit_levels,
    hit_names,
    methods_in,
    renamed,
    with_hits,
)
from dtrs_model.forecasting.search import Competitor
from dtrs_model.panel.calendar import PERIODS, Calendar, Period
from dtrs_model.panel.frequency import PERIOD_OF, Frequency
from dtrs_model.panel.layout import SERIES
from dtrs_model.panel.nixtla import THEIRS, in_our_names, is_nixtla
from dtrs_model.panel.sales import days_of

# The methods that dtrs itself sets beside the model.
OUR_METHODS = tuple(dict.fromkeys([*BASELINES, *MEANS, *get_args(Competitor)]))
_UNITS = pl.col("units").cast(pl.Float64)


def score(
    rows: Table,
    period: Period = "month",
    *,
    by: Iterable[str] | None = None,
    against: DataFrame | None = None,
) -> Table:
    """Score forecasts against what sold, beside simple rules and any forecasts of your own.

    Args:
        rows: What `Forecaster.backtest` returns, or any pandas or Polars table with `units` and
            `forecast`. Each further column of numbers after `forecast` is scored as a method too.
        period: The periods of the default grouping: `month`, `week` or `day`.
        by: Columns to group by, each in its turn, such as `horizon`, `store`, `category`, `abc` and
            `origin`. By default: the period, the category and the history, as far as known.
        against: Your own past forecasts: `store`, `product`, `date`, `forecast`, and `origin` if
            they were made more than one period ahead. `unique_id`, `ds`, `cutoff` and a column for
            each model do as well. The rows are then summed by item and period, and only those that
            both tables have are scored. A warning counts any others.

    Returns:
        A row for each `grouping`, `key` and `method`: the `model`, each baseline, and `yours`. It
        has the number of `rows`, their `rmse` and their `mae`. `wape` is the absolute errors, and
        `bias` the forecasts less the units, each as a share of the units sold. For each interval,
        such as 80%, `coverage_80` is the share of rows that it held.

        With `by` or `against`, `gain` is a method's WAPE less the model's, between `gain_lower_95`
        and `gain_upper_95`. It is `beyond_chance` if its `p_value` is under 0.05. That takes at
        least two origins a horizon apart, and is otherwise empty.

    Raises:
        InputError: If `units`, `forecast` or a column of `by` is missing, or if `against` repeats a
            row or matches none.

    Example:
        >>> import polars as pl
        >>> from dtrs_model import score
        >>> rows = pl.DataFrame({"units": [10, 30], "forecast": [14, 28], "mine": [20, 20]})
        >>> score(rows).select("method", "mae", "wape", "bias").rows()
        [('model', 3.0, 0.15, 0.05), ('mine', 10.0, 0.5, 0.0)]
    """
    if period not in PERIODS:
        raise InputError(f"period is {period!r}; use one of {PERIODS}.")
    if isinstance(by, str):
        by = [by]
    names = None if by is None else list(dict.fromkeys(by))
    ours = in_our_names(rows)
    table = to_polars(ours, ["units", "forecast"], column_names(ours))[column_names(ours)]
    if is_nixtla(rows):
        table = table.rename({"cutoff": "origin"}, strict=False)
        in_ours = {theirs: name for name, theirs in THEIRS.items()}
        names = names and [in_ours.get(name, name) for name in names]

    contest = Contest.of(table, names or [])
    if names is None and against is None:
        scores = scores_of([contest.sums(_usual_keys(table.columns, period))])
    else:
        if table.is_empty():
            raise InputError("There are no rows to score.")
        contest = contest.with_times(period).with_columns_for(names or [])
        if against is not None:
            own = OwnForecasts.read(against, contest.calendar(period), contest.rows.columns)
            contest, notices = contest.by_item(names or []).against(own)
            for notice in notices:
                warn(notice)
        keys = _usual_keys(contest.rows.columns, period) if names is None else keys_for(names)
        scores = contest.scores(keys)
    return cast(Table, scores.to_pandas() if is_pandas(rows) else scores)


@dataclass(frozen=True)
class Contest:
    """Rows with their `units`, and a column for each of `methods`. The first is `forecast`.

    In the place of bounds they have the counts of `with_hits`.
    """

    rows: pl.DataFrame
    methods: list[str]

    @classmethod
    def of(cls, rows: pl.DataFrame, labels: Sequence[str] = ()) -> "Contest":
        """Find the methods in `rows`. Columns of `labels` are none."""
        if not all(rows.schema[name].is_numeric() for name in ("units", "forecast")):
            raise InputError("units and forecast must hold numbers. Convert them.")
        others = methods_in(rows, list(labels), OUR_METHODS)
        if MODEL in others:
            rows = renamed(rows, MODEL, f"your {MODEL}")
            others[others.index(MODEL)] = f"your {MODEL}"
        methods = ["forecast", *others]
        rows = rows.with_columns(pl.col(methods).cast(pl.Float64))
        # pandas has no other way to leave a figure out.
        rows = rows.with_columns(pl.col("units", *others).fill_nan(None))
        return cls(with_hits(rows, methods), methods)

    def calendar(self, period: Period) -> Calendar:
        """Tell the periods from the gaps between dates and origins, or else take `period`."""
        if "date" not in self.rows.columns:
            raise InputError("The rows have no date to match your forecasts by. Add it.")
        days = pl.concat(self.rows.select("^(date|origin)$").get_columns()).unique().sort()
        if len(days) > 1:
            nearest = days.diff().arg_min() or 1
            period = PERIOD_OF[Frequency.detect(days[nearest - 1 : nearest + 1]).grain]
        weekday = days[0].weekday() if period == "week" else 0
        return Calendar(period, weekday, weekday)

    def with_times(self, period: Period) -> "Contest":
        """Read ids as text and dates as periods, and add the `horizon` where there are origins."""
        rows = self.rows
        dates = [name for name in ("date", "origin") if name in rows.columns]
        rows = rows.with_columns(
            *(text_of(mode, rows.schema[mode]) for mode in SERIES if mode in rows.columns),
            *(days_of(rows.lazy(), name) for name in dates),
        )
        if "date" in dates:
            calendar = replace(self, rows=rows).calendar(period)
            rows = rows.with_columns(calendar.dates(pl.col(name)).alias(name) for name in dates)
            if "origin" in dates:
                rows = rows.with_columns(
                    horizon=calendar.numbers() - calendar.numbers(pl.col("origin"))
                )
        return replace(self, rows=rows)

    def with_columns_for(self, names: list[str]) -> "Contest":
        """Refuse `names` that are no columns, unless that is `abc` and it can be told.

        Under Nixtla's names a backtest has no `abc`, which utilsforecast would take for a model.
        But its `mean_12` ranks the items by their sales before the origin.
        """
        rows = self.rows
        if "abc" in set(names) - set(rows.columns) and {"mean_12", "origin"} <= set(rows.columns):
            rows = pl.concat(
                with_abc(some, some.group_by(SERIES).agg(volume=pl.mean("mean_12")))
                for some in rows.partition_by("origin")
            )
        if missing := [name for name in names if name not in rows.columns]:
            labels = rows.select(pl.col(pl.String, pl.Date), "^horizon$").columns
            raise InputError(f"The rows have no {missing} to score by. Use any of {labels}.")
        return replace(self, rows=rows)

    def by_item(self, labels: Sequence[str] = ()) -> "Contest":
        """Sum an item's rows of one period and origin, such as those of its promotions.

        Their `labels` are kept, and must not differ.
        """
        rows = self.rows
        keys = [name for name in (*SERIES, "date", "origin") if name in rows.columns]
        usual = [name for name in ("category", "horizon") if name in rows.columns]
        kept = [name for name in dict.fromkeys([*usual, *labels]) if name not in keys]
        for name in set(labels) & set(kept):
            if rows.n_unique([*keys, name]) > rows.n_unique(keys):
                raise InputError(
                    f"Your forecasts are for whole items, which have several values of {name} in "
                    "a period. Score by another column."
                )
        hits = [
            name
            for method in self.methods
            for level in hit_levels(method, rows.columns)
            for name in hit_names(method, level)
        ]
        # A sum with an unknown part is unknown, and so is not scored.
        sums = [
            pl.when(pl.count(name) == pl.len()).then(pl.sum(name))
            for name in ("units", *self.methods)
        ]
        items = rows.group_by(keys, maintain_order=True)
        return replace(self, rows=items.agg(pl.col(hits).sum(), *sums, pl.col(kept).first()))

    def against(self, own: OwnForecasts) -> tuple["Contest", list[str]]:
        """Keep the rows that a user has forecast too, add those forecasts, and return notices."""
        rows, notices = own.beside(self.rows)
        return Contest(with_hits(rows, own.methods), [*self.methods, *own.methods]), notices

    def sums(self, keys: dict[str, pl.Expr]) -> pl.DataFrame:
        """Return the sums behind the scores, for each method and each combination of `keys`."""
        # The keys are named apart from the figures, since a user's column may have any name.
        groups = self.rows.lazy().group_by(
            **{f"by {name}": key for name, key in keys.items()}, maintain_order=True
        )
        sums = [
            groups.agg(**_hit_sums(method, self.rows.columns), **_point_sums(method)).with_columns(
                method=pl.lit(MODEL if method == "forecast" else method)
            )
            for method in self.methods
        ]
        # The streaming engine adds its batches in whichever order they finish.
        table = pl.concat(sums, how="diagonal").collect(engine="in-memory")
        return table.with_columns(pl.selectors.integer().cast(pl.Int64))

    def scores(self, keys: dict[str, pl.Expr]) -> pl.DataFrame:
        """Return the scores by each of `keys`, with the model's gain over each other method."""
        rows = self.rows
        block = pl.lit(0)
        if "date" in rows.columns:
            horizon = rows.select(pl.max("horizon")).item() if "origin" in rows.columns else 1
            block = pl.lit(chance.time_blocks(rows["date"], max(horizon, 1)))
        tables = []
        for name, key in keys.items():
            scores = scores_of([self.sums({name: key})])
            keyed = rows.with_columns(key=key.cast(pl.String), block=block)
            gains = [
                chance.gains(keyed, method).with_columns(method=pl.lit(method))
                for method in self.methods[1:]
            ]
            if gains:
                scores = scores.join(
                    pl.concat(gains),
                    ["key", "method"],
                    "left",
                    nulls_equal=True,
                    maintain_order="left",
                )
            tables.append(scores)
        return pl.concat(tables)


def error_sums(rows: pl.DataFrame, period: Period) -> pl.DataFrame:
    """Return the sums behind `score(rows, period)`, for a part of a large table."""
    return Contest.of(rows).sums(_usual_keys(rows.columns, period))


def keys_for(names: Iterable[str]) -> dict[str, pl.Expr]:
    """Return the key of all rows, and then that of each column of `names`."""
    return {"all": pl.repeat("all", pl.len())} | {name: pl.col(name) for name in names}


def _usual_keys(columns: list[str], period: Period) -> dict[str, pl.Expr]:
    keys = keys_for([])
    if "date" in columns:
        keys[period] = pl.col("date").cast(pl.String).str.head(len(Calendar(period).key(date.max)))
    if "category" in columns:
        keys["category"] = pl.col("category").cast(pl.String)
    if "cold_start" in columns:
        keys["history"] = pl.when("cold_start").then(pl.lit("cold")).otherwise(pl.lit("warm"))
    return keys


def _point_sums(method: str) -> dict[str, pl.Expr]:
    """A method is scored on the rows that it has forecast."""
    error = pl.col(method) - _UNITS
    return {
        "rows": error.count(),
        "volume": _UNITS.abs().filter(error.is_not_null()).sum(),
        "error": error.sum(),
        "size": error.abs().sum(),
        "square": (error**2).sum(),
    }


def _hit_sums(method: str, columns: list[str]) -> dict[str, pl.Expr]:
    """Count the rows that lie within each interval, and those that have one."""
    sums = {}
    for level in hit_levels(method, columns):
        inside, bounded = hit_names(method, level)
        sums[f"coverage_{level}"] = pl.sum(inside)
        sums[f"bounded_{level}"] = pl.sum(bounded)
    return sums


def scores_of(parts: list[pl.DataFrame]) -> pl.DataFrame:
    """Turn the `error_sums` of separate rows into the table of `score`."""
    sums = pl.concat(parts)
    levels = [name.removeprefix("bounded_") for name in sums.columns if name.startswith("bounded_")]

    def share(part: str, whole: str) -> pl.Expr:
        return pl.when(pl.sum(whole) > 0).then(pl.sum(part) / pl.sum(whole))

    measures = {
        "rows": pl.sum("rows"),
        "rmse": share("square", "rows").sqrt(),
        "mae": share("size", "rows"),
        "wape": share("size", "volume"),
        "bias": share("error", "volume"),
        **{f"coverage_{n}": share(f"coverage_{n}", f"bounded_{n}") for n in levels},
    }
    return pl.concat(
        sums.group_by(
            grouping=pl.lit(name.removeprefix("by ")),
            key=name,
            method="method",
            maintain_order=True,
        )
        .agg(**measures)
        .sort("key", maintain_order=True)
        .cast({"key": pl.String})
        for name in sums.columns
        if name.startswith("by ")
    )
