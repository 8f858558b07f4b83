"""The planner's report. Every list in it is cut short, so its size does not grow with the data."""

import math
from collections import Counter
from typing import Any

import polars as pl

from dtrs_model.common.tables import streamed
from dtrs_model.decisions.budget.launches import NOT_YET_KNOWN
from dtrs_model.evaluation.baselines import BASELINES
from dtrs_model.panel.calendar import YEAR
from dtrs_pipeline.report.charts import COLOURS, chart, line
from dtrs_pipeline.report.evidence import Evidence
from dtrs_pipeline.report.groupings import ITEM, NAMES
from dtrs_pipeline.report.page import short
from dtrs_pipeline.report.scores import LAST_SEASON, TITLES, by_period, naive_name
from dtrs_pipeline.report.shell import page

# The length of each list. They were set by judgement, for a page that one can read through.
FIRST_EXCEPTIONS = 4
FEW = 8
MANY = 50
MOST_ADJUSTMENTS = 200
MOST_EFFECTS = 12
MOST_NOTES = 30
# How long a product counts as new.
NEW_MONTHS = YEAR
# A smaller change in a product's sales, or a smaller lift of a driver, is no news. Both are shares.
LEAST_MOVE = 0.02
LEAST_EFFECT = 0.03
# A product has ended if it is forecast to sell no more than the first share of what it did, or the
# second after so many months without a sale.
ENDED_SHARE = 0.05
SILENT_SHARE = 0.25
SILENT_MONTHS = 3
# A deal's gain is beyond chance from so many standard deviations on.
CLEAR_STDS = 2
_GAIN = pl.col("compared_forecast") - pl.col("base_units")


def planner_report(evidence: Evidence) -> str:
    """Write the page. Each helper below returns the template's values for one of its views."""
    calendar = evidence.base.calendar
    overview = evidence.overview
    known = overview.filter(pl.col("product").ne_missing(NOT_YET_KNOWN))
    total = overview.filter(grouping="all").row(0, named=True)
    products = known.filter(grouping="product").join(
        evidence.first_sales, "product", "left", maintain_order="left"
    )
    return page(
        "report.html",
        scripts=("tables.js", "explorer.js", "search.js", "report.js"),
        data=evidence.explorer | {"notes": _notes(evidence)},
        period=calendar.period,
        past=evidence.past,
        years_known=len(evidence.past) / calendar.span(YEAR),
        base=evidence.base,
        total=total,
        counts=dict(known["grouping"].value_counts().rows()),
        held=Counter(node["grouping"] for node in evidence.explorer["nodes"]),
        descriptions=evidence.descriptions,
        promotion_names=evidence.promotion_names,
        grain=evidence.grain,
        failures=evidence.failures,
        changes=_changes(evidence, products, total),
        exceptions=_exceptions(evidence.exceptions),
        plan=_plan(known),
        adjustments=evidence.adjustments.head(MOST_ADJUSTMENTS),
        adjustment_count=len(evidence.adjustments),
        deals=_deals(evidence.past_promotions),
        drivers=_drivers(evidence, products),
        assortment=_assortment(evidence, products),
        accuracy=_accuracy(evidence),
        aside=_set_aside(evidence.set_aside),
        lines=evidence.lines,
        sales=evidence.sales,
        warnings=evidence.warnings[:MOST_NOTES],
        notices=evidence.notices[:MOST_NOTES],
        more_notes=sum(len(notes[MOST_NOTES:]) for notes in (evidence.warnings, evidence.notices)),
    )


def linked_items(overview: pl.DataFrame, exceptions: pl.DataFrame) -> pl.DataFrame:
    """Return the items that the report's lists link to, so that the explorer can hold them."""
    items = overview.filter(grouping=ITEM)
    lists = [
        _listed_exceptions(exceptions),
        _first_exceptions(exceptions),
        _largest(items, "plan_effect", MANY),
        _largest(items, "adjustments", MOST_ADJUSTMENTS),
    ]
    return pl.concat(rows.select("store", "product") for rows in lists)


def _largest(rows: pl.DataFrame, column: str, count: int) -> pl.DataFrame:
    """Return the rows in which `column` is furthest from zero."""
    size = pl.col(column).abs()
    return rows.filter(size > 0).sort(-size, *NAMES).head(count)


