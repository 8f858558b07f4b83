"""Demand: one forecast for each store, product and period, over all promotions."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from functools import partial

import numpy as np
import polars as pl
from scipy.special import ndtri

from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import plain_text
from dtrs_model.decisions.demand.adjusting import adjusted
from dtrs_model.decisions.demand.adjustments import NO_LINES, Line, described, each_line
from dtrs_model.decisions.demand.likes import with_copies
from dtrs_model.decisions.demand.overlay import KEYS, Filter, cells_of, laid_over, last_ahead
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.layout import SERIES
from dtrs_model.uncertainty.levels import SPREAD_LEVEL, bound_names, spread_of

# A lone row that is this likely to happen gives demand its own bounds.
CERTAIN = 0.95
# How far the errors of one product's promotions in a store and period go together.
ALIKE = 0.5
# An adjustment may wait this long for the forecast to reach it. A later date is taken as a slip.
WAITING_MONTHS = 2 * YEAR
NO_DEMAND = pl.DataFrame(
    schema=dict.fromkeys(SERIES, pl.String)
    | {"date": pl.Date, "forecast": pl.Float64, "std": pl.Float64}
)
_FLAGS = "^(cold_start|failed_test)$"
_RESULTS = "^(forecast|q50|(lower|upper)_[0-9.]+)$"


@dataclass
class Demand:
    """Business as usual with a `plan` laid over it, and the forecast's adjustment `lines` applied.

    `regular` names no promotion. `matched` gathers the lines that have met a row. Without a plan,
    `predicted` may hold the usual rows as `predict` answered them, with their `date` and median.
    """

    fitted: FittedForecaster
    plan: pl.DataFrame | None = None
    lines: pl.DataFrame = field(default_factory=NO_LINES.clone)
    regular: str | None = None
    threads: int = 1
    predicted: pl.LazyFrame | None = None
    matched: set[int] = field(default_factory=set)

    @property
    def periods(self) -> int:
        """How many periods it reaches ahead."""
        return last_ahead(self.fitted, self.plan)

    def batches(
        self, levels: list[float], steps: range | None = None, kept: Filter | None = None
    ) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        """Yield the demand of a few periods, and the adjusted rows behind it, for their totals."""
        # Plans and adjustments may bring in new members, which have no codes.
        coded = self.plan is None and self.lines.is_empty() and kept is None
        answer = partial(self._answered, levels=sorted({*levels, SPREAD_LEVEL}))
        for rows in self.answered_rows(answer, kept or (lambda rows: rows), steps, coded):
            yield self._summed(rows, levels)

    def answered_rows(
        self,
        answer: Filter,
        kept: Filter = lambda rows: rows,
        steps: range | None = None,
        coded: bool = False,
    ) -> Iterator[pl.DataFrame]:
        """Yield the `answer` for the rows of a few periods, with the copies that `like` lines add.

        The other arguments are those of `laid_over`.
        """
        fitted = self.fitted
        plan = None if self.plan is None else fitted.with_price_terms(self.plan)
        for tables in laid_over(fitted, plan, self.regular, kept, steps, coded):
            rows = pl.concat(map(answer, tables))
            yield with_copies(fitted, rows, self.lines, plan, self.regular, answer)

    def table(self, levels: list[float]) -> pl.DataFrame:
        if not (parts := [demand for demand, _ in self.batches(levels)]):
            raise InputError("Nothing is on sale within the horizon. Give a longer one, or a plan.")
        return pl.concat(parts)

    def of_items(self, items: pl.DataFrame) -> pl.DataFrame:
        """Return the rows of `table` for some stores' products. There may be none."""

        def of_these(rows: pl.DataFrame) -> pl.DataFrame:
            return rows.join(items, SERIES, "semi", maintain_order="left")

        # An adjustment may copy another item, or share a total out, so then all must be forecast.
        kept = of_these if self.lines.is_empty() else None
        parts = [of_these(table) for table, _ in self.batches([], kept=kept)]
        return pl.concat(parts or [NO_DEMAND])

    def refuse_unmatched(self) -> None:
        """Raise if an adjustment did nothing. Call it once every batch is done."""
        unmatched = self.unmatched()
        if len(unmatched):
            raise InputError(self.about_unmatched(unmatched))

    def unmatched(self) -> pl.DataFrame:
        """Return the lines that did nothing, once every batch is done."""
        fitted = self.fitted
        far = fitted.origin + self.periods + fitted.calendar.span(WAITING_MONTHS)
        slip = (pl.col("first") > fitted.calendar.date(far)).fill_null(False)
        idle = self.lines.filter(~pl.col("line").is_in(list(self.matched)))
        stops = each_line(idle, fitted.calendar, "stop")
        moot = [line.number for line in stops if self._is_gone(line)]
        return self.lines.filter(~pl.col("line").is_in([*self.matched, *moot]) | slip)

    def _is_gone(self, line: Line) -> bool:
        """Whether a line selects items that have sold, which the model has stopped by itself."""
        fitted, items = self.fitted, self.fitted.named(self.fitted.track_record.offers.codes())
        items = items.with_columns(**fitted.labels(items), date=line.last)
        return (
            line.periods[1] >= self._date(1)
            and not items.filter(line.selects(items.columns)).is_empty()
        )

    def about_unmatched(self, lines: pl.DataFrame) -> str:
        first, last = (self.fitted.calendar.key(self._date(n)) for n in (1, None))
        fix = (
            f"Demand runs from {first} to {last}, for the items that are on sale or planned. "
            "Correct their ids and dates, or delete them."
        )
        return described(lines, "match nothing", fix)

    def _date(self, ahead: int | None) -> date:
        fitted = self.fitted
        return fitted.calendar.date(fitted.origin + (ahead or self.periods))

    def _answered(self, rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
        fitted = self.fitted
        bounds = [name for level in levels for name in bound_names(level)]
        if self.predicted is not None and {"q50", *bounds} <= set(self.predicted.collect_schema()):
            own = self.predicted.filter(
                pl.col("date").is_between(rows["date"][0], rows["date"][-1])
            )
            results = own.select("forecast", *bounds, "q50", _FLAGS).collect()
        else:
            results = fitted.predict(rows, levels, self.threads, [0.5])
        table = rows.select(*KEYS, "weight").hstack(results.select(_RESULTS, _FLAGS))
        more = {}
        if fitted.has_exposure:
            more["weeks"] = fitted.with_exposure(rows)["exposure"].cast(pl.Float64)
        if fitted.covariates.prices is not None:
            more["unit_price"] = fitted.prices_of(rows).cast(pl.Float64)
        # Only adjustments and new members need labels.
        if self.plan is not None or len(self.lines):
            more |= fitted.labels(rows)
        return table.with_columns(**more)

    def _summed(self, rows: pl.DataFrame, levels: list[float]) -> tuple[pl.DataFrame, pl.DataFrame]:
        cell, member = cells_of(rows)
        forecast = rows["forecast"].to_numpy()
        own, units = (sum_by(cell, forecast * rows[n].to_numpy()) for n in ("own_weight", "weight"))
        items = rows.select(*KEYS, "^(market|category)$")[member]
        if len(self.lines):
            copied = units
            calendar = self.fitted.calendar
            end = calendar.last_day(self._date(None))
            units, matched = adjusted(items, own, copied, self.lines, calendar, end)
            self.matched |= matched
            factor = np.divide(units, copied, out=np.ones(len(units)), where=copied != 0)
            rows = rows.with_columns(pl.col(_RESULTS) * pl.Series(factor[cell]))
        columns = {"forecast": units, "model_forecast": own}
        columns |= _distribution(
            rows, cell, member, units, levels, self.fitted.model.never_negative
        )
        table = plain_text(items[KEYS]).with_columns(**columns)
        if "unit_price" in rows.columns:
            takings = (rows["forecast"] * rows["weight"] * rows["unit_price"]).to_numpy()
            table = table.with_columns(revenue=pl.Series(sum_by(cell, takings), nan_to_null=True))
        if "failed_test" in rows.columns:
            failed = rows["failed_test"] & (rows["weight"] > 0) & (rows["own_weight"] > 0)
            table = table.with_columns(failed_test=sum_by(cell, failed.to_numpy()) > 0)
        return table, rows


def _distribution(
    rows: pl.DataFrame, cell: Ints, member: Ints, mean: Floats, levels: list[float], floor: bool
) -> dict[str, Floats]:
    """Return the median, bounds and standard deviation of each `cell` of `rows`.

    It sells nothing, or else follows a gamma distribution. Without a `floor` it is normal.
    """
    weight = rows["weight"].to_numpy()
    selling = np.clip(sum_by(cell, weight), 1e-12, 1)
    given, variance = mean / selling, _variance(rows, cell, weight / selling[cell])
    std = np.sqrt(selling * (variance + (1 - selling) * given**2))
    lone = (np.bincount(cell) == 1) & (selling >= CERTAIN)

    def quantile(share: float, own: str) -> Floats:
        within = (share - (1 - selling)) / selling
        score, shape = ndtri(np.clip(within, 1e-9, 1 - 1e-9)), variance / (9 * given**2 + 1e-30)
        # Wilson and Hilferty's cube, which holds while the spread is under about twice the mean.
        shape = np.minimum(shape, 0.5)
        skewed = given * np.maximum(1 - shape + score * np.sqrt(shape), 0) ** 3
        found = (within > 0) * skewed if floor else mean + ndtri(share) * std
        return np.where(lone, rows[own].to_numpy()[member], found)

    columns = {"median": quantile(0.5, "q50")}
    for level, (lower, upper) in zip(levels, map(bound_names, levels), strict=True):
        columns[lower] = np.minimum(quantile(0.5 - level / 200, lower), mean)
        columns[upper] = np.maximum(quantile(0.5 + level / 200, upper), mean)
    return columns | {"std": std}


def _variance(rows: pl.DataFrame, cell: Ints, weight: Floats) -> Floats:
    """Return that of a cell that sells: its rows' errors, and the doubt about which will run."""
    spread = spread_of(*(rows[name].to_numpy() for name in bound_names(SPREAD_LEVEL)))
    errors = ALIKE * sum_by(cell, weight * spread) ** 2
    errors += (1 - ALIKE) * sum_by(cell, weight * spread**2)
    weeks = rows["weeks"].to_numpy() if "weeks" in rows.columns else 1.0
    rate, time = rows["forecast"].to_numpy() / weeks, weight * weeks
    total = sum_by(cell, time) + 1e-30
    apart = (rate - (sum_by(cell, time * rate) / total)[cell]) ** 2
    return errors + total * sum_by(cell, time * apart * (weight < 1)) / np.maximum(
        sum_by(cell, weight), 1
    )
