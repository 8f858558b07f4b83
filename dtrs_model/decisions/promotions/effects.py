"""What prices, drivers and holidays go with in past sales. These are associations.

The model's effects are on log units, so an effect e is a lift of exp(e) - 1. Within the cuts that
were seen, and at a product's usual regular price, that of a price is

    e(c) = b1 c + b2 min(c, 0) + b3 min(c, 0)^2,   where c = log(price / regular price).

This bends, so the elasticity is taken over a cut of 10%: e(c) / c = b1 + b2 + b3 c at c = log(0.9).
Where products have rivals, e is the effect on appeal, and a product's units keep only a share of it
(`Rivals.kept`). The figures here are of units, with the other products' deals as usual.
Bounds are normal, from the coefficients' posterior covariance.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl

from dtrs_model.auto.parts.drivers import Driver, Events, Slopes
from dtrs_model.auto.parts.holiday_windows import HolidayWindows
from dtrs_model.auto.parts.part import parts_of_type
from dtrs_model.auto.parts.rivals import Rivals
from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.features.holidays import ANY_HOLIDAY, HOLIDAY
from dtrs_model.features.prices import CUT, CUT_BEFORE, LEVEL
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.grouping import UNSEEN, look_up
from dtrs_model.panel.history import Rows
from dtrs_model.uncertainty.levels import z_value

# The prices at which effects are reported, as shares of the regular one: a small cut, and a
# typical deal for the dip that follows it. They change no forecast.
PRICE_SHARE = 0.9
DEAL_SHARE = 0.8
# The same for a rise in all regular prices of a category.
LEVEL_RISE = 0.1
# An estimate rests on a group's own prices if they leave less than this share of the variance that
# it would have without them. At a half, they tell more than all that is borrowed.
MOST_VARIANCE_LEFT = 0.5
Z_SCORES = {"lower_95": -z_value(95), "upper_95": z_value(95)}
_EFFECT_SCHEMA = {
    "driver": pl.String,
    "value": pl.String,
    "effect": pl.Float64,
    "variance": pl.Float64,
}


def elasticities(fitted: FittedForecaster) -> pl.DataFrame:
    """Return the price elasticity of all sales, each category and each product."""
    prices = fitted.covariates.prices
    assert prices is not None
    mode = fitted.mode("product")
    products = np.arange(len(mode.members))
    # A product that ended before an update's window has no prices.
    changes = look_up(prices.changes, products)
    lowest, highest = (
        pl.Series(values, dtype=pl.Float64, nan_to_null=True).round_sig_figs(6)
        for values in np.exp(look_up(prices.range, products))
    )

    def table(grouping: str, keys: tuple[str, ...], group: Ints, **codes: Ints) -> pl.DataFrame:
        mean, variance, prior_variance = _posterior(fitted, grouping, group, len(keys), codes)
        group_changes = sum_by(group, changes, len(keys)).astype(np.int64)
        # All sales together have nothing to borrow from.
        is_own = (variance < MOST_VARIANCE_LEFT * prior_variance) | (grouping == "all")
        basis = np.where(is_own, "its own prices", "partly borrowed")
        return pl.DataFrame({"key": keys, "elasticity": mean}).select(
            pl.lit(grouping).alias("grouping"),
            pl.all(),
            **{name: mean + z * np.sqrt(variance) for name, z in Z_SCORES.items()},
            price_changes=group_changes,
            basis=np.where(group_changes > 0, basis, "borrowed"),
        )

    tables = [table("all", ("all",), np.zeros_like(products))]
    if mode.label:
        categories = np.arange(len(mode.groups))
        tables.append(table("category", mode.groups, mode.group_of, category=categories))
    by_product = table("product", mode.members, products, category=mode.group_of, product=products)
    tables.append(by_product.with_columns(lowest_price=lowest, highest_price=highest))
    return pl.concat(tables, how="diagonal")


def _posterior(
    fitted: FittedForecaster, grouping: str, group: Ints, count: int, codes: dict[str, Ints]
) -> tuple[Floats, Floats, Floats]:
    """Return (count,) each group's elasticity, its variance, and that of an unseen such group.

    Args:
        fitted: A forecaster with prices.
        grouping: `all`, `category` or `product`.
        group: (products,) the group of each.
        count: The number of groups.
        codes: Each group's `category` and `product`, as far as it has one.
    """
    slopes = [part for block in fitted.model.drivers for part in block if part.covariate == CUT]
    blocks = fitted.model.blocks
    unseen = np.full(count, UNSEEN)
    tiers = tuple(codes)
    codes = dict.fromkeys(("store", "product", "category"), unseen) | codes
    if blocks and grouping == "product":
        codes["product"] = blocks.place
    contrast = np.array([[1, 1, np.log(PRICE_SHARE)]]).repeat(count, axis=0)
    mean, variance, prior_variance = np.zeros((3, count))
    for number, slope in enumerate(slopes):
        assert isinstance(slope, Slopes)
        share = _kept(fitted, number, group, count)
        if blocks:
            # A block speaks for a group by its share of the group's products.
            sizes = np.maximum(sum_by(group, count=count), 1)
            share *= sum_by(group, blocks.block == number, count) / sizes
        mean += share * np.einsum("ij,ij->i", contrast, slope.coefficients(codes))
        variance += share**2 * slope.variance(contrast, codes, tiers)
        prior_variance += share**2 * slope.variance(contrast, codes | {grouping: unseen}, tiers)
    return mean, variance, prior_variance


def _kept(fitted: FittedForecaster, block: int, group: Ints, count: int) -> Floats:
    """Return (count,) the mean of `Rivals.kept` over each group's products in one `block`."""
    blocks = fitted.model.blocks
    for rivals in parts_of_type(Rivals, fitted.model.drivers[block]):
        if CUT in (deal.covariate for deal in rivals.deals):
            kept = look_up(rivals.kept, blocks.place if blocks else np.arange(len(group)))
            in_block = blocks.block == block if blocks else np.ones(len(group), bool)
            totals = sum_by(group, kept * in_block, count)
            return totals / np.maximum(sum_by(group, in_block, count), 1)
    return np.ones(count)


