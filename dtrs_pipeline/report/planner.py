"""The planner's report. Every list in it is cut short, so its size does not grow with the data."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import polars as pl

from dtrs_model.evaluation.baselines import BASELINES
from dtrs_model.panel.calendar import YEAR, Calendar, Period
from dtrs_pipeline.gates.validation import Breach
from dtrs_pipeline.report import pictures
from dtrs_pipeline.report.page import render, script

# The history that the report draws on, and how long a product counts as new.
HISTORY_MONTHS = 3 * YEAR
NEW_MONTHS = YEAR
# A chart shows at most this many periods of history.
MOST_POINTS = 160
# The length of each list. They were set by judgement, for a page that one can read through.
MOST_CHARTS = 36
MOST_CATEGORIES = 300
MOST_ELASTICITIES = 30
MOST_PRODUCTS = 10
MOST_EFFECTS = 12
MOST_NOTES = 30
# A smaller change in a product's sales, or a smaller lift of a driver, is no news. Both are shares.
LEAST_MOVE = 0.02
LEAST_EFFECT = 0.03
TITLES = {
    "model": "This forecast",
    "mean_12": "The 12-month mean",
    "seasonal_naive": "The same month last year",
    "dtrs_in": "DTRSin",
    "dtrs_ar": "DTRSar",
    "bptf": "BPTF",
    "rem": "REM",
}
# What the seasonal naive forecast is called, where the periods are not months.
LAST_SEASON = {"week": "The same week last year", "day": "The same day of the last week"}


@dataclass(frozen=True)
class Evidence:
    """All that the report shows.

    Attributes:
        planned: Whether a plan lies over demand.
        uses_exposure: Whether the preset heeds how long an offer runs.
        dates: The periods in the last `HISTORY_MONTHS` of the sales.
        history: Their `units` by `product` and `date`.
        products: The `category` of every product that has sold or is planned, and its `first_sale`
            in `dates`, if any.
        demand_errors: The errors of demand as it was published, in one row.
        demand_errors_by_period: The same for each period.
        adjusted: The units that adjustments added to the forecast.
        exceptions: The items that need a look, the largest first.
        lookup: What `lookup_data` returns.
        items: How many items there are, in the lookup or not.
        totals: With 50% and 95% bounds.
        scores: The errors on the test.
        lifts: Each promotion's mean `lift`, with `lower` and `upper` bounds and its `months`.
        effects: The `lift` that goes with each `value` of each `driver`.
        set_aside: The runs of periods that were not taken as demand.
        failures: What went wrong with each kind of forecast that failed its test.
        lines: The source lines that were read, kept, quarantined and filtered.
        sales: The units, stores, products and periods of the whole history, in words.
    """

    planned: bool
    calendar: Calendar
    uses_exposure: bool
    grain: str
    has_exposure: bool
    dates: list[date]
    history: pl.DataFrame
    products: pl.DataFrame
    totals: pl.DataFrame
    scores: pl.DataFrame
    demand_errors: pl.DataFrame
    demand_errors_by_period: pl.DataFrame
    adjusted: float
    exceptions: pl.DataFrame
    lookup: dict[str, Any]
    items: int
    lifts: pl.DataFrame
    elasticities: pl.DataFrame
    effects: pl.DataFrame
    set_aside: pl.DataFrame
    failures: dict[str, str]
    lines: dict[str, int]
    sales: str
    warnings: list[Breach]
    notices: list[str]


def planner_report(evidence: Evidence) -> str:
    """Write the page. Each helper below returns the template's values for one of its sections."""
    calendar = evidence.calendar
    ahead = evidence.totals.filter(grouping="all")
    history = evidence.history.join(evidence.products, on="product")
    sold = _charted(history)
    window = _Window.of(evidence.dates, ahead["date"].to_list(), calendar)
    by_product = window.changes(evidence.totals, history, "product").join(
        evidence.products, left_on="key", right_on="product", how="left", maintain_order="left"
    )
    overall = window.changes(evidence.totals, history.with_columns(all=pl.lit("all")), "all")
    naive_title = LAST_SEASON.get(calendar.period, TITLES["seasonal_naive"])
    return render(
        "report.html",
        planned=evidence.planned,
        grain=evidence.grain,
        has_exposure=evidence.has_exposure,
        period=calendar.period,
        periods_known=len(evidence.dates),
        years_known=len(evidence.dates) / calendar.span(YEAR),
        origin=evidence.dates[-1],
        window=window,
        titles=TITLES | {"seasonal_naive": naive_title},
        ahead=ahead,
        overall=overall.row(0, named=True),
        wide=pictures.outlook(sold, ahead, pictures.WIDE),
        narrow=pictures.outlook(sold, ahead),
        **_accuracy(evidence),
        **_categories(evidence, history, window),
        **_lifts(evidence),
        **_drivers(evidence, by_product),
        **_products(evidence, by_product),
        **_set_aside(evidence.set_aside),
        failures=evidence.failures,
        adjusted=evidence.adjusted,
        exceptions=evidence.exceptions.head(MOST_PRODUCTS),
        lookup=evidence.lookup,
        item_count=evidence.items,
        script=script("lookup.js"),
        lines=evidence.lines,
        sales=evidence.sales,
        warnings=evidence.warnings[:MOST_NOTES],
        notices=evidence.notices[:MOST_NOTES],
        more_notes=sum(len(notes[MOST_NOTES:]) for notes in (evidence.warnings, evidence.notices)),
    )


