"""Every promotion tried on every active item, against no promotion.

In sales without a `promotion` column, the kinds of deal in `forecasting/deal_record.py` stand in.

With f the forecast under a promotion, and f0 that under none over the same weeks,

    lift = f / f0 - 1.

Its bounds move f by z standard errors of that contrast, which the model gives. For `auto` they
cover the error of estimation alone, and not the noise of a period's sales.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats, Ints, spans, sum_by
from dtrs_model.common.errors import InputError
from dtrs_model.common.warn import warn
from dtrs_model.common.workers import on_threads
from dtrs_model.forecasting.deal_record import DealRecord
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.aggregation import MOST_EXPOSURE
from dtrs_model.panel.grouping import Grouping, pick
from dtrs_model.panel.history import Rows
from dtrs_model.uncertainty.levels import bound_names, z_value

# Only those that ran most are tried. Sales that name each campaign anew would else make the table
# endless, and a planner chooses among a few. Set by judgement.
MOST_PROMOTIONS = 50
# A kind of deal with less than this share of all deals' months is more likely an odd price.
LEAST_DEAL_SHARE = 0.01
# By whether the item, or else the product anywhere, has sold under the promotion.
_BASES = [f"association in {where}" for where in ("this store", "other stores", "other products")]
BASES = pl.Series(_BASES, dtype=pl.Enum(_BASES))


@dataclass(frozen=True)
class PromotionScenarios:
    """The codes of the `promotions` to try, the regular one first, and the weeks that each runs."""

    promotions: Ints
    exposure: float | None

    @classmethod
    def of(cls, fitted: FittedForecaster, regular: str | None, exposure: float | None) -> Self:
        """Take the promotions that ran most in the track record, and by default their exposure."""
        if not has_promotions(fitted):
            raise InputError(
                "The sales had no promotion column, and no cut in price or flagged driver. Add "
                "one, and fit again."
            )
        if exposure is not None and not 0 < exposure <= MOST_EXPOSURE:
            raise InputError(f"exposure is {exposure!r}; use weeks above 0, up to {MOST_EXPOSURE}.")
        if fitted.deals and regular is not None:
            raise InputError(f"regular is {regular!r}, but the sales had no promotion column.")
        regular_code = 0 if fitted.deals else fitted.regular_promotion(regular)
        months = _deal_months(fitted.deals) if fitted.deals else fitted.promotion_months
        most_first = np.argsort(-months, kind="stable")
        others = [code for code in most_first if code != regular_code and months[code]]
        promotions = np.array([regular_code, *others[:MOST_PROMOTIONS]])
        if fitted.exposures is None or not fitted.has_exposure:
            if exposure is not None:
                warn(
                    f"exposure is {exposure:g}, but has no effect: this model does not know how "
                    f"long promotions ran. Each forecast is of a whole {fitted.calendar.period}."
                )
            return cls(promotions, None)
        if exposure is None and fitted.deals:
            # The price of a period is the mean of all its weeks.
            exposure = fitted.calendar.days / 7
        if exposure is None:
            deals = promotions[1:] if others else promotions
            weeks = fitted.exposures.of_promotions(deals)
            median = np.quantile(weeks, 0.5, weights=months[deals] + 1e-9, method="inverted_cdf")
            # Whole weeks, unless that would be none.
            exposure = float(np.round(median) or median)
        return cls(promotions, float(exposure))


def has_promotions(fitted: FittedForecaster) -> bool:
    """Whether there is anything to rank."""
    return "promotion" in fitted.layout.modes or fitted.deals is not None


def _deal_months(record: DealRecord) -> Floats:
    """Return the months of each kind of deal, summed over items, and 0 for the rarest."""
    months = sum_by(record.offers.codes()["promotion"], record.months, len(record.kinds))
    return months * (months >= LEAST_DEAL_SHARE * months[1:].sum())


def rank_promotions(
    fitted: FittedForecaster,
    scenarios: PromotionScenarios,
    levels: list[float],
    threads: int,
    some: slice = slice(None),
    **only: str | int | None,
) -> pl.DataFrame:
    """Rank for the first period ahead, on `some` of the active items. Ids come as an `Enum`.

    `only` keeps to one member of a mode, as in `store="north"`.
    """
    active = fitted.offers.current_items
    items = replace(active, keys=active.keys[some]).codes()
    for mode, member in only.items():
        if member is not None:
            is_wanted = items[mode] == fitted.mode(mode).code_of(member)
            items = {name: codes[is_wanted] for name, codes in items.items()}
    record = fitted.deals or fitted.track_record
    records = {"months": (record.offers, record.months), "product_months": record.product_months}
    chunks = spans(len(items["store"]), max(fitted.chunk_rows // len(scenarios.promotions), 1))
    parts = [{name: codes[chunk] for name, codes in items.items()} for chunk in chunks]
    rank = partial(_ranked, fitted, scenarios, levels, records)
    return pl.concat(on_threads(rank, parts, threads), rechunk=True)


def _ranked(
    fitted: FittedForecaster,
    scenarios: PromotionScenarios,
    levels: list[float],
    records: dict[str, tuple[Grouping, np.ndarray]],
    items: dict[str, Ints],
) -> pl.DataFrame:
    """Rank for some `items`. Each gets a run of rows, one for each promotion."""
    per_item = len(scenarios.promotions)
    codes = {name: members.repeat(per_item) for name, members in items.items()}
    codes["promotion"] = np.tile(scenarios.promotions, len(items["store"]))
    # Each run starts with the regular promotion.
    regular_row = np.arange(len(codes["store"])) // per_item * per_item
    period = fitted.origin + 1
    plan = fitted.named(codes, coded=True)
    own_codes = {name: codes[name] for name in fitted.layout.ids}
    rows = fitted.coded(own_codes, period, scenarios.exposure or 1.0)
    if fitted.deals:
        kinds = list(fitted.deals.kinds)
        plan = plan.with_columns(
            promotion=pl.Series(kinds, dtype=pl.Enum(kinds))[codes["promotion"]]
        )
        rows = _on_deal(rows, fitted.deals, codes["promotion"])
    plan = plan.with_columns(date=fitted.calendar.date(period))
    if scenarios.exposure:
        plan = plan.with_columns(exposure=scenarios.exposure)

    forecast, moved_by = fitted.model.against(plan, rows, regular_row)
    baseline = np.where(forecast[regular_row] > 0, forecast[regular_row], np.nan)
    lifts: dict[str, Floats] = {"lift": forecast / baseline - 1}
    for level in levels:
        lower, upper = bound_names(level)
        lifts[lower] = moved_by(-z_value(level)) / baseline - 1
        lifts[upper] = moved_by(z_value(level)) / baseline - 1

    counts = {
        name: pick(months, grouping.find(codes), 0).astype(np.int64)
        for name, (grouping, months) in records.items()
    }
    basis = (counts["months"] == 0).astype(int) + (counts["product_months"] == 0)
    # A context mode may have the name of one of these columns.
    clashes = {*lifts, *counts, "rank", "basis"} & set(plan.columns)
    table = plan.rename({name: f"{name}_id" for name in clashes}).with_columns(
        forecast=forecast,
        **{name: pl.Series(values, nan_to_null=True) for name, values in lifts.items()},
        **counts,
        basis=BASES[basis],
    )
    best_first = np.argsort(-forecast.reshape(-1, per_item), axis=1, kind="stable").ravel()
    rank = pl.Series("rank", np.arange(len(plan)) % per_item + 1)
    return table[regular_row + best_first].insert_column(plan.width, rank)


def _on_deal(rows: Rows, record: DealRecord, kind: Ints) -> Rows:
    """Give each row the cut and the flags of its `kind` of deal."""
    covariates = dict(rows.covariates)
    for name, off in record.off.items():
        by_kind = [values.get(name, off) for values in record.kinds.values()]
        covariates[name] = np.array(by_kind, covariates[name].dtype)[kind]
    return replace(rows, covariates=covariates)