def _typical_kept(block: list[Driver], part: Slopes) -> float:
    """Return the share of a `part`'s effect that a typical product's units keep."""
    for rivals in parts_of_type(Rivals, block):
        if part.key in (deal.key for deal in rivals.deals):
            return float(rivals.kept[-1])
    return 1.0


def driver_effects(fitted: FittedForecaster) -> pl.DataFrame:
    """Return the `lift` that each `value` of each `driver` goes with, for a typical product."""
    effects: list[tuple[str | float | None, ...]] = []
    parts = [(block, part) for block in fitted.model.drivers for part in block]
    for block, part in parts:
        if isinstance(part, Events):
            for value, effect in _event_effects(fitted, part):
                effects.append((part.name, value, effect, None))
        elif isinstance(part, HolidayWindows):
            effects += [(part.name, *effect, None) for effect in part.overall_effects()]
        elif isinstance(part, Slopes):
            overall = part.tiers[0]
            assert overall.covariance is not None
            for value, columns in _contrasts(fitted, part):
                contrast = columns * _typical_kept(block, part)
                effect = float(contrast @ overall.mean[0])
                variance = float(contrast @ overall.covariance[0] @ contrast)
                effects.append((part.name, value, effect, variance))
    of_holidays = {part.name for _, part in parts if part.covariate == HOLIDAY}
    if fitted.covariates.holidays and not any(row[0] in of_holidays for row in effects):
        effects.append(("holidays", "none has a clear effect on all sales", 0.0, None))
    # A large panel has an independent estimate from each block.
    means = (
        pl.DataFrame(effects, _EFFECT_SCHEMA, orient="row")
        .group_by("driver", "value", maintain_order=True)
        .agg(pl.mean("effect"), error=(pl.mean("variance") / pl.len()).sqrt())
    )
    logs = {"lift": pl.col("effect")}
    logs |= {name: pl.col("effect") + z * pl.col("error") for name, z in Z_SCORES.items()}
    return means.select("driver", "value", **{name: log.exp() - 1 for name, log in logs.items()})


def _contrasts(fitted: FittedForecaster, part: Slopes) -> Iterator[tuple[str, Floats]]:
    """Yield the changes of a driver to report, each as text and as a row of its regressors."""
    regressor = part.regressor
    levels = fitted.covariates.levels.get(part.covariate)
    if part.covariate == CUT:
        cut = np.log(PRICE_SHARE)
        yield f"{1 - PRICE_SHARE:.0%} off", np.array([cut, cut, cut**2])
    elif part.covariate == CUT_BEFORE:
        period = fitted.calendar.period
        yield f"the {period} after {1 - DEAL_SHARE:.0%} off", np.log([DEAL_SHARE])
    elif part.covariate == LEVEL:
        yield f"all prices {LEVEL_RISE:.0%} higher", np.log1p([LEVEL_RISE])
    elif levels:
        for level, contrast in zip(levels[1:], np.eye(regressor.levels), strict=False):
            yield f"{level or 'empty'} against {levels[0] or 'empty'}", contrast
    elif regressor.limits == (0, 1):
        yield "1 against 0", np.ones(1)
    else:
        # A round step that is small beside the driver's scale.
        step = 10 ** np.floor(np.log10(regressor.scale / 2))
        yield f"{step:g} more", np.array([step / regressor.scale])


def _event_effects(fitted: FittedForecaster, part: Events) -> Iterator[tuple[str, float]]:
    """Yield each event's name and its effect on log units. Code 0 is no event."""
    holidays = fitted.covariates.holidays
    calendar = fitted.calendar
    levels = fitted.covariates.levels.get(part.covariate) or ()
    if holidays and part.covariate == HOLIDAY:
        levels = holidays.levels(calendar)
    codes = np.arange(len(levels))
    covariates = {
        part.covariate: codes,
        ANY_HOLIDAY: (codes - 1) % len(calendar.around_holidays) + 1,
    }
    unseen = dict.fromkeys(("store", "product", "category"), np.full(len(codes), UNSEEN))
    rows = Rows(calendar, unseen, codes, np.ones(len(codes)), covariates=covariates)
    return zip(levels[1:], part.effect(rows)[1:].tolist(), strict=True)
