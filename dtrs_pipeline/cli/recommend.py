"""`dtrs recommend`: the products that a store should add, by the published model."""

from datetime import timedelta
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.workers import thread_pool
from dtrs_model.decisions.assortment.recommendations import Order, Recommender, read_prices
from dtrs_model.decisions.demand.adjustments import NO_LINES
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.spelling import known_spellings, respelled, spelling_notice
from dtrs_pipeline.cli.display import messages, results, show_notice
from dtrs_pipeline.cli.output import check_output, hand_over
from dtrs_pipeline.cli.published import Published
from dtrs_pipeline.readers.lists.prices import price_list, recent_takings
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS


def recommend_products(
    root: Path,
    store: str | None,
    top: int,
    by: Order | None,
    price_file: Path | None,
    output: Path | None,
) -> None:
    """Show or write the table of `Forecaster.recommend`, under the published adjustments."""
    if price_file and by == "units":
        raise InputError("--prices ranks by revenue. Leave out either it or --by units.")
    check_output(output, [price_file] if price_file else [])
    published = Published.open(root)
    check_output(output, published.inputs)
    fitted = published.forecaster.fitted
    if store is not None:
        if spellings := known_spellings(pl.Series([store]), fitted.spellings["store"]):
            show_notice(spelling_notice("store", spellings))
        store = spellings.get(store, store)
    prices = None
    if price_file:
        prices = read_prices(_listed_prices(published, price_file))
    elif by == "revenue":
        prices = read_prices(_last_years_takings(published))

    recommender = Recommender(fitted)
    with thread_pool(published.settings.forecast.n_jobs) as threads:
        ranked = recommender.recommend(
            store,
            # All of one store's products are ranked, to count those without a price.
            None if store is not None and prices is not None else top,
            by or ("units" if prices is None else "revenue"),
            prices=prices,
            lines=_adjustments(published),
            regular=published.regular,
            threads=threads,
        )
    shown = ranked.filter(pl.col("rank") <= top)
    for failure in fitted.failures_in(shown):
        show_notice(failure)
    if not output and results.is_terminal:
        # So that a row fits on a line.
        shown = shown.drop("chance", "affinity")
    hand_over(published.described(shown), output)
    if ranked.is_empty():
        who = "Every store" if store is None else f"Store {store}"
        show_notice(f"{who} has had every product that is on sale.")
        return
    messages.print(
        "The forecast is of units in the next three months, without a promotion. Adoption is the "
        "chance that the store takes the product in that time."
    )
    if recommender.backtest:
        messages.print(str(recommender.backtest))
    if prices is not None and ranked["price"].has_nulls():
        unpriced = ranked["price"].null_count()
        show_notice(f"{unpriced:,} of {len(ranked):,} products have no price, and come last.")


def _adjustments(published: Published) -> pl.DataFrame:
    """Return those that change the forecast. Sets of early releases have no such file."""
    if Path(ADJUSTMENTS.path).name not in published.manifest.files:
        return NO_LINES
    return pl.read_parquet(published.file(ADJUSTMENTS.path), glob=False).remove("in_history")


def _listed_prices(published: Published, path: Path) -> pl.DataFrame:
    notices: list[str] = []
    listed = price_list(path, published.as_now, notices)
    prices, respellings = respelled(listed, published.forecaster.fitted.spellings)
    for notice in (*notices, *respellings):
        show_notice(notice)
    return prices


def _last_years_takings(published: Published) -> pl.DataFrame:
    calendar = published.forecaster.fitted.calendar
    origin = published.manifest.origin
    first_day = calendar.days_in(calendar.date_of(origin, 1 - calendar.span(YEAR)))[0]
    return recent_takings(published.as_now, first_day, calendar.last_day(origin) + timedelta(1))