def _changes(evidence: Evidence, products: pl.DataFrame, total: dict[str, Any]) -> dict[str, Any]:
    """Split the change on the base period by kind of product, and list those that moved most."""
    calendar = evidence.base.calendar
    before = pl.col("base_units")
    silent_since = calendar.date_of(evidence.past[-1], -calendar.span(SILENT_MONTHS))
    share = pl.when(pl.col("last_sale") <= silent_since).then(SILENT_SHARE).otherwise(ENDED_SHARE)
    kind = (
        pl.when(before == 0)
        .then(pl.lit("new"))
        .when(pl.col("compared_forecast") <= share * before)
        .then(pl.lit("ended"))
        .otherwise(pl.lit("continuing"))
    )
    products = products.with_columns(kind=kind, gain=_GAIN).filter(_GAIN != 0)
    kinds = products.group_by("kind").agg(pl.sum("gain").round(6), products=pl.len())
    movers = products.filter(_GAIN.abs() >= LEAST_MOVE * before)
    return {
        "kinds": kinds.rows_by_key("kind", named=True, unique=True),
        "launches": total["compared_forecast"] - total["base_units"] - products["gain"].sum(),
        "rising": _largest(movers.filter(_GAIN > 0), "gain", FEW).to_dicts(),
        "falling": _largest(movers.filter(_GAIN < 0), "gain", FEW).to_dicts(),
    }


def _listed_exceptions(exceptions: pl.DataFrame) -> pl.DataFrame:
    return exceptions.filter(pl.int_range(pl.len()).over("reason") < MANY)


def _first_exceptions(exceptions: pl.DataFrame) -> pl.DataFrame:
    """Those for the first screen, which one product in many stores should not fill."""
    return exceptions.filter(pl.col("product").is_first_distinct()).head(FIRST_EXCEPTIONS)


def _exceptions(exceptions: pl.DataFrame) -> dict[str, Any]:
    reasons = exceptions.group_by("reason").agg(pl.sum("units").round(3), count=pl.len())
    return {
        "count": len(exceptions),
        "reasons": reasons.sort(-pl.col("units"), "reason").to_dicts(),
        "first": _first_exceptions(exceptions).to_dicts(),
        "listed": _listed_exceptions(exceptions).to_dicts(),
    }


def _plan(overview: pl.DataFrame) -> dict[str, Any]:
    return {
        grouping: _largest(overview.filter(grouping=grouping), "plan_effect", MANY).to_dicts()
        for grouping in ("category", "store", "product", ITEM)
    }


def _notes(evidence: Evidence) -> list[dict[str, Any]]:
    """Return each adjustment's note, with what it selects and the places of its periods."""
    base = evidence.base
    notes = []
    for row in evidence.adjustments.head(MOST_ADJUSTMENTS).drop_nulls("note").to_dicts():
        places = list(map(base.ahead.index, base.ahead_within(row["first"], row["last"])))
        selection = {name: row[name] for name in NAMES if row[name]}
        if row["action"] != "ignore":
            notes.append({"text": short(row["note"]), "selection": selection, "periods": places})
    return notes


def _deals(runs: pl.LazyFrame) -> dict[str, Any] | None:
    """Sum the past deals. One has paid if it added to the best measure that the sales allow."""
    counts = streamed(runs.select(pl.col("^(net_units|revenue_change|margin_change)$").count()))
    measures = [column.name for column in counts if column.item()]
    if not measures:
        return None
    measure = pl.col(measures[-1])
    gain = pl.col("units") - pl.col("usual_units")
    figures = {
        "runs": pl.len(),
        "gain": gain.sum(),
        "taken": (pl.col("rival_units") + pl.col("later_units")).sum(),
        "paid": (measure > 0).mean(),
        "beyond_chance": (gain > CLEAR_STDS * pl.col("std")).mean(),
        **{name: pl.sum(name) for name in measures},
    }
    # Rounded, because threads add in any order.
    figures = {name: figure.round(4) for name, figure in figures.items()}
    overall = runs.select(pl.min("first"), pl.max("last"), **figures)

    def by(name: str) -> list[dict[str, Any]]:
        sums = streamed(runs.group_by(name).agg(**figures))
        return sums.sort(-measure.abs(), name).head(MANY).to_dicts()

    def furthest(sign: int) -> list[dict[str, Any]]:
        rows = runs.filter(sign * measure > 0).sort(-sign * measure, "store", "product", "first")
        return streamed(rows.head(FEW)).to_dicts()

    return {
        "measures": measures,
        "overall": streamed(overall).row(0, named=True),
        "promotions": by("promotion"),
        "products": by("product"),
        "best": furthest(1),
        "worst": furthest(-1),
    }


def _drivers(evidence: Evidence, products: pl.DataFrame) -> dict[str, Any]:
    """Keep each driver's largest effects, and the elasticities of the best-selling products."""
    table = evidence.elasticities
    size = pl.col("lift").abs()
    largest = size.rank("ordinal", descending=True).over("driver") <= MOST_EFFECTS
    clear = pl.col("lower_95").is_not_null() | (size >= LEAST_EFFECT)
    best_sellers = _largest(products, "forecast", MANY).select(key="product")
    by_product = best_sellers.join(table.filter(grouping="product"), "key", maintain_order="left")
    lifts = evidence.lifts.drop_nulls().sort("lift", "promotion", descending=[True, False])
    return {
        "names": evidence.effects["driver"].unique(maintain_order=True).reverse().to_list(),
        "effects": evidence.effects.filter(largest, clear).to_dicts(),
        "elasticities": table.remove(grouping="product").head(MANY).to_dicts(),
        "product_elasticities": by_product.to_dicts(),
        "lifts": lifts.head(MANY).to_dicts(),
        "lifts_mislead": evidence.lifts_mislead,
    }