def by_period(
    scores: pl.DataFrame, period: Period, measure: str, methods: list[str]
) -> pl.DataFrame:
    """Return one measure of the test, with a column for each of `methods`."""
    day = pl.col("key").str.to_date(Calendar(period).key_format)
    dated = scores.filter(grouping=period).with_columns(date=day)
    return dated.pivot("method", index="date", values=measure).select("date", *methods)


@dataclass(frozen=True)
class _Window:
    """The `dates` of the forecast's first year, and those `before` that it is compared with."""

    dates: list[date]
    before: list[date]
    is_year_on_year: bool

    @classmethod
    def of(cls, history: list[date], ahead: list[date], calendar: Calendar) -> "_Window":
        dates = [day for day in ahead if day < calendar.date_of(ahead[0], calendar.year_before)]
        earlier = [calendar.date_of(day, -calendar.year_before) for day in dates]
        if set(earlier) <= set(history):
            return cls(dates, earlier, is_year_on_year=True)
        return cls(dates, history[-len(dates) :], is_year_on_year=False)

    def changes(self, totals: pl.DataFrame, history: pl.DataFrame, grouping: str) -> pl.DataFrame:
        """Return each key's `forecast`, its units `before`, and the `change`, largest first."""
        rows = totals.filter(pl.col("date").is_in(self.dates), grouping=grouping)
        first = pl.col("date", "forecast", "lower_95", "upper_95").first().name.prefix("first_")
        now = rows.group_by("key").agg(pl.sum("forecast").round(6), first)
        # A history that is shorter than the forecast is scaled up to its length.
        scale = len(self.dates) / len(self.before)
        past = history.filter(pl.col("date").is_in(self.before))
        then = past.group_by(key=grouping).agg(before=pl.sum("units") * scale)
        both = now.join(then, on="key", how="left").with_columns(pl.col("before").fill_null(0))
        gain = pl.col("forecast") - pl.col("before")
        both = both.with_columns(
            gain=gain, change=pl.when(pl.col("before") > 0).then(gain / pl.col("before"))
        )
        return both.sort("forecast", "key", descending=[True, False])


def _charted(history: pl.DataFrame) -> pl.DataFrame:
    return history.group_by("date").agg(pl.sum("units")).sort("date").tail(MOST_POINTS)


def _accuracy(evidence: Evidence) -> dict[str, Any]:
    scores = evidence.scores
    methods = ["model", *BASELINES]
    overall = scores.filter(pl.col("method").is_in(methods), grouping="all")
    # Without a year before the test, the seasonal rule is the mean.
    if overall["mae"][-1] == overall["mae"][-2]:
        overall = overall[:-1]
        methods = methods[:-1]
    model, *baselines = overall.to_dicts()
    periods = scores.filter(grouping=evidence.calendar.period, method="model")
    coverage = periods.select("^coverage_.*$")[:, -len(pictures.COLOURS) :]
    levels = [name.removeprefix("coverage_") for name in coverage.columns]
    errors = by_period(scores, evidence.calendar.period, "wape", methods)
    covered = coverage.insert_column(0, errors["date"])
    return {
        "model": model,
        "rival": min(baselines, key=lambda baseline: baseline["mae"]),
        "methods": overall,
        "tested": errors["date"].to_list(),
        "total_error": periods["bias"].abs().mean() if model["rows"] > len(periods) else None,
        "levels": levels,
        "cold": scores.filter(grouping="history", key="cold", method="model"),
        "error_picture": pictures.lines(errors, True) if errors["model"].count() > 1 else None,
        "coverage_picture": pictures.lines(covered, True, tuple(float(n) / 100 for n in levels)),
        "record": evidence.demand_errors.row(0, named=True),
        "earlier": evidence.demand_errors_by_period,
    }


