"""Every promotion tried on every active product of every store, against no promotion."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats, Ints, spans
from dtrs_model.common.errors import InputError
from dtrs_model.common.workers import on_threads
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.aggregation import MOST_EXPOSURE
from dtrs_model.panel.grouping import Grouping, pick
from dtrs_model.uncertainty.levels import bound_names, normal_reach

# Sales that name each campaign anew would else make the table endless.
MOST_PROMOTIONS = 50
# By whether the store's product, or else the product anywhere, has sold under the promotion.
_BASES = [f"association in {where}" for where in ("this store", "other stores", "other products")]
BASES = pl.Series(_BASES, dtype=pl.Enum(_BASES))


@dataclass(frozen=True)
class WhatIf:
    """The `promotions` to try, the regular one first, and the weeks that each runs."""

    promotions: Ints
    exposure: float | None

    @classmethod
    def of(cls, fitted: FittedForecaster, regular: str | None, exposure: float | None) -> "WhatIf":
        """Take the promotions that ran most in the track record, and their usual exposure."""
        if "promotion" not in fitted.layout.modes:
            raise InputError("The sales had no promotion column. Add one, and fit again.")
        if exposure is not None and not 0 < exposure <= MOST_EXPOSURE:
            raise InputError(f"exposure is {exposure!r}; use weeks above 0, up to {MOST_EXPOSURE}.")
        none, months = fitted.regular_promotion(regular), fitted.promotion_months()
        others = [n for n in np.argsort(-months, kind="stable") if n != none and months[n]]
        promotions = np.array([none, *others[:MOST_PROMOTIONS]])
        if fitted.exposures is None or not fitted.has_exposure:
            return cls(promotions, None)
        if exposure is None:
            tried = promotions[1:] if others else promotions
            usual = fitted.exposures.of_promotions(tried)
            middle = np.quantile(usual, 0.5, weights=months[tried] + 1e-9, method="inverted_cdf")
            exposure = float(np.round(middle) or middle)
        return cls(promotions, float(exposure))


def rank_promotions(
    fitted: FittedForecaster,
    what_if: WhatIf,
    levels: list[float],
    threads: int,
    some: slice = slice(None),
    **only: str | int | None,
) -> pl.DataFrame:
    """Rank for the first period ahead, on `some` of the offers' shelves. Ids are coded."""
    every, record = fitted.offers.current_items, fitted.track_record
    shelves = replace(every, keys=every.keys[some]).codes()
    for name, member in only.items():
        if member is not None:
            wanted = shelves[name] == fitted.mode(name).code_of(member)
            shelves = {each: codes[wanted] for each, codes in shelves.items()}
    history = {"months": (record.offers, record.months), "product_months": record.product_months}
    chunks = spans(len(shelves["store"]), max(fitted.chunk_rows // len(what_if.promotions), 1))
    parts = [{name: codes[chunk] for name, codes in shelves.items()} for chunk in chunks]
    rank = partial(_ranked, fitted, what_if, levels, history)
    return pl.concat(on_threads(rank, parts, threads), rechunk=True)


def _ranked(
    fitted: FittedForecaster,
    what_if: WhatIf,
    levels: list[float],
    history: dict[str, tuple[Grouping, np.ndarray]],
    shelves: dict[str, Ints],
) -> pl.DataFrame:
    count = len(what_if.promotions)
    codes = {name: each.repeat(count) for name, each in shelves.items()}
    codes["promotion"] = np.tile(what_if.promotions, len(shelves["store"]))
    period, regular = fitted.origin + 1, np.arange(len(codes["store"])) // count * count
    plan = fitted.named(codes, coded=True).with_columns(date=fitted.calendar.date(period))
    if what_if.exposure:
        plan = plan.with_columns(exposure=what_if.exposure)

    rows = fitted.coded(codes, period, what_if.exposure or 1.0)
    forecast, moved = fitted.model.against(plan, rows, regular)
    baseline = np.where(forecast[regular] > 0, forecast[regular], np.nan)
    lifts: dict[str, Floats] = {"lift": forecast / baseline - 1}
    for level in levels:
        for name, sign in zip(bound_names(level), (-1, 1), strict=True):
            lifts[name] = moved(sign * normal_reach(level)) / baseline - 1

    counts = {n: pick(v, g.find(codes), 0).astype(np.int64) for n, (g, v) in history.items()}
    basis = (counts["months"] == 0).astype(int) + (counts["product_months"] == 0)
    order = np.argsort(-forecast.reshape(-1, count), axis=1, kind="stable").ravel() + regular
    # A context mode may have the name of one of these columns.
    taken = {*lifts, *counts, "rank", "basis"} & set(plan.columns)
    table = plan.rename({name: f"{name}_id" for name in taken}).with_columns(
        forecast=forecast,
        **{name: pl.Series(values, nan_to_null=True) for name, values in lifts.items()},
        **counts,
        basis=BASES[basis],
    )
    return table[order].insert_column(
        plan.width, pl.Series("rank", np.arange(len(plan)) % count + 1)
    )