def _assortment(evidence: Evidence, products: pl.DataFrame) -> dict[str, Any]:
    calendar = evidence.base.calendar
    past = evidence.past
    # In a short history, a slow seller's first sale says little about its launch.
    since = past[-1 - min(calendar.span(NEW_MONTHS), len(past) // 3)]
    new = products.filter(pl.col("first_sale").is_null() | (pl.col("first_sale") > since))
    lists = evidence.recommendations
    by_product = lists.group_by("product").agg(
        pl.sum("adoption", "forecast").round(6), pl.first("stores"), lists=pl.len()
    )
    stores = lists["store"].n_unique()
    # So that one store does not fill the list.
    firsts = lists.filter(pl.col("rank") <= math.ceil(MANY / max(stores, 1)))
    return {
        "stores": stores,
        "products": by_product.sort(-pl.col("adoption"), "product").head(MANY).to_dicts(),
        "pairs": firsts.sort(-pl.col("adoption"), "store", "rank").head(MANY).to_dicts(),
        "has_failed": "failed_test" in lists.columns,
        "backtest": evidence.listing,
        "new": _largest(new, "forecast", MANY).to_dicts(),
        "new_count": len(new),
        "new_since": calendar.date_of(since, 1),
        "new_units": new["forecast"].sum(),
        "cold": evidence.scores.filter(grouping="history", key="cold", method="model").to_dicts(),
    }


def _accuracy(evidence: Evidence) -> dict[str, Any]:
    scores = evidence.scores
    calendar = evidence.base.calendar
    period = calendar.period
    methods = ["model", *BASELINES]
    overall = scores.filter(pl.col("method").is_in(methods), grouping="all")
    # Without a year before the test, the seasonal rule is the mean.
    if overall["mae"][-1] == overall["mae"][-2]:
        overall = overall[:-1]
        methods = methods[:-1]
    model, *baselines = overall.to_dicts()
    titles = TITLES | {"seasonal_naive": LAST_SEASON[period].capitalize()}
    errors = by_period(scores, period, "wape", methods)
    dates = errors["date"]
    periods = scores.filter(grouping=period, method="model")
    coverage = periods.select("^coverage_.*$")[:, -len(COLOURS) :]
    levels = [name.removeprefix("coverage_") for name in coverage.columns]
    error_lines = [
        line(titles[method], dates, errors[method], colour)
        for method, colour in zip(methods, COLOURS, strict=False)
    ]
    coverage_lines = [
        line(f"{level}% range", dates, shares, colour)
        for level, shares, colour in zip(levels, coverage, COLOURS, strict=False)
    ]
    charts = [
        chart(f"Error by {period}", error_lines, "share", period),
        chart("Sales inside their range", coverage_lines, "share", period),
    ]
    earlier = evidence.demand_errors_by_period
    origin = min(earlier["origin"], default=evidence.past[-1])
    categories = scores.filter(pl.col("method").is_in(methods), grouping="category")
    largest = categories.filter(method="model").sort(-pl.col("rows").cast(pl.Int64), "key")
    by_category = categories.pivot("method", index="key", values="wape")
    return {
        "titles": titles,
        "naive": naive_name(calendar, sum(day <= origin for day in evidence.past)),
        "model": model,
        "rival": min(baselines, key=lambda baseline: baseline["mae"]),
        "methods": overall.to_dicts(),
        "tested": dates.to_list(),
        "total_error": periods["bias"].abs().mean() if model["rows"] > len(periods) else None,
        "level": levels[-1],
        "charts": charts if errors["model"].count() > 1 else [],
        "categories": largest.head(MANY)
        .select("key")
        .join(by_category, "key", maintain_order="left")
        .to_dicts(),
        "record": evidence.demand_errors.row(0, named=True),
        "earlier": earlier.to_dicts(),
        "is_published": "published" in earlier["basis"],
    }


def _set_aside(runs: pl.DataFrame) -> dict[str, Any]:
    items = pl.struct("store", "product").n_unique()
    sums = runs.group_by("reason").agg(pl.sum("units", "lost_sales").round(3), count=items)
    notable = runs.filter((pl.col("demand") - pl.col("units")).abs() >= 1)
    return {
        "reasons": sums.sort("count", "reason", descending=[True, False]).to_dicts(),
        "largest": notable.head(MANY).to_dicts(),
    }
