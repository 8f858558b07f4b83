"""A plan made ready for the model, alike for the `forecasts` stage and for `dtrs predict`."""

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.tables import list_rows
from dtrs_model.forecasting.diagnostics import plan_notices
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.layout import COST, NO_PROMOTION, PRICES, SERIES, Layout
from dtrs_model.panel.plans import OPTION
from dtrs_model.panel.sales import NO_MARGIN
from dtrs_pipeline.readers.lists.plan import read_plan, with_attributes
from dtrs_pipeline.readers.panel.drivers import IRI_DRIVERS
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.extracts import extracts_of
from dtrs_pipeline.workspace.folder import Workspace

# What a calendar writes in place of a store. The reader gives `all` for an empty cell.
EVERY_STORE = (
    r"(?i)^(?:\*|(?:all|alle|tous|todas|todos|tutti|semua|все)(?: \w+s| filialen| toko)?|全.{1,3})$"
)


def planned_rows(
    workspace: Workspace,
    settings: Settings,
    fitted: FittedForecaster,
    ahead_only: bool = False,
    as_options: bool = False,
) -> tuple[pl.DataFrame, list[str]]:
    """Return the rows of `input.plan` by the model's periods, and notices."""
    sales, calendar = extracts_of(workspace).coverage.frequency, fitted.calendar
    rows, grain, notices = read_plan(
        settings, fitted.layout, sales, calendar, fitted.spellings, as_options
    )
    period = calendar.period
    if ahead_only:
        rows = rows.filter(calendar.numbers() > fitted.origin)
    rows = _in_every_store(fitted, rows, notices)
    if "promotion" in fitted.layout.modes and "promotion" not in rows.columns:
        rows = _under_the_one_promotion(fitted, settings, rows, notices)
    if "discount" in rows.columns and "discount" not in settings.drivers:
        rows = _at_discounted_prices(fitted, rows, notices)
    if grain != calendar.adjective:
        notices.append(
            f"The plan's dates look {grain}, but each row stands for its one day."
            if period == "day"
            else f"The plan is read as {grain}: each offer runs only in the periods listed."
        )
    if (
        "promotion" in rows.columns
        and "promotion" not in fitted.layout.modes
        and (rows["promotion"] != NO_PROMOTION).any()
    ):
        notices.append("The sales have no promotions, so those of the plan have no effect.")
    if "exposure" not in rows.columns and "weight" not in rows.columns and fitted.exposures:
        notices.append(
            f"The plan is {calendar.adjective}, without exposure: each offer runs for its usual "
            f"weeks, which need not fill the {period}. To set them, add a column exposure; a "
            f"{period} has {calendar.days / 7:.2g}."
        )
    if "exposure" in rows.columns and not fitted.has_exposure:
        notices.append(
            f"The model has no exposure, so it forecasts each planned row as a usual {period}."
        )
    ahead, horizon = (
        rows.select(calendar.numbers() - fitted.origin).to_series(),
        fitted.settings.horizon,
    )
    if far := (ahead > horizon).sum():
        notices.append(
            f"{far:,} planned row(s) lie past the model's horizon of {horizon} {period}(s). "
            "Their intervals may be too narrow."
        )
    for mode in fitted.modes:
        ids = rows[mode.name].unique().sort()
        if mode.label in rows.columns:
            trained = mode.labels_of(rows[mode.name])
            if len(moved := rows[mode.name].filter(trained != rows[mode.label]).unique().sort()):
                notices.append(
                    f"The plan gives {len(moved):,} {mode.name}(s) another {mode.label} than the "
                    f"sales, whose own is used: {', '.join(moved.head(5))}"
                )
        if len(new := ids.filter(~ids.is_in(mode.ids.implode()))):
            notices.append(
                f"The plan has {len(new):,} {mode.name}(s) without sales, which are forecast as "
                f"new: {', '.join(new.head(5))}{', ...' * (len(new) > 5)}"
            )
    if extracts_of(workspace).is_iri and set(IRI_DRIVERS) <= set(fitted.layout.drivers):
        rows = rows.with_columns(**IRI_DRIVERS)
    names = {of.mode: list(of.values) for of in fitted.covariates.attributes}
    rows = with_attributes(rows, settings, names)
    return rows, [*notices, *_covariate_notices(fitted, settings, rows)]


