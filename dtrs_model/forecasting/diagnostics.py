"""Signs that a driver or a planned price will mislead the model."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Bools, sum_by
from dtrs_model.features.encoding import Encoding
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES

# A leak is named where at least this many zeros were due, and under this share of them came.
LEAST_ZEROS, LEAK_SHARE = 30, 0.02
# A driver that all but follows the units themselves has this correlation with them in a series.
LEAK_CORRELATION = 0.97
LARGEST_LIFT = 3.0


def leaks(history: History, drivers: tuple[str, ...]) -> Iterator[str]:
    """Name the drivers that seem to have been set after the sales were known."""
    if not drivers:
        return
    series, zero = Grouping.of(history.codes, SERIES)[1], history.units <= 0
    rows = sum_by(series)
    zeros, mean = (sum_by(series, each) / rows for each in (zero, history.units))
    for name in drivers:
        values = np.nan_to_num(history.covariates[name])
        if zero.any() and (on := values > 0).any():
            # A true lift leaves fewer zeros too, as it would for counts of a higher mean.
            lift = history.units[on].sum() / (mean[series[on]].sum() + 1e-9)
            due = sum_by(series[on], count=len(rows)) @ zeros ** np.clip(lift, 1, LARGEST_LIFT)
            if due >= LEAST_ZEROS and (found := np.sum(on & zero)) < LEAK_SHARE * due:
                yield _leak(
                    name,
                    f"of the rows where it is set, {found:,} sold nothing, and {due:,.0f} should",
                )
                continue
        if values.dtype.kind == "f" and len(np.unique(values[:10_000])) > 5:
            x, y = values - (sum_by(series, values) / rows)[series], history.units - mean[series]
            if x @ y > LEAK_CORRELATION * np.sqrt((x @ x) * (y @ y)):
                yield _leak(name, "it moves almost exactly with the units")


def _leak(name: str, sign: str) -> str:
    return (
        f"Warning: the driver {name} may give away the answer: {sign}. If it is not known ahead, "
        "tests will flatter the forecast. Leave it out."
    )


def unusual_prices(encoding: Encoding, plan: pl.DataFrame) -> Bools | None:
    """Tell which planned prices lie far outside those seen, if the plan and model have prices."""
    covariates = encoding.covariates
    if covariates.prices is None or "price" not in plan.columns:
        return None
    rows = Rows.encode(plan, encoding.modes, encoding.calendar)
    return covariates.prices.unusual(rows, covariates.given(plan.select("price"))["price"])


def plan_doubts(encoding: Encoding, plan: pl.DataFrame, origin: int) -> Iterator[str]:
    """Say which of a plan's dates, prices and drivers cannot be taken as they stand.

    `origin` is the number of the last period of the sales.
    """
    calendar, covariates = encoding.calendar, encoding.covariates
    if past := plan.select((calendar.numbers() <= origin).sum()).item():
        yield (
            f"{past:,} planned row(s) lie in {calendar.period}s that the model was trained on, up "
            f"to {calendar.key(calendar.date(origin))}. They are not part of demand, and their "
            "forecasts are not what would have been said at the time. For that, use a backtest."
        )
    given = covariates.given(plan)
    if (unusual := unusual_prices(encoding, plan)) is not None and unusual.any():
        product, price = plan.filter(unusual).select("product", "price").row(0)
        yield (
            f"Warning: {unusual.sum():,} planned price(s) lie far outside those that their product "
            f"has had, such as {price:g} for {product}. Their effect is a guess, and is limited."
        )
    for name in filter(given.__contains__, covariates.price_columns):
        if count := (plan[name].cast(pl.Float64) <= 0).sum():
            yield f"{count:,} planned row(s) have a {name} of zero or less, and get the usual one."
    for name in (name for name in given if covariates.levels.get(name)):
        if len(new := plan[name].filter(given[name] == UNSEEN)):
            yield (
                f"{len(new):,} planned row(s) have a {name} that the sales never had, such as "
                f"{new[0]!r}, and get the usual one."
            )
