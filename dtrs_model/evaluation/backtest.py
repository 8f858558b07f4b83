"""Forecasts of the past from rolling origins, each from the sales before it alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import streamed, value_of
from dtrs_model.common.workers import thread_pool
from dtrs_model.evaluation.baselines import Baselines
from dtrs_model.forecasting import fitting
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.settings import ForecasterSettings
from dtrs_model.forecasting.tuning import Tuning
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.layout import SERIES
from dtrs_model.panel.sales import Sales

# The later rows that are held and forecast at a time. It bounds memory, and changes no result.
CHUNK_ROWS = 450_000


def history_lengths(
    sales: Sales, horizon: int, origins: int, step: int, tuning: Tuning | None
) -> list[int]:
    """Return how many periods each origin sees, the earliest first."""
    dates = sales.dates
    calendar = sales.calendar
    seen = sorted(len(dates) - horizon - n * step for n in range(origins))
    if not seen or seen[-1] > len(dates) - horizon or seen[0] < 2:
        raise InputError(
            f"{origins} origin(s) with a horizon of {horizon} do not fit into {len(dates)} "
            f"{calendar.period}s. Use fewer origins, a smaller step or a shorter horizon."
        )
    first_origin = dates[seen[0] - 1]
    tuned_until = tuning.calendar.date(tuning.last_period) if tuning else first_origin
    if tuned_until > first_origin:
        raise InputError(
            f"The tuning saw sales up to {calendar.key(tuned_until)}, past the origin "
            f"{calendar.key(first_origin)}. Tune on the {calendar.period}s up to that, or "
            "give no tuning."
        )
    return seen


@dataclass(frozen=True)
class Origin:
    """The sales up to an origin, and the `later` ones that are forecast from it."""

    past: Sales
    later: Sales
    baselines: Baselines

    @classmethod
    def of(
        cls, sales: Sales, settings: ForecasterSettings, seen: int, filled: Sales | None = None
    ) -> "Origin":
        """Cut `sales` after `seen` periods. Several origins may share all of them as `filled`.

        The past is filled with zeros by itself, since later rows tell which items stayed active.
        """
        past = sales.during(sales.dates[:seen]).filled(settings.absent)
        filled = filled or sales.filled(settings.absent)
        later = filled.during(sales.dates[seen : seen + settings.horizon])
        return cls(past, later, Baselines(past.rows, sales.layout, sales.calendar))

    def fit(
        self, settings: ForecasterSettings, resources: fitting.Resources, tuning: Tuning | None
    ) -> FittedForecaster:
        """Fit to the past. No kind of forecast is marked as failed, since this is its test."""
        return replace(fitting.fit(self.past, settings, resources, tuning), outcomes=None)

    def chunks(self) -> list[pl.Expr]:
        """Return a filter for each chunk of whole items, since an item's prices go together."""
        if value_of(self.later.rows, pl.len()) <= CHUNK_ROWS:
            return [pl.lit(True)]
        # A stored panel is in the order of its stores, so a run of them is the quicker to read.
        for mode in SERIES:
            sizes = self.later.counts(mode).sort(mode)
            if (sizes["rows_"] <= CHUNK_ROWS).all():
                break
        # Worked out now, or else every chunk on a worker would do so for itself.
        self.baselines.keep_group_means(YEAR)
        numbered = sizes.with_columns(chunk_=pl.col("rows_").cum_sum() // CHUNK_ROWS)
        ends = (map(pl.lit, chunk[mode][[0, -1]]) for chunk in numbered.partition_by("chunk_"))
        return [pl.col(mode).is_between(first, last) for first, last in ends]

    def answered(
        self,
        fitted: FittedForecaster,
        chunk: pl.Expr,
        levels: list[float],
        threads: int,
        quantiles: Sequence[float] = (),
    ) -> pl.DataFrame:
        """Return one chunk of the later rows, with their forecasts and baselines."""
        rows = streamed(self.later.rows.filter(chunk))
        results = fitted.predict(rows, levels, threads, quantiles)
        rows = rows.hstack(results).with_columns(forecast_kind=fitted.kinds(rows))
        return self.baselines.added(rows, chunk).with_columns(origin=self.past.dates[-1])


def replay(
    sales: Sales,
    settings: ForecasterSettings,
    resources: fitting.Resources,
    lengths: list[int],
    tuning: Tuning | None,
    levels: list[float],
    quantiles: Sequence[float] = (),
) -> Iterator[pl.DataFrame]:
    """Yield in chunks the rows that followed each origin, with their forecasts."""
    filled = sales.filled(settings.absent)
    for length in lengths:
        origin = Origin.of(sales, settings, length, filled)
        fitted = origin.fit(settings, resources, tuning)
        for chunk in origin.chunks():
            with thread_pool(resources.n_jobs) as threads:
                rows = origin.answered(fitted, chunk, levels, threads, quantiles)
            yield rows