def _in_every_store(
    fitted: FittedForecaster, rows: pl.DataFrame, notices: list[str]
) -> pl.DataFrame:
    """Repeat the rows that name no store for those that sell the product, or all if none does.

    A row that names a market keeps to it, and a store's own row for that period comes first.
    """
    stores = fitted.mode("store")
    names_none = pl.col("store").str.contains(EVERY_STORE) & ~pl.col("store").is_in(stores.members)
    if (shared := rows.filter(names_none).drop("store")).is_empty():
        return rows
    codes = fitted.offers.offers.codes()
    items = pl.DataFrame([fitted.mode(mode).ids.gather(codes[mode]) for mode in SERIES])
    items = items.unique(maintain_order=True)
    launches = shared.select("product").unique(maintain_order=True).join(items, "product", "anti")
    open_stores = items.select("store").unique(maintain_order=True)
    items = pl.concat([items, open_stores.join(launches, how="cross")])
    repeated = shared.join(items, "product", maintain_order="left_right")[rows.columns]
    if stores.label in rows.columns:
        own, markets = pl.col(stores.label), stores.labels_of(repeated["store"])
        if len(unknown := shared.filter(~own.is_in(markets.implode()))):
            raise InputError(
                f"{len(unknown):,} planned row(s) name a {stores.label} in which no store sells "
                f"their product:\n{list_rows(unknown.head(3))}\nCorrect it, or name the stores."
            )
        repeated = repeated.filter(own.is_null() | (own == markets))
    named = rows.remove(names_none)
    cell = [name for name in (*SERIES, "date", OPTION) if name in rows.columns]
    repeated = repeated.join(named, cell, "anti", maintain_order="left")
    if len(stores.members) > 1:
        notices.append(
            f"{len(shared):,} planned row(s) name no store, and hold wherever the product sells."
        )
    return pl.concat([named, repeated])


def _under_the_one_promotion(
    fitted: FittedForecaster, settings: Settings, rows: pl.DataFrame, notices: list[str]
) -> pl.DataFrame:
    """Name the promotion of a calendar that gives only discounts, if the sales leave no choice."""
    names = list(fitted.mode("promotion").members)
    regular = names.pop(fitted.regular_promotion(regular_in(fitted, settings)))
    if len(names) > 1:
        raise InputError(
            f"{settings.input.plan} lacks the column promotion, and the sales have {len(names):,} "
            f"kinds, such as {names[0]!r} and {names[1]!r}. Add it."
        )
    deal = next(iter(names), regular)
    notices.append(f"The plan names no promotion, so each discount counts as {deal!r}.")
    promotion = pl.when(pl.col("discount") > 0).then(pl.lit(deal)).otherwise(pl.lit(regular))
    return rows.with_columns(promotion=promotion)


def _at_discounted_prices(
    fitted: FittedForecaster, rows: pl.DataFrame, notices: list[str]
) -> pl.DataFrame:
    """Take each `discount` off the regular price: the plan's own, or else the item's latest."""
    if fitted.covariates.prices is None:
        notices.append("The model has no price, so the plan's discounts have no effect.")
        return rows.drop("discount")
    given = {
        name: pl.col(name) if name in rows.columns else pl.lit(None, pl.Float64) for name in PRICES
    }
    price, kept = given["price"], 1 - pl.col("discount")
    regular = pl.coalesce(given["base_price"], fitted.regular_prices(with_promotion(rows)))
    # A price beside a discount is that before it or that after it, whichever it is nearer to.
    is_before = price > regular * kept.sqrt()
    paid = pl.when(is_before).then(price * kept).otherwise(pl.coalesce(price, regular * kept))
    rows = rows.with_columns(price=paid)
    if "base_price" in fitted.layout.prices:
        # Or else the model would take a part of the discount for a lower regular price.
        base = pl.when(pl.col("discount") > 0).then(regular).otherwise(given["base_price"])
        rows = rows.with_columns(base_price=base)
    if len(unpriced := rows.filter(pl.col("price").is_null() & (pl.col("discount") > 0))):
        notices.append(
            f"{len(unpriced):,} discount(s) have no effect, since their product has no known "
            "price. Give its base_price."
        )
    return rows.drop("discount")


def _covariate_notices(
    fitted: FittedForecaster, settings: Settings, rows: pl.DataFrame
) -> list[str]:
    known, notices = fitted.layout.covariates, list(plan_notices(fitted, rows, fitted.origin))
    given = Layout.of(rows.columns, settings.context_modes, settings.drivers).covariates
    if unused := [name for name in given if name not in known]:
        notices.append(f"The model has no {' or '.join(unused)}, so the plan's has no effect.")
    if COST in rows.columns and COST not in fitted.layout.columns and not fitted.has_margin(rows):
        notices.append(NO_MARGIN)
    follow = {"base_price", *fitted.covariates.by_promotion, *rows.columns}
    if lacking := [name for name in known if name not in follow]:
        notices.append(f"The plan has no {' or '.join(lacking)}, so each row gets its usual one.")
    return notices


def regular_in(fitted: FittedForecaster, settings: Settings) -> str | None:
    """Return `sales.regular_promotion`, unless it ran only in periods that the model never saw."""
    name = settings.sales.regular_promotion
    known = "promotion" in fitted.layout.modes and name in fitted.mode("promotion").members
    return name if known else None


def with_promotion(rows: pl.DataFrame) -> pl.DataFrame:
    return (
        rows if "promotion" in rows.columns else rows.with_columns(promotion=pl.lit(NO_PROMOTION))
    )


def unplaced_notice(rows: pl.DataFrame) -> list[str]:
    """Speak of the `rows` that have an unseen subgroup, if there are any."""
    notice = (
        f"{len(rows):,} planned row(s) have a new member whose label is missing or not in the "
        f"sales, and are forecast from all subgroups alike:\n{list_rows(rows.head(3))}"
    )
    return [notice] if len(rows) else []