def _categories(evidence: Evidence, history: pl.DataFrame, window: _Window) -> dict[str, Any]:
    errors = evidence.scores.filter(grouping="category", method="model")["key", "wape"]
    table = window.changes(evidence.totals, history, "category")
    table = table.join(errors, on="key", how="left", maintain_order="left")
    ahead = evidence.totals.filter(grouping="category")
    # A single category would only repeat the overall chart.
    charts = table.head(MOST_CHARTS).to_dicts() if len(table) > 1 else []
    for chart in charts:
        sold = _charted(history.filter(category=chart["key"]))
        chart["picture"] = pictures.outlook(sold, ahead.filter(key=chart["key"]))
    return {
        "categories": table.head(MOST_CATEGORIES),
        "category_count": len(table),
        "charts": charts,
    }


def _lifts(evidence: Evidence) -> dict[str, Any]:
    """Place each lift and its range on one scale, in percent of the width."""
    lifts = evidence.lifts.drop_nulls().sort("lift", "promotion", descending=[True, False])
    least = pl.min("lower").clip(upper_bound=0)
    most = pl.max("upper").clip(lower_bound=0.01)
    ends = {"zero": pl.lit(0), **{name: pl.col(name) for name in ("lower", "lift", "upper")}}
    places = {f"{n}_at": (100 * (at - least) / (most - least)).round(1) for n, at in ends.items()}
    return {
        "lifts": lifts.with_columns(**places) if len(lifts) else [],
        "lifts_mislead": evidence.has_exposure and not evidence.uses_exposure,
    }


def _drivers(evidence: Evidence, products: pl.DataFrame) -> dict[str, Any]:
    """Keep each driver's largest effects, and the elasticities of the best-selling products."""
    table = evidence.elasticities
    size = pl.col("lift").abs()
    largest = size.rank("ordinal", descending=True).over("driver") <= MOST_EFFECTS
    clear = pl.col("lower_95").is_not_null() | (size >= LEAST_EFFECT)
    by_product = products.select("key").join(
        table.filter(grouping="product"), "key", maintain_order="left"
    )
    return {
        "effects": evidence.effects.filter(largest, clear),
        "drivers": evidence.effects["driver"].unique(maintain_order=True).reverse().to_list(),
        "elasticities": table.remove(grouping="product").head(MOST_ELASTICITIES),
        "product_elasticities": by_product.head(MOST_PRODUCTS),
    }


def _set_aside(runs: pl.DataFrame) -> dict[str, Any]:
    items = pl.struct("store", "product").n_unique()
    sums = runs.group_by("reason").agg(pl.sum("units", "lost_sales").round(3), items=items)
    notable = runs.filter((pl.col("demand") - pl.col("units")).abs() >= 1)
    return {
        "reasons": sums.sort("items", "reason", descending=[True, False]),
        "largest_aside": notable.head(MOST_PRODUCTS),
    }


def _products(evidence: Evidence, changes: pl.DataFrame) -> dict[str, Any]:
    # In a short history, a slow seller's first sale says little about its launch.
    since = evidence.dates[-1 - min(evidence.calendar.span(NEW_MONTHS), len(evidence.dates) // 3)]
    is_new = pl.col("first_sale").is_null() | (pl.col("first_sale") > since)
    moved = pl.col("change").abs().fill_null(1) >= LEAST_MOVE
    new = changes.filter(is_new)
    movers = changes.filter(~is_new, moved).sort("gain", "key")
    return {
        "new": new.head(MOST_PRODUCTS),
        "new_count": len(new),
        "new_since": evidence.calendar.date_of(since, 1),
        "new_units": new["forecast"].sum(),
        "rising": movers.filter(pl.col("gain") > 0).reverse().head(MOST_PRODUCTS),
        "falling": movers.filter(pl.col("gain") < 0).head(MOST_PRODUCTS),
    }
