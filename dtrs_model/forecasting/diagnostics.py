"""Signs that a driver or a planned price will mislead the model."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Bools, Floats, sum_by
from dtrs_model.features.encoding import Encoding
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES

# A leak is a driver that was set after the sales were known. Its thresholds only bring a warning,
# and were set by judgement, to be far beyond what an honest driver does.
# One sign: rows with the driver were expected to have this many zeros, and had under this share.
LEAST_EXPECTED_ZEROS = 30
MOST_ZERO_SHARE = 0.02
# The lift that is allowed for in that. A leak inflates its own lift, and would else excuse itself.
LARGEST_LIFT = 3.0
# The other sign: within items, the driver has this correlation with the units.
LEAK_CORRELATION = 0.97


def leaks(history: History, drivers: tuple[str, ...]) -> Iterator[str]:
    """Name the drivers that seem to have been set after the sales were known."""
    if not drivers:
        return
    _, item = Grouping.of(history.codes, SERIES)
    rows = sum_by(item)

    def item_mean(values: np.ndarray) -> Floats:
        return sum_by(item, values) / rows

    is_zero = history.units <= 0
    zero_share = item_mean(is_zero)
    mean_units = item_mean(history.units)
    for name in drivers:
        values = np.nan_to_num(history.covariates[name])
        is_set = values > 0
        if is_zero.any() and is_set.any():
            # A true lift leaves fewer zeros too: for Poisson counts, P(0) becomes P(0)^lift.
            lift = history.units[is_set].sum() / (mean_units[item[is_set]].sum() + 1e-9)
            zero_chance = zero_share ** np.clip(lift, 1, LARGEST_LIFT)
            expected = sum_by(item[is_set], count=len(rows)) @ zero_chance
            zeros = np.sum(is_set & is_zero)
            if expected >= LEAST_EXPECTED_ZEROS and zeros < MOST_ZERO_SHARE * expected:
                sign = f"{zeros:,} sold nothing, and {expected:,.0f} should"
                yield _leak(name, f"of the rows where it is set, {sign}")
                continue
        # A flag for a large deal may well follow the units closely. Only a measure is suspect.
        is_measure = values.dtype.kind == "f" and len(np.unique(values[:10_000])) > 5
        if is_measure:
            x = values - item_mean(values)[item]
            y = history.units - mean_units[item]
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


def plan_notices(encoding: Encoding, plan: pl.DataFrame, origin: int) -> Iterator[str]:
    """Say which of a plan's dates, prices and drivers cannot be taken as they stand.

    `origin` is the number of the last period of the sales.
    """
    calendar = encoding.calendar
    covariates = encoding.covariates
    past = plan.select((calendar.numbers() <= origin).sum()).item()
    if past:
        yield (
            f"{past:,} planned row(s) lie in {calendar.period}s that the model was trained on, up "
            f"to {calendar.key(calendar.date(origin))}. They are not part of demand, and their "
            "forecasts are not what would have been said at the time. For that, use a backtest."
        )
    if "exposure" in plan.columns and not encoding.layout.has_exposure:
        yield f"The sales have no exposure, so each planned row runs for a whole {calendar.period}."
    for attributes in covariates.attributes:
        mode = attributes.mode
        values = attributes.values_of(plan.filter(encoding.mode(mode).encode(plan)[0] == UNSEEN))
        bare = values.filter(pl.all_horizontal(pl.exclude(mode).is_null()))[mode].unique().sort()
        if len(bare):
            yield (
                f"{len(bare):,} new {mode}(s), such as {bare[0]}, have no "
                f"{' or '.join(attributes.values)}, and are forecast without. Add that to the plan."
            )
    given = covariates.given(plan)
    unusual = unusual_prices(encoding, plan)
    if unusual is not None and unusual.any():
        product, price = plan.filter(unusual).select("product", "price").row(0)
        yield (
            f"Warning: {unusual.sum():,} planned price(s) lie far outside those that their product "
            f"has had, such as {price:g} for {product}. Their effect is a guess, and is limited."
        )
    for name in filter(given.__contains__, covariates.price_columns):
        if count := (plan[name].cast(pl.Float64) <= 0).sum():
            yield f"{count:,} planned row(s) have a {name} of zero or less, and get the usual one."
    for name in (name for name in given if covariates.levels.get(name)):
        new = plan[name].filter(given[name] == UNSEEN)
        if len(new):
            yield (
                f"{len(new):,} planned row(s) have a {name} that the sales never had, such as "
                f"{new[0]!r}, and get the usual one."
            )
