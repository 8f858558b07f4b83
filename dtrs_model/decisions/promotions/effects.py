"""What prices, drivers and holidays go with in past sales. These are associations."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from dtrs_model.auto.parts.drivers import Events, Slopes
from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.features.holidays import ANY_HOLIDAY, HOLIDAY
from dtrs_model.features.prices import CUT, CUT_BEFORE
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.history import Rows
from dtrs_model.uncertainty.levels import normal_reach

# An elasticity is taken between the regular price and this share of it, and a dip after this one.
PRICE_SHARE, DEAL_SHARE = 0.9, 0.8
# An estimate counts as a group's own if its sales removed this share of the doubt about it.
OWN_SHARE = 0.5
BOUNDS = {"lower_95": -normal_reach(95), "upper_95": normal_reach(95)}
EFFECTS = {"driver": pl.String, "value": pl.String} | dict.fromkeys(
    ["effect", "variance"], pl.Float64
)


def elasticities(fitted: FittedForecaster) -> pl.DataFrame:
    """Return the price elasticity of all sales, each category and each product."""
    prices, mode = fitted.covariates.prices, fitted.mode("product")
    slopes = [part for each in fitted.model.drivers for part in each if part.covariate == CUT]
    assert prices is not None
    columns, products = np.array([[1, 1, np.log(PRICE_SHARE)]]), np.arange(len(mode.members))
    # A product that ended before an update's window has no prices of its own.
    own = np.minimum(products, len(prices.changes) - 1)
    changes, (lowest, highest) = prices.changes[own], np.exp(prices.range[:, own])

    blocks = fitted.model.blocks
    block, place = (blocks.block, blocks.place) if blocks else (0 * products, products)

    def table(grouping: str, keys: tuple[str, ...], group: Ints, **codes: Ints) -> pl.DataFrame:
        count, unknown = len(keys), np.full(len(keys), UNSEEN)
        known = dict.fromkeys(("store", "product", "category"), unknown) | codes
        each, finest = columns.repeat(count, axis=0), ("category", "product")[: len(codes)]
        mean, variance, borrowed = np.zeros((3, count))
        for number, price in enumerate(slopes):
            assert isinstance(price, Slopes)
            # A block speaks for a group by its share of the group's products.
            share = sum_by(group, block == number, count) / np.maximum(
                sum_by(group, count=count), 1
            )
            share = share if blocks else np.ones(count)
            local = known | ({"product": place} if "product" in codes else {})
            mean += share * np.einsum("ij,ij->i", each, price.coefficients(local))
            variance += share**2 * price.variance(each, local, finest)
            borrowed += share**2 * price.variance(each, local | {grouping: unknown}, finest)
        moves = sum_by(group, changes, count).astype(np.int64)
        own = (moves > 0) & ((variance < OWN_SHARE * borrowed) | (not codes))
        return pl.DataFrame({"key": keys, "elasticity": mean}).select(
            pl.lit(grouping).alias("grouping"),
            pl.all(),
            **{name: mean + score * np.sqrt(variance) for name, score in BOUNDS.items()},
            price_changes=moves,
            basis=np.where(
                own, "its own prices", np.where(moves > 0, "partly borrowed", "borrowed")
            ),
        )

    parts = [table("all", ("all",), 0 * products)]
    if mode.label:
        parts.append(
            table("category", mode.groups, mode.group_of, category=np.arange(len(mode.groups)))
        )
    by_product = table("product", mode.members, products, category=mode.group_of, product=products)
    seen = {"lowest_price": lowest, "highest_price": highest}
    ends = (
        pl.Series(n, v, pl.Float64, nan_to_null=True).round_sig_figs(6) for n, v in seen.items()
    )
    return pl.concat([*parts, by_product.with_columns(ends)], how="diagonal")


def driver_effects(fitted: FittedForecaster) -> pl.DataFrame:
    """Return the `lift` that each `value` of each `driver` goes with, for a typical product."""
    found: list[tuple[str | float | None, ...]] = []
    for part in (part for block in fitted.model.drivers for part in block):
        if isinstance(part, Events):
            found += [(part.name, *each, None) for each in _event_effects(fitted, part)]
        elif isinstance(part, Slopes):
            root = part.tiers[0]
            assert root.covariance is not None
            for value, columns in _contrasts(fitted, part):
                variance = columns @ root.covariance[0] @ columns
                found.append((part.name, value, float(columns @ root.mean[0]), float(variance)))
    by_value = pl.DataFrame(found, EFFECTS, orient="row").group_by(
        "driver", "value", maintain_order=True
    )
    means = by_value.agg(pl.mean("effect"), error=(pl.mean("variance") / pl.len()).sqrt())
    ends = {"lift": pl.col("effect")}
    ends |= {name: pl.col("effect") + score * pl.col("error") for name, score in BOUNDS.items()}
    return means.select("driver", "value", **{name: end.exp() - 1 for name, end in ends.items()})


def _contrasts(fitted: FittedForecaster, part: Slopes) -> Iterator[tuple[str, Floats]]:
    regressor, levels = part.regressor, fitted.covariates.levels.get(part.covariate)
    if part.covariate == CUT:
        cut = np.log(PRICE_SHARE)
        yield f"{1 - PRICE_SHARE:.0%} off", np.array([cut, cut, cut**2])
    elif part.covariate == CUT_BEFORE:
        period = fitted.calendar.period
        yield f"the {period} after {1 - DEAL_SHARE:.0%} off", np.log([DEAL_SHARE])
    elif levels:
        for level, columns in zip(levels[1:], np.eye(regressor.levels), strict=False):
            yield f"{level or 'empty'} against {levels[0] or 'empty'}", columns
    elif regressor.limits == (0, 1):
        yield "1 against 0", np.ones(1)
    else:
        step = 10 ** np.floor(np.log10(regressor.scale / 2))
        yield f"{step:g} more", np.array([step / regressor.scale])


def _event_effects(fitted: FittedForecaster, part: Events) -> Iterator[tuple[str, float]]:
    holidays, calendar = fitted.covariates.holidays, fitted.calendar
    levels = fitted.covariates.levels.get(part.covariate) or ()
    if holidays and part.covariate == HOLIDAY:
        levels = holidays.levels(calendar)
    codes = np.arange(len(levels))
    covariates = {
        part.covariate: codes,
        ANY_HOLIDAY: (codes - 1) % len(calendar.around_holidays) + 1,
    }
    unknown = dict.fromkeys(("store", "product", "category"), np.full(len(codes), UNSEEN))
    rows = Rows(calendar, unknown, codes, np.ones(len(codes)), covariates=covariates)
    return zip(levels[1:], part.effect(rows)[1:].tolist(), strict=True)
